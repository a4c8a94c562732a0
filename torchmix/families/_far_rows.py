"""Finding the few rows so far out that they would set the scale of every prior and floor."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._core.mapping import surely
from .._core.vectors import column_medians
from ..data import Rows

_SAMPLE = 256
# A deviation is far at this multiple of the one that nine rows in ten stay within...
_FAR = 20.0
# ...or at this multiple of the median one, which a large share of stand-in values can't move.
_VERY_FAR = 1000.0


def _sample(rows: Rows) -> Tensor:
    """Return rows from all over the data, the same on every rank."""
    return rows.take(rows._spread_out(_SAMPLE, rows.count))


def _limits(deviations: Tensor) -> Tensor:
    """Return how large each column of [n, F] may be; deviations of 0 say nothing of the scale."""
    ordered = deviations.where(deviations > 0, math.inf).sort(0).values
    last = ((deviations > 0).sum(0, keepdim=True) - 1).clamp_min(0)
    median, most = (ordered.gather(0, last * tenths // 10)[0] for tenths in (5, 9))
    return torch.minimum(_FAR * most, _VERY_FAR * median)


def without_far_rows(
    rows: Rows, features: Callable[[Tensor], Tensor] = lambda x: x, diameter: float = math.inf
) -> Rows:
    """Return ``rows`` with no weight on those whose features lie far from the others'."""
    if rows.like.is_sparse:
        return rows
    sample = features(_sample(rows)).double()
    centre = column_medians(sample)
    limit = _limits((sample - centre).norm(dim=1, keepdim=True))
    if surely(limit >= diameter):
        return rows
    near = rows.collect(lambda _, x: (features(x) - centre).norm(dim=1) <= limit)
    if surely(rows.team.sum((~near).sum()) == 0):
        return rows
    return rows.reweighted(rows.weights() * near)


def without_far_values(rows: Rows) -> Rows:
    """Return flat ``rows`` in which a column's far values have become its median."""
    sample = _sample(rows).double()
    centre = column_medians(sample)
    limits = _limits((sample - centre).abs())
    if surely(rows.sum(lambda _, x: ((x - centre).abs() > limits).sum()) == 0):
        return rows
    return rows.map(lambda x: torch.where((x - centre).abs() > limits, centre, x))
