"""Finding clusters of any shape and number among rows."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor

from ..._core.groups import renumber
from . import choice, weights
from .graph import build_graph
from .known import agreement, cut_between_classes, impose_classes
from .links import Links
from .measures import Views

# A level's agreement with the known classes, from 0 to 1, adds so many times itself to its score.
_AGREEMENT = 6.0
# A class may be discovered inside a known one's cluster, among so many times as many pieces.
_FINER = 4


@dataclass(frozen=True)
class Partition:
    """The ``labels`` [N] of a graph's nodes, and each row's ``node``.

    ``levels`` are the nested partitions that they were chosen from, from the finest.
    """

    views: Views
    node: Tensor
    labels: Tensor
    levels: list[Tensor]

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
        level = self.views.measure(labels)
        return float(choice.cluster_scores(level) @ level.sizes) / len(labels)


def _node_classes(known: Tensor | None, node: Tensor, size: int) -> Tensor | None:
    """Return each node's class, counted from 0, or −1; None if no row has one."""
    if known is None or not (known >= 0).any():
        return None
    classes = known.new_full((size + 1,), -1).scatter_reduce_(0, node, known, "amax")
    return renumber(classes)[0][:-1] - 1


def settle(views: Views, labels: Tensor) -> Tensor:
    """Return the clusters that the chosen branches come to: one, if they only cut up a blob."""
    labels = choice.vote(views, choice.absorb_fragments(views, labels))
    if (
        int(labels.max())
        and choice.weigh(choice.structure_measures(views, labels), weights.STRUCTURE) > 0
    ):
        return labels
    return torch.zeros_like(labels)


def find_partition(
    x: Tensor, weight: Tensor, spherical: bool, generator: Generator, known: Tensor | None = None
) -> Partition:
    """Cluster distinct rows [n, D], of which only the directions count if ``spherical``.

    Each class in ``known`` [n], which is −1 for other rows, becomes one cluster.
    """
    graph, node = build_graph(x, weight, spherical, generator)
    known, links = _node_classes(known, node, len(graph)), Links.ranked(graph.neighbours.index)
    views = Views(graph, links if known is None else cut_between_classes(links, known), generator)
    if len(graph) == 1:
        return Partition(views, node, node[:1], [node[:1]])
    scored = [
        (*step, choice.cluster_scores(step[0])) for step in choice.tree_levels(views, generator)
    ]
    levels = [level.labels for level, _, _ in scored]
    if known is not None:
        told = (known >= 0).nonzero()[:, 0]
        for level, _, scores in scored:
            scores.add_(agreement(level.labels[told], known[told]), alpha=_AGREEMENT)
    labels = settle(views, choice.best_branches(scored))
    if known is not None:
        pieces = _FINER * (int(labels.max()) + 1)
        finer = min((level for level, _, _ in scored), key=lambda level: abs(len(level) - pieces))
        labels = impose_classes(views, labels, finer.labels, known)
    return Partition(views, node, labels, levels)
