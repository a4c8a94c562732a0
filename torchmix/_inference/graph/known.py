"""Letting the classes that a user gave for some rows guide the clusters of all."""

from dataclasses import replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from ..._core.groups import count_labels, group_means, renumber, tally
from ..._core.indices import flatnonzero
from ...data import Rows
from .graph import Graph
from .links import Links, best_offer, sum_pairs
from .partition import Partition, partition_graph
from .tree import segments

# Rows are of no known class if they hold under this share of the known rows that they would.
_SPARSE = 0.5
# A piece of a cluster must also lack so many standard deviations' worth, or chance would do it.
_DEVIATIONS = 1.5
# A class may be discovered inside a known one's cluster, among pieces so many times smaller.
_FINER = 2
# A discovery is doubtful under this share of a known class's size, unless so many links stay in it.
_SMALL = 0.5
_CLOSED = 0.99


def commonest(groups: Tensor, classes: Tensor, votes: Tensor, count: int) -> Tensor:
    """Return the class with most votes in each of so many groups. Entries of −1 have no say."""
    told = flatnonzero((groups >= 0) & (classes >= 0))
    kinds, kind = classes[told].unique(return_inverse=True)
    group, kind, votes = sum_pairs(groups[told], kind, votes[told].double(), max(len(kinds), 1))
    none = groups.new_full((count,), -1)
    return best_offer(none, votes.new_zeros(count), group, kinds[kind], votes)


def cluster_classes(labels: Tensor, known: Tensor, count: int) -> Tensor:
    """Return the class that most of each cluster's known rows have, or −1."""
    return commonest(labels, known, torch.ones_like(known), count)


def with_classes(partition: Partition, known: Tensor) -> Partition:
    """Return clusters in which each ``known`` [N] class is one; the rest are discoveries."""
    labels = partition.labels
    size = len(labels)
    told = known >= 0
    if not told.any():
        return partition
    kinds, classes = renumber(known[told])
    known = known.masked_scatter(told, kinds)
    told_rows = tally(labels, told, size)
    rows = count_labels(labels, size).clamp_min(1)
    # The share of known rows among the others in a known row's cluster.
    density = (told_rows * (told_rows - 1) / rows).sum() / told_rows.sum()
    ones = torch.ones_like(told_rows)[told]
    cluster, kind, count = sum_pairs(labels[told], known[told], ones, size)
    most = count == count.new_zeros(classes).scatter_reduce_(0, kind, count, "amax")[kind]
    home = tally(cluster, most, size) > 0
    claimed = (home | (told_rows > _SPARSE * density * rows))[labels]
    usual = float(rows[labels].mean())
    piece = renumber(labels * size + partition.pieces(usual / _FINER))[0]
    expected = count_labels(piece, size)[piece] * (told_rows / rows)[labels]
    found = tally(piece, told, size)[piece]
    claimed &= (found > _SPARSE**2 * expected) | (expected - found < _DEVIATIONS * expected.sqrt())

    x = partition.graph.x
    means = normalize(group_means(x[told], known[told], classes)[0])
    nearest = Rows.of(x).collect(lambda _, some: (some @ means.mT).argmax(1), classes)
    pure = count_labels(cluster, size) == 1
    guess = torch.where(pure[labels], cluster_classes(labels, known, size)[labels], nearest)
    found = renumber(torch.where(told, known, torch.where(claimed, guess, classes + labels)))[0]
    # Chance leaves small parts of any class with no known row, and those are no discoveries.
    left = count_labels(found, size)[found]
    chance = (found >= classes) & (left < rows[labels]) & (left * density < 2 * _DEVIATIONS**2)
    return partition.voted(found, chance, ~told)


def _with_more_discoveries(
    partition: Partition, told: Tensor, in_class: Tensor, more: int
) -> Partition:
    """Let up to so many branches with no ``told`` node leave the clusters that are ``in_class``.

    The largest go first. Those smaller than a usual discovery stay, since a level can cut that.
    """
    labels = partition.labels
    size = len(labels)
    told_below = partition.ranges.over_leaves(tally(partition.place, told, size + 1)).sum(0)
    branch = segments(told_below > 0)[partition.place]
    piece, pieces = renumber(labels * size + branch)
    sizes, largest = tally(piece, in_class[labels] & ~told, pieces).topk(min(more, pieces))
    discovered = (~in_class[labels]).sum() + sizes.cumsum(0)
    usual = discovered / ((~in_class).sum() + more)
    leaves = torch.isin(piece, largest[sizes >= usual.clamp_min(1)])
    return replace(partition, labels=renumber(labels.where(~leaves, size + piece))[0])


def _with_fewer_discoveries(partition: Partition, in_class: Tensor, fewer: int) -> Partition:
    """Share out up to so many of the smallest discoveries, if they don't stand clearly apart."""
    labels = partition.labels
    sizes = count_labels(labels, len(in_class))
    inside = tally(labels, partition.links.share_inside(labels), len(in_class)) / sizes
    small = sizes < _SMALL * sizes[in_class].median()
    doubtful = ~in_class & small & (inside < _CLOSED)
    order = sizes.argsort(stable=True)
    gone = order[doubtful[order]][:fewer]
    return partition.voted(labels, torch.isin(labels, gone), free=False)


def nearer_to_bounds(
    partition: Partition, known: Tensor, fewest: int, most: int | None
) -> Partition:
    """Add or drop discoveries, by what the ``known`` [N] classes tell of a class's extent."""
    told = known >= 0
    if (fewest == 1 and most is None) or not told.any():
        return partition
    count = int(partition.labels.max()) + 1
    in_class = tally(partition.labels, told, count) > 0
    if count < fewest:
        return _with_more_discoveries(partition, told, in_class, fewest - count)
    if most is not None and count > most:
        return _with_fewer_discoveries(partition, in_class, count - most)
    return partition


def find_partition(graph: Graph, known: Tensor, generator: Generator) -> Partition:
    """Cluster a graph's nodes. Each of their ``known`` [N] classes becomes one; −1 is none."""
    partition = partition_graph(graph, Links.ranked(graph.neighbours.index), generator)
    return with_classes(partition, known)
