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

# Budgets for speed.
_SAMPLE = 256
_MOST_COLUMNS = 600
# A direction is flat under about this share of the variance between neighbours.
_FLAT = 1e-3
# Neighbours are the nearest rows, one in so many.
_NEIGHBOUR = 16


def flat_blur(rows: Rows, features: Callable[[Tensor], Tensor]) -> Tensor | None:
    """Return the covariance [F, F] to add to every row, or None if none is needed.

    ``features`` may return several images of the rows, one after another.
    """
    index = rows._spread_out(_SAMPLE, rows.count)
    x = features(rows.take(index)).double()
    if x.shape[1] > _MOST_COLUMNS:
        return None
    # The rows of no weight are padding.
    real = rows.fetch(rows.weights(), index).repeat(len(x) // len(index)) > 0
    count = real.sum().clamp_min(1)
    centred = (x - real.double() @ x / count) * real[:, None]
    values, axes = eigh(centred.mT @ centred / count)
    live = (values > _FLAT * values.mean()).sum()
    square = centred.square().sum(1)
    distance = square + square[:, None] - 2 * centred @ centred.mT
    copies = (distance <= 1e-10 * values.sum()) & real
    ordered = distance.masked_fill(copies | ~real, math.inf).sort(1).values
    near = ordered.index_select(1, count[None] // _NEIGHBOUR)[:, 0].nan_to_num(posinf=0)
    near = near.where(real, math.inf).sort().values.index_select(0, count[None] // 2)[0]
    variance = (near.nan_to_num(posinf=0) / (2 * live.clamp_min(1))).clamp_min(1e-300)
    # A few rows leave most directions out by chance, which says nothing of the next row.
    told = 2 * live < (real / copies.sum(1).clamp_min(1).double()).sum()
    blur = told * variance / (1 + values.clamp_min(0) / (_FLAT * variance)).square()
    needed = blur.max() > _FLAT * variance
    return None if surely(~needed) else compose(needed * blur, axes)
