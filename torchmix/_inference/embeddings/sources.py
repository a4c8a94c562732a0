"""The offset that each source adds to its rows, such as a site's boilerplate or a device's colour.

Differences between the sources' means would mistake a topic that only one source has for an offset.
So rows are matched to their nearest in other sources, and only the close matches count, much as in
the mutual nearest neighbours of Haghverdi, Lun, Morgan and Marioni (2018).
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ..._core.draws import golden_steps
from ..._core.groups import count_labels, group_means, group_sum, rank_in_group, tally
from ..._core.indices import flatnonzero
from ..._core.vectors import direction
from ..._storage.registry import storable
from ...data import Rows

# Budgets for speed: so many rows are matched, or so many of each source, in so many steps.
_ROWS = 3000
_LEAST_ROWS = 32
_STEPS = 6
# A match is close if it is no worse than the source's match at this quantile, give or take this
# share of the squared distance between neighbours.
_BEST = 0.15
_SLACK = 0.3
# Matches across several shared topics vary together. Under this correlation they show none.
_SHARED = 0.3


@storable("Sources")
@dataclass(frozen=True)
class Sources:
    """The sources' ``names``, and their ``offsets`` [S, D]."""

    names: list[Hashable]
    offsets: Tensor

    def removed(self, rows: Rows, source: Tensor, spherical: bool) -> Rows:
        """Return the rows without their offsets. A ``source`` [n] beyond these has none."""
        offsets = torch.nn.functional.pad(self.offsets, (0, 0, 0, 1)).to(rows.like.dtype)
        source = source.clamp_max(len(self.offsets))

        def read(part: slice | Tensor) -> Tensor:
            x = rows.read(part) - offsets[source[part]]
            return direction(x) if spherical else x

        corrected = Rows(read, len(rows), rows.like, rows.weight, rows.team, resident=False)
        return corrected.held() if rows.resident else corrected


def _nearest(x: Tensor, source: Tensor, among: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each row's nearest of another source ``among`` these, and two squared distances.

    They are to that row, and to the nearest of any source.
    """
    keys = x[among]
    squares = x.square().sum(1)

    def search(part: slice, some: Tensor) -> Tensor:
        distance = torch.addmm(squares[among], some, keys.mT, alpha=-2)
        own = torch.arange(part.start, part.stop, device=x.device)[:, None]
        near = distance.masked_fill_(own == among, math.inf).amin(1)
        across, index = distance.masked_fill_(source[part, None] == source[among], math.inf).min(1)
        return torch.stack([index.to(x.dtype), across, near], 1)

    index, across, near = Rows.of(x).collect(search, len(keys) // 2).unbind(1)
    return among[index.long()], across + squares, (near + squares).clamp_min(0)


def _quantiles(values: Tensor, groups: Tensor, count: int, level: float) -> Tensor:
    order = values.argsort()
    rank = rank_in_group(groups[order])
    at = rank == (level * count_labels(groups, count)).long()[groups[order]]
    return tally(groups[order], values[order] * at, count)


def _shrunk(mean: Tensor, spread: Tensor, rows: Tensor) -> Tensor:
    """Return means [S, D] of so many rows, less what the rows' ``spread`` would give by chance."""
    chance = spread / rows.clamp_min(1) / mean.square().sum(1).clamp_min(1e-30)
    return mean * (1 - chance).clamp_min(0)[:, None].to(mean.dtype)


def _offsets(x: Tensor, source: Tensor, count: int, anchored: bool) -> Tensor:
    """Return the offsets [count, D] of shuffled rows. If ``anchored``, source 0 has none."""
    x = x - (x[source == 0] if anchored else x).mean(0)
    means, sizes = group_means(x, source, count)
    spread = (x - means[source]).square().sum() / max(len(x) - int((sizes > 0).sum()), 1)
    offsets = _shrunk(means, spread, sizes)
    among = rank_in_group(source).argsort(stable=True)[:_ROWS]
    # Two sources that both moved all the way would only change places.
    step = (1 - sizes / len(x))[:, None]
    if anchored:
        step = (torch.arange(count, device=x.device) > 0).to(x.dtype)[:, None]
        among = flatnonzero(source == 0)
    for turn in range(_STEPS):
        # The first search is on the rows as they came: an offset adds the same to all distances.
        z = x - offsets[source] if turn else x
        other, across, near = _nearest(z, source, among)
        across = across.nan_to_num(posinf=0)
        excess = across - (near + near[other]) / 2
        slack = _SLACK * near.median()
        close = (excess <= _quantiles(excess, source, count, _BEST)[source] + slack).double()
        pairs = tally(source, close, count).clamp_min(1)
        ours, theirs = (group_sum(v, source, close, count) / pairs[:, None] for v in (z, z[other]))
        offsets = offsets * bool(turn) + step * (ours - theirs).to(x.dtype)
    ours = z - ours.to(x.dtype)[source]
    theirs = z[other] - theirs.to(x.dtype)[source]
    terms = (ours, theirs), (ours, ours), (theirs, theirs)
    product, *squares = (tally(source, (u * v).sum(1) * close, count) for u, v in terms)
    shared = product > _SHARED * (squares[0] * squares[1]).sqrt()
    offsets = _shrunk(offsets, across.median() / 2, pairs)
    if anchored:  # A new source may share one topic, and lie among the kept rows already.
        return (offsets * (shared | (offsets.square().sum(1) < near.median()))[:, None]).double()
    # A source that shares no topic stays put, since its offset can't be told from its topics.
    if not shared.any():
        return torch.zeros_like(offsets, dtype=torch.float64)
    usual = (sizes * shared) @ offsets / (sizes * shared).sum()
    return ((offsets - usual) * shared[:, None]).double()


def find_sources(
    rows: Rows,
    source: Tensor,
    names: list[Hashable],
    generator: Generator,
    earlier: Sources | None = None,
    kept: Tensor | None = None,
) -> Sources:
    """Return the offsets of all ``names``. Any after the ``earlier`` are matched to ``kept``."""
    done = earlier.offsets if earlier else rows.zeros(0, *rows.shape)
    count = len(names) - len(done)
    order = torch.randperm(len(rows), generator=generator, device=rows.device)
    order = order[(rows.weights()[order] > 0) & (source[order] >= len(done))]
    turn = rank_in_group(source[order])
    room = max(_ROWS // rows.team.size, int((turn < _LEAST_ROWS).sum()))
    order = order[turn.argsort(stable=True)[:room]]
    x, own = (rows.team.cat(v) for v in (rows.read(order), source[order] - len(done)))
    if rows.team.size > 1:  # Ranks hold different sources, so their rows are shuffled together.
        order = golden_steps(len(x), x.device).argsort()
        x = x[order]
        own = own[order]
    if kept is not None and len(order):
        kept = kept[:: math.ceil(len(kept) / _ROWS)].to(x.dtype)
        own = torch.cat([own.new_zeros(len(kept)), own + 1])
        found = _offsets(torch.cat([kept, x]), own, count + 1, anchored=True)[1:]
    elif len(own.unique()) > 1:
        found = _offsets(x, own, count, anchored=False)
    else:
        found = rows.zeros(count, *rows.shape)
    return rows.team.decided(lambda: Sources(names, torch.cat([done, found])), rows.device)
