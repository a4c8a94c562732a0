"""Letting the classes that a user gave for some rows guide the clusters of all."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._core.groups import count_labels, group_means, renumber, tally
from ...data import Rows
from .choice import absorb_fragments, vote
from .links import Links, best_offer, sum_pairs
from .measures import Views

# Rows are of no known class if they hold under this share of the known rows that they would.
_SPARSE = 0.5
# A piece of a cluster must also lack so many standard deviations' worth, or chance would do it.
_DEVIATIONS = 1.5


def commonest(groups: Tensor, classes: Tensor, votes: Tensor, count: int) -> Tensor:
    """Return the class with most votes in each of so many groups. Entries of −1 have no say."""
    told = ((groups >= 0) & (classes >= 0)).nonzero()[:, 0]
    kinds, kind = classes[told].unique(return_inverse=True)
    group, kind, votes = sum_pairs(groups[told], kind, votes[told].double(), max(len(kinds), 1))
    none = groups.new_full((count,), -1)
    return best_offer(none, votes.new_zeros(count), group, kinds[kind], votes)


def cluster_classes(labels: Tensor, known: Tensor, count: int) -> Tensor:
    """Return the class that most of each cluster's known rows have, or −1."""
    return commonest(labels, known, torch.ones_like(known), count)


def cut_between_classes(links: Links, known: Tensor) -> Links:
    """Return the links without those between nodes of two known classes."""
    theirs, own = known[links.index], known[:, None]
    weight = links.weight * ((theirs == own) | (theirs.minimum(own) < 0))
    return Links(links.index, normalize(weight, 1))


def agreement(labels: Tensor, known: Tensor) -> Tensor:
    """Return the F-score of the pairs of known nodes that share a cluster, or a class."""
    both = sum_pairs(labels, known, torch.ones_like(known), int(known.max()) + 1)[2]
    sizes = both, *(v.unique(return_counts=True)[1] for v in (labels, known))
    pairs = [(n * (n - 1)).sum() for n in sizes]
    return 2 * pairs[0] / (pairs[1] + pairs[2]).clamp_min(1)


def impose_classes(views: Views, labels: Tensor, finer: Tensor, known: Tensor) -> Tensor:
    """Return clusters in which each class, counted from 0, is one; the rest are discoveries.

    ``finer`` is a partition whose pieces may turn out to be of no known class.
    """
    size, told, classes = len(labels), known >= 0, int(known.max()) + 1
    piece = renumber(labels * size + finer)[0]
    held, rows = tally(labels, told, size), count_labels(labels, size).clamp_min(1)
    # The share of known rows among the others in a known row's cluster.
    density = (held * (held - 1) / rows).sum() / held.sum()
    cluster, kind, count = sum_pairs(labels[told], known[told], torch.ones_like(held)[told], size)
    most = count == count.new_zeros(classes).scatter_reduce_(0, kind, count, "amax")[kind]
    home = tally(cluster, most, size) > 0
    claimed = (home | (held > _SPARSE * density * rows))[labels]
    expected = count_labels(piece, size)[piece] * (held / rows)[labels]
    found = tally(piece, told, size)[piece]
    claimed &= (found > _SPARSE * expected) | (expected - found < _DEVIATIONS * expected.sqrt())

    x = views.nodes.joint().mean
    means = normalize(group_means(x[told], known[told], classes)[0])
    nearest = Rows.of(x).collect(lambda _, some: (some @ means.mT).argmax(1), classes)
    pure = count_labels(cluster, size) == 1
    guess = torch.where(pure[labels], cluster_classes(labels, known, size)[labels], nearest)
    labels = renumber(torch.where(told, known, torch.where(claimed, guess, classes + labels)))[0]
    # Chance leaves parts of any class with no known row, and those are no discoveries.
    return vote(views, absorb_fragments(views, vote(views, labels, ~told), classes), ~told)
