"""Reading the tree at the level of single rows: finer cuts, and the probabilities of pairs."""

import math

import torch
from torch import Tensor

from ..._core.groups import renumber
from ...data import Rows, first_few
from ..graph.partition import THRESHOLD
from ..graph.tree import Ranges, segments
from .fitting import by_size
from .labelling import Placed, match
from .state import Clustering


def _kept_rows_at(state: Clustering, kept: Placed, count: int) -> Tensor:
    """Return the kept rows' labels [n] once components are cut, at their least likely joins."""
    place = state.sample.place
    order, joins, apart = state.branches.among(place, kept.component)
    copies = (place[order].diff() == 0) & ~apart
    rank = state.branches.rank[joins].masked_fill(copies, -1)
    rank = rank.masked_fill(apart, len(state.branches.rank)) + 1
    logit = state.branches.logit[joins].masked_fill(copies, math.inf).masked_fill(apart, -math.inf)
    turn = rank.argsort(descending=True, stable=True)
    turn = turn[Ranges(rank).highest_above(logit)[turn].argsort(stable=True)]
    borders = torch.zeros_like(apart).index_fill_(0, turn[: count - 1], True) | apart
    return torch.empty_like(order).index_copy_(0, order, segments(borders))


def finer_labels(state: Clustering, placed: Placed, count: int, rows: Rows | None = None) -> Tensor:
    """Return labels at a level with more clusters than there are components.

    A row goes with the nearest kept row of its component. Without the ``rows`` themselves, only
    their sketches can tell which that is.
    """
    sample = state.sample
    kept = state.place(Rows.of(sample.x))
    # A component with no kept row is one cluster.
    bare = ~torch.isin(torch.arange(len(state.atlas), device=kept.component.device), kept.component)
    own = by_size(_kept_rows_at(state, kept, count - int(bare.sum())), sample.weight)
    keys = (kept.sketch if rows is None else sample.x).double()
    centre = keys.mean(0)
    keys = keys - centre
    offset = keys.square().sum(1) / -2

    def nearest(part: slice, x: Tensor) -> Tensor:
        products = torch.addmm(offset, x - centre, keys.mT)
        return products.masked_fill_(
            placed.component[part, None] != kept.component, -math.inf
        ).argmax(1)

    labels = own[(Rows.of(placed.sketch) if rows is None else rows).collect(nearest, len(keys))]
    labels = labels.where(~bare[placed.component], (own.max() + bare.cumsum(0))[placed.component])
    return labels.where(placed.inside if state.noise else placed.component >= 0, -1)


def _leaves(state: Clustering, position: Tensor) -> tuple[Tensor, Tensor]:
    """Return the places in the tree of the rows at these positions, and which are their own."""
    sample = state.sample
    kept, order = sample.position.sort()
    row = order[torch.searchsorted(kept, position).clamp_max(len(kept) - 1)]
    row = row.where(sample.position[row] == position, -1)
    latest = state.latest[(position - state.start).clamp(0, len(state.latest) - 1)]
    recent = state.is_latest(position) & (latest.component >= 0)
    if (lost := (row < 0) & ~recent).any():
        raise ValueError(
            f"the rows {first_few(position[lost].unique())} are all zero, or the model no longer "
            "keeps them; give such a row to partial_fit, and ask of it then"
        )
    if (row < 0).any():  # It may be a copy of a kept row.
        row = row.where(row >= 0, match(state.atlas, state.place(Rows.of(sample.x)), latest.sketch))
    place = sample.place[row].where(row >= 0, state.atlas.place[latest.component])
    return place, (row >= 0) & sample.settled[row]


def same_probability(state: Clustering, pairs: Tensor) -> Tensor:
    """Return the probability [P] that the rows at each two positions [P, 2] belong together."""
    place, own = (values.view(-1, 2) for values in _leaves(state, pairs.flatten()))
    joins = state.branches.ranges().meeting(*place.unbind(1))
    copies = (pairs[:, 0] == pairs[:, 1]) | ((place[:, 0] == place[:, 1]) & own.all(1))
    return state.branches.logit[joins].sigmoid().masked_fill(copies, 1)


def worth(state: Clustering, labels: Tensor) -> float:
    """Return what the best cut maximises, for any ``labels`` of the rows of a fit."""
    sample = state.sample
    groups = renumber(labels[sample.position])[0]
    pairs = state.branches.pairs_together(sample.place, groups, torch.ones_like(sample.weight))
    return float(pairs @ (state.branches.logit.double().sigmoid() - THRESHOLD))
