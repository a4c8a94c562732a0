"""Reading the tree at the level of single rows: finer cuts, and the probabilities of pairs."""

import math

import torch
from torch import Tensor

from ..._core.groups import count_labels, renumber
from ...data import Rows
from ..graph.partition import THRESHOLD
from ..graph.tree import Ranges, segments
from .belief import believe
from .fitting import by_size
from .labeller import Leaves, Placed, leaves
from .record import Kind, standing_answers
from .state import Clustering


def _kept_rows_at(state: Clustering, leaf: Tensor, count: int) -> Tensor:
    """Return the kept rows' labels [n] once components are cut, at their least likely joins."""
    place = state.sample.place
    order, joins, apart = state.branches.among(place, leaf)
    copies = (place[order].diff() == 0) & ~apart
    rank = state.branches.rank[joins].masked_fill(copies, -1)
    rank = rank.masked_fill(apart, len(state.branches.rank)) + 1
    logit = state.branches.logit[joins].masked_fill(copies, math.inf).masked_fill(apart, -math.inf)
    borders = Ranges(rank).weakest(logit, count - 1) | apart
    return torch.empty_like(order).index_copy_(0, order, segments(borders))


def _finer(state: Clustering, found: Leaves, count: int, placed: Placed, near: Tensor) -> Tensor:
    """Return the labels of placed rows, which go with the kept rows ``near`` where they can."""
    leaf = found.placed.leaf[state.kept_at()]
    # A component with no kept row is one cluster.
    bare = count_labels(leaf, len(found.components)) == 0
    own = by_size(_kept_rows_at(state, leaf, count - int(bare.sum())), state.sample.weight)
    first = (own.max() + bare.cumsum(0)).scatter_reduce(0, leaf, own, "amin", include_self=False)
    labels = own[near].where(leaf[near] == placed.leaf, first[placed.leaf])
    return labels.where(placed.inside, -1) if state.noise else labels


def finer_labels(state: Clustering, count: int) -> Tensor:
    """Return the tracked rows' labels at a level with more clusters than there are components."""
    found = leaves(state)
    return _finer(state, found, count, found.placed, state.tracked.anchor)


def finer_labels_of(state: Clustering, count: int, rows: Rows, placed: Placed) -> Tensor:
    """Do the same for any rows. Each goes with the nearest kept row of its component."""
    found = leaves(state)
    leaf = found.placed.leaf[state.kept_at()]
    centre = state.sample.x.double().mean(0)
    keys = state.sample.x - centre
    offset = keys.square().sum(1) / -2

    def nearest(part: slice, x: Tensor) -> Tensor:
        products = torch.addmm(offset, x - centre, keys.mT)
        return products.masked_fill_(placed.leaf[part, None] != leaf, -math.inf).argmax(1)

    return _finer(state, found, count, placed, rows.collect(nearest, len(keys)))


def _after_answers(state: Clustering, index: Tensor, logit: Tensor) -> Tensor:
    """Return the logits of pairs of tracked rows [P, 2], moved as the answers move their joins."""
    answers = standing_answers(state.record)
    if not len(answers):
        return logit
    belief = believe(state)
    shift = torch.nn.functional.pad(belief.mean - belief.twigs.prior, (0, 1))
    logit = logit + shift[belief.twigs.meeting(state.tracked.anchor[index])]
    subject = state.tracked.subject[index]
    asked = state.pair_keys(subject).where((subject != -1).all(1), -1)
    told = state.pair_keys(torch.stack([answers.first, answers.second], 1))
    logit = logit.masked_fill(torch.isin(asked, told[answers.kind == Kind.SAME]), math.inf)
    return logit.masked_fill(torch.isin(asked, told[answers.kind == Kind.DIFFERENT]), -math.inf)


def same_probability(state: Clustering, pairs: Tensor) -> Tensor:
    """Return the probability [P] that the rows at each two positions [P, 2] belong together."""
    index = state.located(pairs)
    rows = state.tracked[index]
    place = state.sample.place[rows.anchor]
    place = place.where(rows.anchor >= 0, state.components.place[rows.component])
    joins = state.branches.ranges().meeting(*place.unbind(1))
    logit = _after_answers(state, index, state.branches.logit[joins].double())
    # Rows that have been clustered share a place only with their near-copies.
    own = rows.copy & state.sample.was_clustered[rows.anchor]
    copies = (pairs[:, 0] == pairs[:, 1]) | ((place[:, 0] == place[:, 1]) & own.all(1))
    copies |= (rows.anchor[:, 0] == rows.anchor[:, 1]) & rows.copy.all(1)
    return logit.sigmoid().masked_fill(copies & (logit > -math.inf), 1)


def worth(state: Clustering, labels: Tensor) -> float:
    """Return what the best cut maximises, for any ``labels`` of the rows of a fit."""
    sample = state.sample
    groups = renumber(labels[sample.position])[0]
    pairs = state.branches.pairs_together(sample.place, groups, torch.ones_like(sample.weight))
    return float(pairs @ (state.branches.logit.double().sigmoid() - THRESHOLD))
