"""Predict the covariance of a texture patch's features from that of its neighbour.

The textures are scikit-image's brick, grass and gravel. The last quarter of each is held out.
"""

import argparse

import numpy as np
import torch
from helpers.training import train
from skimage import data

import torchmix
from torchmix.manifolds import logm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()
torch.manual_seed(0)


def covariances(image):
    """Return the covariance of brightness and its two slopes in each 16 × 16 patch."""
    features = torch.from_numpy(np.stack([image / 32, *np.gradient(image / 16)])).float()
    patches = features.unfold(1, 16, 16).unfold(2, 16, 16).flatten(3).movedim(0, 2)
    centred = patches - patches.mean(3, keepdim=True)
    return centred @ centred.mT / 256 + 1e-4 * torch.eye(3)


def pairs(grid):
    return logm(grid[:, :, :-1]).flatten(0, 2).flatten(1), grid[:, :, 1:].flatten(0, 2)


grid = torch.stack([covariances(texture()) for texture in (data.brick, data.grass, data.gravel)])
(x, y), (test_x, test_y) = pairs(grid[:, :24]), pairs(grid[:, 24:])
constant = torchmix.nn.SPDNormal(torch.eye(3), 1.0).fit(y)
print(f"held-out log-likelihood of a constant: {constant.log_prob(test_y).mean():.3f}")
for name, output in [
    ("round", torchmix.nn.SPDNormalOutput(32, 3)),
    ("elliptical", torchmix.nn.SPDTangentGaussianOutput(32, 3)),
]:
    network = torch.nn.Sequential(torch.nn.Linear(9, 32), torch.nn.GELU(), output.start_from(y))
    train(network, x, y, epochs=2 if options.quick else 40)
    print(f"of a network with a {name} output: {network(test_x).log_prob(test_y).mean():.3f}")
