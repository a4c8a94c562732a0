"""Finding clusters of any shape and number among rows."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Generator, Tensor

from ..._core.groups import renumber
from ..._core.team import Team
from . import choice, weights
from .graph import Graph, build_graph
from .known import agreement, cluster_classes, cut_between_classes, impose_classes
from .links import Links
from .measures import Views

# A level's agreement with the known classes, from 0 to 1, adds so many times itself to its score.
_AGREEMENT = 6.0
# A class may be discovered inside a known one's cluster, among so many times as many pieces.
_FINER = 4


@dataclass(frozen=True)
class Partition:
    """The ``labels`` [N] of a graph's nodes, and each row's ``node``.

    ``levels`` are the nested partitions that they were chosen from, from the finest. ``known`` [N]
    holds the nodes' classes, counted from 0, if any has one.
    """

    views: Views
    node: Tensor
    labels: Tensor
    levels: list[Tensor]
    known: Tensor | None

    @cached_property
    def row(self) -> Tensor:
        """One row [N] of each node."""
        rows = torch.arange(len(self.node), device=self.node.device)
        return torch.zeros_like(self.labels).scatter_reduce_(0, self.node, rows, "amax")

    def score(self, labels: Tensor) -> float:
        """Return the mean score of any partition, given for the rows; one cluster has 0."""
        labels, count = renumber(labels[self.row])
        if count == 1:
            return 0.0
        level = self.views.measure(labels).discounted()
        return float(choice.cluster_scores(level) @ level.sizes) / len(labels)


def settle(views: Views, choices: Iterable[Tensor]) -> Tensor:
    """Return the clusters of the first choice of branches that doesn't only cut up a blob."""
    for branches in choices:
        labels = choice.vote(views, choice.absorb_fragments(views, branches))
        if int(labels.max()) == 0:
            continue
        if choice.weigh(choice.structure_measures(views, labels), weights.STRUCTURE) > 0:
            return labels
    return torch.zeros_like(labels)


def with_classes(partition: Partition) -> Partition:
    """Return the partition with each known class made one cluster."""
    views, labels, known = partition.views, partition.labels, partition.known
    if known is None:
        return partition
    pieces = _FINER * (int(labels.max()) + 1)
    finer = min(partition.levels, key=lambda level: abs(int(level.max()) + 1 - pieces))
    return replace(partition, labels=impose_classes(views, labels, finer, known))


def partition_graph(graph: Graph, known: Tensor | None, generator: Generator) -> Partition:
    """Cluster a graph's nodes, which have the ``known`` [N] classes or −1."""
    if known is not None:
        told = (known >= 0).nonzero()[:, 0]
        known = known.index_copy(0, told, renumber(known[told])[0]) if len(told) else None
    links, node = (
        Links.ranked(graph.neighbours.index),
        torch.arange(len(graph), device=graph.x.device),
    )
    views = Views(graph, links if known is None else cut_between_classes(links, known), generator)
    if len(graph) == 1:
        return Partition(views, node, node, [node], known)
    steps = list(choice.tree_levels(views, generator))
    levels = [level.labels for level, _ in steps]
    bonus = [0 if known is None else _AGREEMENT * agreement(z[told], known[told]) for z in levels]
    labels = settle(views, choice.ranked_choices(steps, bonus))
    return with_classes(Partition(views, node, labels, levels, known))


def find_partition(
    x: Tensor,
    weight: Tensor,
    spherical: bool,
    generator: Generator,
    known: Tensor | None = None,
    team: Team | None = None,
) -> Partition:
    """Cluster distinct rows [n, D], of which only the directions count if ``spherical``.

    Each class in ``known`` [n], which is −1 for other rows, becomes one cluster. Near-copies have
    the class that most of them were given. A ``team`` whose ranks all have these rows shares the
    neighbour search.
    """
    graph, node = build_graph(x, weight, spherical, generator, team)
    known = None if known is None else cluster_classes(node, known, len(graph))
    return replace(partition_graph(graph, known, generator), node=node)
