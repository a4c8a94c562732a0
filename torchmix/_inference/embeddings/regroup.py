"""The clusters that the found ones, the edits and the answers make together, with their ids."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._core.groups import count_labels, group_means, renumber, tally
from ..._core.indices import flatnonzero
from ...data import Rows
from ..graph.links import sum_pairs
from ..graph.partition import THRESHOLD
from ..graph.tree import segments
from .belief import Belief, Twigs, answered_rows, believe
from .bounds import Bounds
from .lineage import hand_down_ids
from .pins import broken, obeying, without_empty_ids
from .record import Kind, standing, standing_answers
from .state import Clustering

# A branch moves once so many more answers tie it to another cluster than part it from that. One
# alone may be wrong. If the branch has this share of its cluster's rows, the rest goes with it.
_TIES = 2
_MOST_OF_IT = 1 / 3
_FIRM = 1.5  # Rows that joins of this logit hold together move together.
_TIER = 1000.0  # More than any two logits differ by.


def vouched(state: Clustering) -> Tensor:
    """Mark the kept rows that hold their cluster together: edited ones, and a class's examples."""
    known = state.known()[state.kept_at()]
    return state.sample.in_edit | ((known >= 0) & (known == state.classes()[state.sample.region]))


def settled_joins(state: Clustering, twigs: Twigs) -> tuple[Tensor, Tensor]:
    """Mark the joins [J] that edits and classes keep, and those that they rule out."""
    rows = tally(twigs.twig, vouched(state), len(twigs.prior) + 1)
    both = (twigs.ranges.over_leaves(rows) > 0).all(0)
    found = state.sample.found.new_zeros(len(rows)).scatter_(0, twigs.twig, state.sample.found)
    apart = found.diff() != 0
    return both & ~apart, both & apart


def _best_cut(state: Clustering, belief: Belief, bounds: Bounds) -> Tensor:
    """Return each twig's cluster in the best cut, or at the nearest level within the bounds."""
    twigs = belief.twigs
    ranges = twigs.ranges
    kept, barred = settled_joins(state, twigs)
    gain = (belief.mean.sigmoid() - THRESHOLD) * twigs.pairs
    gain = (2 * twigs.height).exp().where(kept, gain).masked_fill(barred, -(len(twigs.twig) ** 2))
    borders = ranges.best_borders(gain)
    count = int(borders.sum()) + 1
    wanted = min(max(count, bounds.fewest), bounds.most or math.inf)
    if wanted != count:
        needed = barred | (ranges.over_joins(barred).sum(0) > 0)
        tier = (~borders).double() + kept.double() - needed.double()
        borders = ranges.weakest(belief.mean + _TIER * tier, int(wanted) - 1) | needed
        borders &= ~ranges.highest_above(kept)
    return segments(borders)


def _branch_with(belief: Belief, label: Tensor, ends: Tensor) -> Tensor:
    """Mark the kept rows that go with these ``ends``, which share a ``label``.

    They are those of the least branch that has them all, and those that surely belong with one.
    """
    twigs = belief.twigs
    start, last = twigs.twig[ends].aminmax()
    if start != last:
        join = twigs.ranges.meeting(start, last)
        start = twigs.ranges.start[join]
        last = twigs.ranges.stop[join] - 1
    cluster = label == label[ends[0]]
    firm = segments(belief.mean < _FIRM)[twigs.twig]
    branch = cluster & ((twigs.twig >= start) & (twigs.twig <= last) | torch.isin(firm, firm[ends]))
    return cluster if branch.sum() >= _MOST_OF_IT * cluster.sum() else branch


