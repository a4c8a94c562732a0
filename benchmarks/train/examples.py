"""From a task to the network's examples: some joins of its tree, and the truth about each."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchmix._core.groups import count_labels, renumber, tally
from torchmix._inference.graph.graph import build_graph
from torchmix._inference.graph.known import cluster_classes
from torchmix._inference.graph.links import Links
from torchmix._inference.graph.partition import grow
from torchmix._inference.graph.tree import Branches

JOINS = 150  # About so many are drawn from a tree, at most.
# A branch is a fragment if its rows find under this share of their classes in it.
FRAGMENT = 0.25


@dataclass
class Examples:
    """S joins with their ``measures`` [S, F], each of which ``stands`` [S] for so many.

    The share ``pairs`` [S] of a table's pairs meet there, and the share ``same`` [S] of those are
    of one class. ``rows`` [S] goes with the size of the smaller side. ``fragment`` [S, 2] tells
    whether that side, and the other, is one.
    """

    measures: Tensor
    stands: Tensor
    pairs: Tensor
    same: Tensor
    rows: Tensor
    fragment: Tensor

    def __len__(self):
        return len(self.same)

    def __getitem__(self, index):
        return Examples(*(getattr(self, field.name)[index] for field in fields(self)))

    @staticmethod
    def joined(parts):
        columns = ([getattr(part, field.name) for part in parts] for field in fields(Examples))
        return Examples(*map(torch.cat, columns))


def _graph(task, generator):
    """Return a task's graph, and the node of each row."""
    x = torch.as_tensor(task.x, dtype=torch.float32)
    spherical = task.metric == "cosine"
    distinct, row = x.unique(dim=0, return_inverse=True)
    weight = tally(row, torch.as_tensor(task.weight).double().expand(len(x)), len(distinct))
    order = torch.randperm(len(distinct), generator=generator)
    x = normalize(distinct[order]) if spherical else distinct[order]
    graph = build_graph(x, weight[order], spherical, generator)
    return graph, graph.node[order.argsort()[row]]


def examples_of(task, generator):
    """Return a task's examples, or None if it has no two nodes with a class."""
    graph, node = _graph(task, generator)
    classes = cluster_classes(node, torch.as_tensor(task.y).long(), len(graph))
    if (classes >= 0).sum() < 2:
        return None
    place, ranges, measures = grow(graph, Links.ranked(graph.neighbours.index), generator)
    branches = Branches(ranges.rank, ranges.rank)
    order = place.argsort()
    weight = count_labels(node, len(graph)).sqrt() * (classes >= 0)
    classes = renumber(classes)[0]
    sides = ranges.over_leaves(weight[order])
    pairs = sides.prod(0)
    same = branches.pairs_together(place, classes, weight) / pairs.clamp_min(1e-9)

    scaled = weight / tally(classes, weight, len(graph))[classes].clamp_min(1e-9).sqrt()
    found = 2 * ranges.over_joins(branches.pairs_together(place, classes, scaled))
    found += ranges.over_leaves(scaled[order].square())
    fragment = found <= FRAGMENT * sides
    left, right = ranges.edges.diff(dim=0)
    fragment = fragment.where(left <= right, fragment.flip(0))

    rows = normalize(sides.amin(0), 1, 0)
    pairs = normalize(pairs, 1, 0)
    chance = (JOINS * normalize(normalize(pairs.sqrt(), 1, 0) + rows, 1, 0)).clamp_max(1)
    # Few joins are the borders of a small cluster, and none of those should be missed.
    small = (same < 0.5) & (pairs > 0)
    chance = chance.maximum(small * (JOINS / 3 / small.sum().clamp_min(1)).clamp_max(1))
    drawn = torch.rand(len(chance), generator=generator) < chance
    columns = (1 / chance, pairs, same.clamp(0, 1), rows, fragment.mT)
    return Examples(measures, *(column.float() for column in columns))[drawn]
