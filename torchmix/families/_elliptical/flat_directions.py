"""Directions in which no row varies, as the off-diagonal ones of diagonal matrices.

A prior that treats all directions alike would learn from those that clusters have no width. Each
cluster's real width would then be so unlikely that it would be paid for only once. So rows are
blurred there, about as much as they vary among their neighbours in the other directions.
"""

import math
from collections.abc import Callable

from torch import Tensor

from ..._core.linalg import compose, eigh
from ..._core.mapping import surely
from ...data import Rows

_SAMPLE, _MOST_COLUMNS = 256, 600  # Budgets for speed.
# A direction is flat under about this share of the variance between neighbours.
_FLAT = 1e-3
# Neighbours are the nearest rows, one in so many.
_NEIGHBOUR = 16


def flat_blur(rows: Rows, features: Callable[[Tensor], Tensor]) -> Tensor | None:
    """Return the covariance [F, F] to add to every row, or None if none is needed."""
    x = features(rows.take(rows._spread_out(_SAMPLE, rows.count))).double()
    if x.shape[1] > _MOST_COLUMNS:
        return None
    centred = x - x.mean(0)
    values, axes = eigh(centred.mT @ centred / len(x))
    live = (values > _FLAT * values.mean()).sum()
    square = centred.square().sum(1)
    distance = square + square[:, None] - 2 * centred @ centred.mT
    copies = distance <= 1e-10 * values.sum()
    near = distance.masked_fill(copies, math.inf).sort(1).values[:, len(x) // _NEIGHBOUR]
    near = near.nan_to_num(posinf=0).sort().values[len(x) // 2]
    variance = (near / (2 * live.clamp_min(1))).clamp_min(1e-300)
    # A few rows leave most directions out by chance, which says nothing of the next row.
    told = 2 * live < (1 / copies.sum(1).double()).sum()
    blur = told * variance / (1 + values.clamp_min(0) / (_FLAT * variance)).square()
    if surely(~(blur.max() > _FLAT * variance)):
        return None
    return compose(blur, axes)