def _with_branches_moved(state: Clustering, belief: Belief, label: Tensor, fewest: int) -> Tensor:
    """Return the kept rows' labels, once branches have moved to where answers tie them."""
    rows, same, _ = answered_rows(state)
    usable = (rows >= 0).all(1)
    rows = rows[usable]
    same = same[usable]
    count = int(label.max()) + 1
    ends, order = label[rows].sort(1)
    rows = rows.gather(1, order)
    first, second, lead = sum_pairs(ends[:, 0], ends[:, 1], 2 * same.double() - 1, count)
    # In a long list of like rows, some pairs cross any border. So ties must be dense too.
    sizes = count_labels(label, count)
    density = (same & (ends[:, 0] == ends[:, 1])).sum() / (sizes.square().sum() / 2)
    tied = (first != second) & (lead >= _TIES)
    tied &= lead >= THRESHOLD * density * sizes[first] * sizes[second]
    fixed = vouched(state)
    moved = label.clone()
    for pair in torch.stack([first, second], 1)[tied]:
        ties = rows[same & (ends == pair).all(1)]
        branches = [_branch_with(belief, label, side) for side in ties.unbind(1)]
        branches.sort(key=lambda branch: (bool(fixed[branch].any()), int(branch.sum())))
        target = moved[branches[1]][0]
        trial = moved.masked_fill(branches[0], target)
        if not fixed[branches[0]].any() and len(trial.unique()) >= fewest:
            moved = trial
    return renumber(moved)[0]


def _without_small(state: Clustering, label: Tensor, smallest: float) -> Tensor:
    """Give the rows of clusters that are too small to the nearest that isn't."""
    x = state.sample.x
    count = int(label.max()) + 1
    large = tally(label, state.sample.weight, count) >= smallest
    large |= tally(label, vouched(state), count) > 0
    if large.all() or not large.any():
        return label
    means = group_means(x, label, count)[0]
    hosts = flatnonzero(large)
    host = Rows.of(means).collect(lambda _, some: torch.cdist(some, means[hosts]).argmin(1), count)
    return renumber(label.where(large[label], hosts[host][label]))[0]


def _after_answers(state: Clustering, bounds: Bounds) -> Tensor:
    """Return the kept rows' clusters, counted from 0, with the answers as evidence."""
    if not len(standing_answers(state.record)):
        return renumber(state.sample.found)[0]
    belief = believe(state)
    twigs = belief.twigs
    if not len(twigs.prior):
        return twigs.twig
    label = _best_cut(state, belief, bounds)[twigs.twig]
    label = _with_branches_moved(state, belief, label, bounds.fewest)
    label = _without_small(state, label, bounds.smallest)
    count = int(label.max()) + 1
    if bounds.fewest <= count <= (bounds.most or count):
        return label
    return renumber(state.sample.found)[0]


def room_for_clusters(state: Clustering, bounds: Bounds, size: float = 1) -> float:
    """Return how many more clusters of this ``size`` the bounds allow."""
    if size < bounds.smallest:
        return 0
    return math.inf if bounds.most is None else bounds.most - int(state.lineage.in_use().sum())


def regrouped(
    state: Clustering, bounds: Bounds, was: Tensor, earlier: Tensor | None = None
) -> Clustering:
    """Derive regions, ids and pins from the found clusters and the record.

    Tracked rows ``was`` [T] in these clusters. Ids follow the ``earlier`` kept rows [n], or all.
    """
    count = len(state)
    sample = state.sample
    label = _after_answers(state, bounds)
    # The id of an edit or a class follows the rows that the user put in it.
    say = sample.weight * (True if earlier is None else earlier)
    say = say + vouched(state) * sample.weight.sum()
    ids, into, lineage = hand_down_ids(state.lineage, sample.region, label, sample.weight, say)
    state = replace(state, lineage=lineage)

    def merged(apart: Tensor) -> Clustering:
        """Merge the ids, but for those that moved rows are to keep ``apart`` from all others."""
        apart = lineage.successor[apart[apart >= 0]]
        after = state.joined(into.index_copy(0, apart, apart)).with_sample(region=ids[label])
        return obeying(after, room_for_clusters(after, bounds))

    moves = standing(state.record, Kind.MOVE)
    after = merged(moves.second[moves.weight > 0])
    if len(moves) and (failed := broken(after).sum()):
        # Rows that were called different may have been moved to two clusters that have now met.
        careful = merged(moves.second)
        after = careful if broken(careful).sum() < failed else after
    return without_empty_ids(after, was, count)
