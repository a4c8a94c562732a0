"""A map of rows on which neighbours stay together (after McInnes, Healy and Melville 2018)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.draws import normal_like
from .graph.dominant_axes import widest_axes
from .graph.graph import standardised
from .graph.links import Links
from .graph.neighbours import nearest_rows

_NEIGHBOURS = 12
_AXES = 128
_STEPS = 300
_RIVALS = 8
# The map starts about so wide, where a cluster is about 1 wide.
_WIDTH = 6.0


@torch.no_grad()
def layout(x: Tensor) -> Tensor:
    """Return coordinates [N, 2] for rows [N, D], the same on every call.

    Links pull their two ends together, and random other rows push each row away.
    """
    x, generator = standardised(x), torch.Generator(x.device).manual_seed(0)
    x = x @ widest_axes(x, _AXES) if x.shape[1] > _AXES else x
    z = pad(x @ widest_axes(x, 2) if x.shape[1] > 2 else x, (0, 2))[:, :2]
    if len(x) <= _NEIGHBOURS:
        return z
    links = Links.ranked(nearest_rows(x, generator, _NEIGHBOURS).index)
    for _ in range(8):
        z = links.average(z.contiguous())
    z = _WIDTH * z / z.std().clamp_min(1e-12) + 0.05 * normal_like(z, generator)
    # Each coordinate is a long row, since sums over a last axis of 2 are slow.
    z = z.mT.contiguous()
    other = links.index.mT.flatten()
    weight = links.weight.mT.sqrt()
    for step in range(_STEPS):
        offset = z.index_select(1, other).view(2, -1, len(x)) - z[:, None]
        pull = offset * (weight / (1 + offset.square().sum(0)))
        force = pull.sum(1).index_add_(1, other, pull.flatten(1), alpha=-1)
        rivals = torch.randint(len(x), (_RIVALS * len(x),), generator=generator, device=x.device)
        offset = z[:, None] - z.index_select(1, rivals).view(2, -1, len(x))
        square = offset.square().sum(0)
        force += 2 * (offset / ((0.01 + square) * (1 + square))).clamp_(-2, 2).sum(1)
        z.add_(force, alpha=0.5 * (1 - step / _STEPS))
    return z.mT
