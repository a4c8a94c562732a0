"""The small network that judges joins. ``python -m benchmarks.train`` trains its weights."""

from importlib import resources

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear, silu

from ..._core.devices import constants


@constants
def layers(device: torch.device) -> list[Tensor]:
    """Return each layer's weights [out, in], with its biases as one more column."""
    with (resources.files(__package__) / "network.npz").open("rb") as file:
        stored = np.load(file, allow_pickle=False)
        return [torch.from_numpy(stored[name]).float().to(device) for name in stored.files]


def judge(measures: Tensor, weights: list[Tensor]) -> Tensor:
    """Return three logits [J, 3] for joins with these ``measures`` [J, F].

    The first is that a row from either side belong together. The others are that the smaller side,
    and the larger, is only a fragment of some cluster.
    """
    for number, layer in enumerate(weights):
        measures = linear(silu(measures) if number else measures, layer[:, :-1], layer[:, -1])
    return measures
