"""Letting the classes that a user gave for some rows guide the clusters of all."""

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from ..._core.groups import count_labels, group_means, renumber, tally
from ..._core.indices import flatnonzero
from ...data import Rows
from .graph import Graph
from .links import Links, best_offer, sum_pairs
from .partition import Partition, partition_graph

# Rows are of no known class if they hold under this share of the known rows that they would.
_SPARSE = 0.5
# A piece of a cluster must also lack so many standard deviations' worth, or chance would do it.
_DEVIATIONS = 1.5
# A class may be discovered inside a known one's cluster, among pieces so many times smaller.
_FINER = 2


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


def find_partition(graph: Graph, known: Tensor, generator: Generator) -> Partition:
    """Cluster a graph's nodes. Each of their ``known`` [N] classes becomes one; −1 is none."""
    partition = partition_graph(graph, Links.ranked(graph.neighbours.index), generator)
    return with_classes(partition, known)
