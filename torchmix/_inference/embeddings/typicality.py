"""How ordinary a row is, by its distance to the nearest rows that were kept."""

import math

import torch
from torch import Tensor

from ..._core.groups import widen
from ..._core.vectors import highest
from ...data import Rows

# The distance to one neighbour is noisy, and that to many would miss small clusters.
_NEAREST = 5
_REFERENCE_ROWS = 2000  # A budget for speed.


def _distances(rows: Rows, kept: Tensor, count: int) -> Tensor:
    """Return the distances [n, count] from rows to their nearest kept ones."""
    centre = widen(kept).mean(0)
    keys = kept - centre
    offset = keys.square().sum(1) / -2

    def nearest(_: slice, x: Tensor) -> Tensor:
        x = (x - centre).to(keys.dtype)
        products = highest(torch.addmm(offset, x, keys.mT), count)[0]
        return (x.square().sum(1, keepdim=True) - 2 * products).clamp_min(0).sqrt()

    return rows.collect(nearest, min(len(kept), 8192) // 2)


def remoteness(rows: Rows, kept: Tensor) -> Tensor:
    """Return each row's mean distance to its few nearest among the ``kept`` rows."""
    return _distances(rows, kept, min(_NEAREST, max(len(kept) - 1, 1))).mean(1).double()


def ordinary_remoteness(kept: Tensor, weight: Tensor, copied: Tensor) -> Tensor:
    """Return sorted draws of a new row's :func:`remoteness`, by leaving out one row at a time.

    A row that is ``copied`` came more than once, so that a new one would find its copy.
    """
    draws = min(_REFERENCE_ROWS, len(kept))
    steps = (torch.arange(draws, device=kept.device) + 0.5) / draws
    chosen = torch.searchsorted(weight.cumsum(0) / weight.sum(), steps.double())
    distances = _distances(Rows.of(kept[chosen]), kept, min(_NEAREST + 1, len(kept)))
    if len(kept) == 1:
        return distances[:, 0].double()
    to_others = distances[:, 1:].where(~copied[chosen, None], distances[:, :-1])
    return to_others.mean(1).double().sort().values


def typicality(remote: Tensor, ordinary: Tensor) -> Tensor:
    """Return the share of ``ordinary`` rows that are more remote.

    Beyond the last of them it goes on falling, so that far rows can still be ranked.
    """
    size = len(ordinary)
    above = torch.searchsorted(ordinary, remote)
    low = ordinary[(above - 1).clamp_min(0)]
    high = ordinary[above.clamp_max(size - 1)]
    low = low * (above > 0)
    between = ((remote - low) / (high - low).clamp_min(1e-300)).clamp(0, 1)
    tail = (ordinary[-1] - ordinary[-math.ceil(size / 20)]).clamp_min(ordinary[-1] / 100 + 1e-6)
    beyond = 1 / (1 + (remote - ordinary[-1]) / tail)
    return torch.where(above < size, size + 1 - above - between, beyond) / (size + 1)
