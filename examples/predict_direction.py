"""Predict a surface's normal from a colour patch, with its uncertainty.

The scene is scikit-image's Middlebury stereo pair. Alternate stripes of it are held out.
"""

import argparse

import torch
from helpers.scene import load_scene
from helpers.training import train

import torchmix

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()
torch.manual_seed(0)

image, normals = load_scene()
patches = image.unfold(0, 9, 4).unfold(1, 9, 4)
normals = normals[4:-4:4, 4:-4:4]
row, column = torch.meshgrid(*(torch.arange(size) for size in normals.shape[:2]), indexing="ij")
features = torch.cat(
    [patches.flatten(2) - 0.5, row[..., None] / 30 - 2, column[..., None] / 45 - 2], 2
)
known, held_out = normals.isfinite().all(2), column // 8 % 4 == 0
x, y = features[known & ~held_out], normals[known & ~held_out]
test_x, test_y = features[known & held_out], normals[known & held_out]

network = torch.nn.Sequential(
    torch.nn.Linear(x.shape[1], 64),
    torch.nn.GELU(),
    torch.nn.Linear(64, 64),
    torch.nn.GELU(),
    torchmix.nn.VonMisesFisherOutput(64, 3, n_components=3).start_from(y),
)
train(network, x, y, epochs=2 if options.quick else 30)
constant = torchmix.FiniteMixture(3, random_state=0).fit(y)
learned, fixed = network(test_x).log_prob(test_y).mean(), constant.score(test_y)
print(f"held-out log-likelihood: network {learned:.3f}, constant {fixed:.3f}")
