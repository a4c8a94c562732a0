"""Recognising a row again without keeping it, by its coordinates along eight fixed directions."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.indices import arange_like, flatnonzero
from ...data import Batch, Rows
from ..graph.components import Components

WIDTH = 8
# A sketch matches within a share of its component's radius. That is wide enough for a row that was
# stored in bytes, unless it would hold another of the component's rows with more than this chance.
_WIDEST = 0.05
_CHANCE = 1e-8
# Sketches are filed in the cells of a grid, by one multiplier for each of their first coordinates.
_MULTIPLIERS = [0x9E3779B97F4A7C15**power % 2**63 | 1 for power in range(1, 7)]
_CELL_RADII = 12  # A cell's width. A sketch lies in about six of them.
_CROWD = 256  # A budget for speed: a row is compared with so many of its cell's entries.


def sketches(rows: Rows) -> Tensor:
    """Return the rows' coordinates [n, 8] along fixed directions. Stored models rely on these."""
    steps = rows.arange(rows.shape[0]).add(1).double().square()
    axes = torch.nn.functional.normalize((steps * rows.arange(WIDTH).add(1)[:, None]).sin())
    return rows.collect(lambda _, x: x @ axes.to(x.dtype).mT)


def copy_tolerance(dimension: float) -> float:
    """Return the share of a component's radius within which rows of this dimension are copies."""
    return min(_WIDEST, _CHANCE ** (1 / max(dimension, 1)))


class Sketched(Batch):
    sketch: Tensor  # [P, 8], of which earlier releases stored the first four; the rest are NaN
    radius: Tensor  # [P], the root mean square difference up to which a sketch matches


def sketched(
    components: Components, component: Tensor, sketch: Tensor, tolerance: float
) -> Sketched:
    """Return the entries by which rows of these components [P] are recognised."""
    spread = (2 * components.usual[component] / components.params.loc.shape[1]).sqrt()
    columns = sketch.isfinite().sum(1)
    radius = spread * (_CHANCE ** (1 / columns)).clamp_max(tolerance)
    if len(radius):  # A few wide entries would make the cells of all too large.
        radius = radius.minimum(1.5 * radius.median())
    size = sketch.nan_to_num().abs().amax(1).clamp_min(0.1)
    return Sketched(sketch=sketch, radius=radius.maximum(8 * torch.finfo(sketch.dtype).eps * size))


class _Grid(NamedTuple):
    width: Tensor
    columns: int
    cells: Tensor  # sorted codes
    entries: Tensor  # the entry that is filed under each


def _codes(scaled: Tensor) -> Tensor:
    cells = scaled.floor().clamp(-(2**62), 2**62).long()
    return (cells * torch.tensor(_MULTIPLIERS[: cells.shape[1]], device=cells.device)).sum(1)


def _grid(listed: Sketched, _: torch.dtype) -> _Grid:
    """File each entry under every cell that its copies may fall in."""
    columns = min(int(listed.sketch.isfinite().sum(1).min()), len(_MULTIPLIERS))
    width = _CELL_RADII * listed.radius.median()
    scaled = listed.sketch[:, :columns].double() / width
    reach = (2 * listed.radius / width).clamp_max(0.5)[:, None]
    crosses = (scaled + reach).floor() > (scaled - reach).floor()
    cells = _codes(scaled - reach)
    entries = arange_like(cells)
    for column in range(columns):
        again = flatnonzero(crosses[entries, column])
        cells = torch.cat([cells, cells[again] + _MULTIPLIERS[column]])
        entries = torch.cat([entries, entries[again]])
    cells, order = cells.sort(stable=True)
    return _Grid(width, columns, cells, entries[order])


def match(listed: Sketched, sketch: Tensor, earliest: bool = False) -> Tensor:
    """Return the entry that each sketch [n, 8] is a copy of, or −1.

    Of several, that is the nearest or else the ``earliest``. The time hardly grows with the list.
    """
    if not len(listed):
        return sketch.new_full((len(sketch),), -1, dtype=torch.long)
    grid = Batch._derived(listed, _grid, sketch.dtype)

    def best(_: slice, some: Tensor) -> Tensor:
        cell = _codes(some[:, : grid.columns].double().nan_to_num() / grid.width)
        start = torch.searchsorted(grid.cells, cell)
        count = (torch.searchsorted(grid.cells, cell, right=True) - start).clamp_max(_CROWD)
        row = torch.repeat_interleave(count)
        turn = arange_like(row) - (count.cumsum(0) - count)[row]
        entry = grid.entries[start[row] + turn]
        gap = (some[row] - listed.sketch[entry]).double().square().nanmean(1).sqrt()
        near = gap <= listed.radius[entry]
        if not earliest:
            least = gap.new_full((len(some),), math.inf)
            near &= gap == least.scatter_reduce_(0, row, gap.where(near, math.inf), "amin")[row]
        found = torch.full_like(cell, len(listed))
        found.scatter_reduce_(0, row, entry.where(near, len(listed)), "amin")
        return found.where(found < len(listed), -1)

    return Rows.of(sketch).collect(best, _CROWD // 4)
