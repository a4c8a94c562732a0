"""Predict an object's pose as a distribution over rotations, when a half turn hides it."""

import argparse

import torch
from helpers.training import train

from torchmix.manifolds import Rotations
from torchmix.nn import WrappedNormalOutput

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()
torch.manual_seed(0)
rotations, half_turn = Rotations(), torch.diag(torch.tensor([-1.0, -1.0, 1.0]))


def observe(count):
    """Return noisy views of the top's direction and the unsigned long axis; and poses."""
    pose = rotations.random(count, 3, 3).detach()
    top, length = (pose[:, :, k] + 0.05 * torch.randn(count, 3) for k in (2, 0))
    return torch.cat([top, (length[:, :, None] * length[:, None]).flatten(1)], 1), pose


(x, y), (test_x, test_y) = observe(256 if options.quick else 8000), observe(1000)
for count in (1, 2):
    network = torch.nn.Sequential(
        *(torch.nn.Linear(12, 128), torch.nn.GELU(), torch.nn.Linear(128, 128), torch.nn.GELU()),
        WrappedNormalOutput(128, rotations, n_components=count).start_from(y),
    )
    train(network, x, y, 1 if options.quick else 30)
    with torch.no_grad():
        predicted = network(test_x)
        errors = (rotations.dist(predicted.mode, pose) for pose in (test_y, test_y @ half_turn))
        print(
            f"{count} component(s): log-likelihood {predicted.log_prob(test_y).mean():.2f}, median "
            f"error up to the symmetry {torch.minimum(*errors).rad2deg().median():.1f}°"
        )
