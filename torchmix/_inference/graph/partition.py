"""Finding clusters of any shape and number among rows, from their neighbour graph."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor

from ..._core.groups import renumber
from .choice import Judge
from .evidence import is_cut_real, merge_alike
from .graph import Graph, build_graph
from .known import agreement, impose_classes, link_classes, unlinked
from .ladder import Level, ladder
from .strangers import part_strangers

# Weights count as so many copies at most, since their unit is the user's to choose.
_MOST_COPIES = 4.0
# Rows whose mean cosine is under this have nothing in common.
_UNRELATED = 0.15
# The weight, in a level's score, of its agreement with the known classes.
_AGREEMENT = 0.15
# A class may be discovered inside a known one's cluster, among the pieces so many levels finer.
_FINER = 4
# A level's score is noisy, so the two beside it have this much say.
_BESIDE = 0.4


@dataclass(frozen=True)
class Partition:
    """The ``labels`` [N] of a graph's nodes, and each row's ``node``.

    ``levels`` are the other partitions that were considered, from the finest, with ``scores``.
    ``grain`` is the chosen resolution over N, which means the same in a part of the graph.
    """

    judge: Judge
    node: Tensor
    labels: Tensor
    levels: list[Level]
    scores: list[float]
    grain: float

    @cached_property
    def row(self) -> Tensor:
        """One row [N] of each node."""
        rows = torch.arange(len(self.node), device=self.node.device)
        return torch.zeros_like(self.labels).scatter_reduce_(0, self.node, rows, "amax")

    def score(self, labels: Tensor) -> float:
        """Return the score of another partition, given for the rows."""
        return float(self.judge.score(labels[self.row]))


def _copies_are_clusters(graph: Graph, x: Tensor, structured: bool) -> bool:
    """Return whether each node, with its copies, is a cluster and not just a row."""
    copies = float((graph.members * (graph.weight / graph.members).clamp(1, _MOST_COPIES)).median())
    if structured or copies < 2:
        return copies >= len(graph)
    common = float(torch.nn.functional.normalize(x).mean(0).square().sum()) - 1 / len(graph)
    return copies**2 >= len(graph) or common < _UNRELATED


def _node_classes(known: Tensor | None, node: Tensor, size: int) -> Tensor | None:
    """Return each node's class, counted from 0, or −1; None if no row has one."""
    if known is None or not (known >= 0).any():
        return None
    classes = known.new_full((size + 1,), -1).scatter_reduce_(0, node, known, "amax")
    return renumber(classes)[0][:-1] - 1


def find_partition(
    x: Tensor,
    weight: Tensor,
    dim: int,
    generator: Generator,
    known: Tensor | None = None,
    grain: float = math.inf,
) -> Partition:
    """Cluster distinct rows [n, D], which lie on a surface of ``dim`` dimensions.

    Each class in ``known`` [n], which is −1 for other rows, becomes one cluster. No level is
    chosen that is finer than ``grain``.
    """
    graph, node = build_graph(x, weight, dim, generator)
    known = _node_classes(known, node, len(graph))
    links = graph.links if known is None else link_classes(graph.links, known, generator)
    judge, levels = Judge(graph, links, generator), ladder(links, generator)
    scores = torch.stack([judge.score(level.labels) for level in levels])
    if known is not None:
        scores = scores + _AGREEMENT * torch.stack(
            [agreement(level.labels, known) for level in levels]
        )
    padded = torch.cat([scores[:1], scores, scores[-1:]])
    first = sum(level.resolution / len(graph) > grain for level in levels[:-1])
    best = first + int(scores.lerp((padded[:-2] + padded[2:]) / 2, _BESIDE)[first:].argmax())
    labels = judge.choose(levels, best)
    if known is not None:
        labels = unlinked(graph.links, labels)
    labels = merge_alike(graph, part_strangers(graph, labels))
    structured = is_cut_real(graph, labels)
    if _copies_are_clusters(graph, x, structured):
        labels = torch.arange(len(graph), device=x.device)
    elif not structured:
        labels = torch.zeros_like(labels)
    if known is not None:
        labels = impose_classes(judge, labels, levels[max(best - _FINER, 0)].labels, known)
    return Partition(
        judge, node, labels, levels, scores.tolist(), levels[best].resolution / len(graph)
    )
