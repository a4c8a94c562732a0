"""Rows whose values were rounded to a step, put back at points within their cells.

A cluster can shrink onto one rounded value, where its density has no bound. Spreading the copies of
each value over its cell gives every cluster the variance that rounding hid, step²/12.
"""

import math

import torch
from torch import Tensor

from .._core.vectors import column_medians
from ._points import Points
from ._rows import Rows
from ._spaces import Directions, Space, Vectors

_SAMPLE = 4096  # A budget for speed.
# Rows with more columns than this differ in enough of them. Fewer values than this are categories.
_MOST_COLUMNS = 8
_FEWEST_VALUES = 6
_ADJACENT = 0.6  # On a lattice, this share of the values are one step from the next.
# Cells matter where each value comes so often, or each whole row does.
_VALUE_REPEATS = 16
_ROW_REPEATS = 2
# Multiples of the roots of primes spread evenly, and in no pattern with each other.
_PRIMES = 2, 3, 5, 7, 11, 13, 17, 19


def _steps(x: Tensor) -> Tensor:
    """Return each column's step, or 0 where rounding is too fine to matter."""
    gaps = x.sort(0).values.diff(dim=0)
    gaps = gaps.where(gaps > 1e-5 * x.std(0), math.nan)
    step = column_medians(gaps).nan_to_num()
    values = gaps.isfinite().sum(0) + 1
    adjacent = ((gaps / step - 1).abs() < 0.05).sum(0) >= _ADJACENT * values
    repeats = len(x) >= _VALUE_REPEATS * values
    repeats |= len(x) >= _ROW_REPEATS * len(x.unique(dim=0))
    return step * (adjacent & repeats & (values >= _FEWEST_VALUES))


def _is_circle(space: Space, rows: Rows) -> bool:
    return isinstance(space, Directions) and rows.shape == (2,)


def _coordinates(x: Tensor, circle: bool) -> Tensor:
    return x[:, 1:].double().atan2(x[:, :1].double()) if circle else x.double()


def rounding_steps(rows: Rows, space: Space) -> Tensor | None:
    """Return the steps that the rows' columns, or their angle on a circle, were rounded to."""
    circle = _is_circle(space, rows)
    plain = type(space) in (Vectors, Points) and len(rows.shape) == 1
    if not (circle or plain) or rows.like.is_sparse or rows.shape[0] > _MOST_COLUMNS:
        return None
    if rows.count < _ROW_REPEATS * _FEWEST_VALUES:
        return None
    x = _coordinates(rows.take(rows._spread_out(_SAMPLE, rows.count)), circle)
    steps = _steps(x)
    return steps if steps.any() else None


def within_cells(rows: Rows, space: Space, steps: Tensor | None) -> Rows:
    """Return the rows, each moved within its cell by an amount that its position fixes."""
    if steps is None:
        return rows
    circle = _is_circle(space, rows)
    position = rows.arange(len(rows)) + rows.offset + 1
    roots = torch.tensor(_PRIMES[: len(steps)], dtype=torch.float64, device=rows.device).sqrt()

    def read(part: slice | Tensor) -> Tensor:
        x = _coordinates(rows.read(part), circle) + steps * (position[part, None] * roots % 1 - 0.5)
        x = torch.cat([x.cos(), x.sin()], 1) if circle else x
        return (space.prepare(x)[0] if isinstance(space, Points) else x).to(rows.like.dtype)

    moved = Rows(read, len(rows), rows.like, rows.weight, rows.team, resident=False)
    return moved.held() if rows.resident else moved
