"""Letting the classes that a user gave for some rows guide the clusters of all."""

import torch
from torch import Generator, Tensor

from ..._core.groups import count_labels, group_means, majority, renumber, tally
from ...data import Rows
from .choice import Judge
from .evidence import merge_alike
from .links import Links, connected, sum_pairs

# A known row is linked to so many others of its class on either side, with this weight.
_CLASSMATES, _CLASS_LINK = 2, 1.0
# Rows belong to no known class if they hold under this share of the known rows that they would.
_SPARSE = 0.5
# For a piece of a cluster, they must also be too few by so many deviations.
_DEVIATIONS = 1.5
# A cluster is all of one class if this share of its known rows are.
_PURE = 0.85
_TIDY = 2


def link_classes(links: Links, known: Tensor, generator: Generator) -> Links:
    """Link nodes of one class, and all but cut the links between classes; −1 is no class."""
    first, second = links.ends(known)
    weight = links.weight.where((first == second) | (first < 0) | (second < 0), 1e-6)
    told = (known >= 0).nonzero()[:, 0]
    told = told[torch.randperm(len(told), generator=generator, device=told.device)]
    told = told[known[told].argsort(stable=True)]
    mates = torch.cat([told.roll(step + 1) for step in range(_CLASSMATES)])
    told = told.repeat(_CLASSMATES)
    alike = (known[told] == known[mates]) & (told != mates)
    return Links.joining(
        torch.cat([links.source, told[alike]]),
        torch.cat([links.target, mates[alike]]),
        torch.cat([weight / 2, _CLASS_LINK * alike[alike]]),
        len(links),
    )


def unlinked(links: Links, labels: Tensor) -> Tensor:
    """Part the clusters that only their class holds together, so that each can be judged alone."""
    inner = torch.eq(*links.ends(labels)).nonzero()[:, 0]
    return renumber(connected(links.source[inner], links.target[inner], len(links)))[0]


def agreement(labels: Tensor, known: Tensor) -> Tensor:
    """Return the F-score of the pairs of known nodes that share a cluster, or a class."""
    told = (known >= 0).nonzero()[:, 0]
    labels, known, size = labels[told], known[told], len(known)
    both = sum_pairs(labels, known, torch.ones_like(told), size)[2]
    pairs = [
        (n * (n - 1)).sum() for n in (both, count_labels(labels, size), count_labels(known, size))
    ]
    return 2 * pairs[0] / (pairs[1] + pairs[2]).clamp_min(1)


def impose_classes(judge: Judge, labels: Tensor, finer: Tensor, known: Tensor) -> Tensor:
    """Return clusters in which each class, counted from 0, is one; the rest are discoveries.

    ``finer`` is a partition whose pieces may turn out to be of no known class.
    """
    size, told, classes = len(labels), known >= 0, int(known.max()) + 1
    piece = renumber(labels * size + finer)[0]
    held, rows = tally(labels, told, size), count_labels(labels, size).clamp_min(1)
    density = (held * (held - 1) / rows).sum() / held.sum()
    cluster, kind, count = sum_pairs(labels[told], known[told], torch.ones_like(held)[told], size)
    purest = torch.zeros_like(held).scatter_reduce_(0, cluster, count, "amax")
    of_class = count / tally(kind, count, classes)[kind]
    home = torch.zeros_like(held).scatter_reduce_(0, cluster, of_class, "amax") > 1 / 3
    claimed = (home | (held > _SPARSE * density * rows))[labels]
    expected = count_labels(piece, size)[piece] * (held / rows)[labels]
    found = tally(piece, told, size)[piece]
    claimed &= (found > _SPARSE * expected) | (expected - found < _DEVIATIONS * expected.sqrt())

    means = torch.nn.functional.normalize(
        group_means(judge.denoised[told], known[told], classes)[0]
    )
    nearest = Rows.of(judge.denoised).collect(lambda _, z: (z @ means.mT).argmax(1), classes)
    usual = torch.zeros_like(labels)
    commonest = majority(labels[told], known[told])
    usual[: len(commonest)] = commonest
    guess = torch.where((purest >= _PURE * held)[labels], usual[labels], nearest)
    labels = torch.where(told, known, torch.where(claimed, guess, classes + labels))
    # Chance leaves parts of any class with no known row. Those are no discoveries.
    merged = merge_alike(judge.graph, unlinked(judge.graph.links, labels))
    labels = labels.where(labels < classes, majority(merged, labels)[merged])
    for _ in range(_TIDY):
        labels = judge.tidy(labels, ~told)
    return labels
