"""Choosing among the ladder's levels, by how well their clusters stand apart."""

import math
from functools import cached_property

import torch
from torch import Generator, Tensor

from ..._core.draws import normal_like
from ..._core.groups import count_labels, group_means, majority, paired_dot, renumber, tally
from ...data import Rows
from .graph import Graph, quiet_scales
from .ladder import Level, move_nodes
from .links import Links, best_offer

# Averaging goes on until each row stands for so many, at 300 rows; that grows with N to a power.
_REACHED, _GROWTH, _MOST_ROUNDS = 26.0, 0.47, 16
# Few rows have small clusters, so it never passes this share of them.
_MOST_REACHED = 1 / 20
_SCORE_AXES, _TRACERS = 32, 16
# Beside its silhouette, a row scores for the share of its links that stay in its cluster, and
# pays for that cluster's share of all rows.
_HELD, _SHARE = 0.15, 0.1
# In few dimensions even a blob's pieces stand apart, so a row also pays for naming its cluster.
_NAMING = 0.6
# In a vote, the weight of the cosine to a cluster's mean, for each share of links that leave.
_MEAN_VOTE, _VOTES, _ROW_SWEEPS = 12.0, 3, 2
# Parts of the data may take a level one step finer or coarser than the best, or two steps finer
# among so few rows. Its mean score then counts this many times as much as the part's own.
_FEW_ROWS, _CONFORMITY = 1000, 2.5
# Clusters of n rows in all join only for a gain of this many times √n, which chance could give.
_DOUBT = 0.6
_SCREENED_ROWS, _SCORED_PAIRS = 2000, 2**26


def smooth(links: Links, z: Tensor, rounds: int) -> Tensor:
    """Return the directions of rows [N, F], after averaging them with their neighbours'."""
    z = torch.nn.functional.normalize(z)
    for _ in range(rounds):
        z = torch.nn.functional.normalize(links.average(z).mul_(2).add_(z))
    return z


class Judge:
    """Scores and tidies partitions of one graph, on its rows averaged with their neighbours.

    Averaging draws a cluster of any shape towards a point, so that its mean can stand for it.
    """

    def __init__(self, graph: Graph, links: Links, generator: Generator) -> None:
        self.graph, self.links, self.generator = graph, links, generator
        self.growth = (len(graph) / 300) ** _GROWTH

    def _lifted(self, z: Tensor) -> Tensor:
        # A constant coordinate keeps the distance from the centre, which matters in low dimension.
        height = 0.15 * torch.linalg.vector_norm(z) / len(z) ** 0.5
        return torch.cat([z, height.expand(len(z), 1)], 1)

    @cached_property
    def averaged(self) -> Tensor:
        """The rows [N, F] on which partitions are scored."""
        z = self.graph.coordinates[:, :_SCORE_AXES]
        # Beside one great divide, all others would look slight.
        z = z * quiet_scales(z.square().mean(0))
        z = smooth(self.links, self._lifted(z), 0)
        # Noise that is averaged over m rows keeps 1/m of its variance, which tells when to stop.
        # Rows with near twins, as from overlapping windows, take longer than others.
        noise, left = normal_like(z[:, :1].expand(-1, _TRACERS), self.generator), 1.0
        wanted = 1 / max(min(_REACHED * self.growth, _MOST_REACHED * len(z)), 1.01)
        for _ in range(_MOST_ROUNDS):
            noise = self.links.average(noise).mul_(2).add_(noise).div_(3)
            before, left = left, float(noise.square().mean(1).median())
            after = smooth(self.links, z, 1)
            if left < wanted:
                part = math.log(before / wanted) / math.log(before / left)
                return torch.nn.functional.normalize(z.lerp(after, max(part, 0.0)))
            z = after
        return z

    @cached_property
    def denoised(self) -> Tensor:
        """The rows [N, F], averaged less, whose clusters' means take part in votes."""
        return smooth(self.links, self._lifted(self.graph.coordinates), min(round(self.growth), 4))

    def scores(self, labels: Tensor, step: int = 1) -> Tensor:
        """Return every ``step``-th row's silhouette, plus a bonus for links in its cluster."""
        count = int(labels.max()) + 1
        means, sizes = group_means(self.averaged, labels, count)
        some = labels[::step]

        def silhouette(part: slice, z: Tensor) -> Tensor:
            own, cosine = some[part, None], z @ means.mT
            size = sizes[own]
            inner = (1 - cosine.gather(1, own)) * size / (size - 1).clamp_min(1)
            outer = 1 - cosine.scatter_(1, own, -1.0).amax(1, keepdim=True)
            return ((outer - inner) / outer.maximum(inner).clamp_min(1e-6) * (size > 1))[:, 0]

        held = (self.links.held(labels) / self.links.degree)[::step]
        share = sizes[some] / len(labels)
        apart = Rows.of(self.averaged[::step]).collect(silhouette, count) * (count > 1)
        # Few rows have clusters too small to hold their links.
        held = held * min(len(labels) / _FEW_ROWS, 1)
        return apart + _HELD * held - _SHARE * share + _NAMING / self.graph.dim * share.log()

    def score(self, labels: Tensor) -> Tensor:
        """Return the mean of :meth:`scores` over enough of the rows."""
        return self.scores(labels, math.ceil(len(labels) / _SCREENED_ROWS)).mean()

    def tidy(self, labels: Tensor, free: Tensor | None = None) -> Tensor:
        """Move ``free`` rows to the cluster with most of their links and the nearest mean."""
        links, z, count = self.links, self.denoised, int(labels.max()) + 1
        free = torch.ones_like(labels, dtype=torch.bool) if free is None else free
        for _ in range(_VOTES):
            means = torch.nn.functional.normalize(group_means(z, labels, count)[0])
            held, node, cluster, pull = links.pulls(labels, free)
            held = held / links.degree
            # The more often links stray, the less they are to be trusted.
            means *= _MEAN_VOTE * (1 - held.mean())
            near = Rows.of(node).collect(
                lambda part, row: paired_dot(z.index_select(0, row), means, cluster[part]),
                z.shape[1],
            )
            staying = held + paired_dot(z, means, labels)
            labels = best_offer(labels, staying, node, cluster, pull / links.degree[node] + near)
        return renumber(labels)[0]

    def _polished(self, level: Level) -> Tensor:
        """Return a level in which single rows have moved, as they don't on the ladder."""
        moved = move_nodes(self.links, level.labels, level.resolution, _ROW_SWEEPS, self.generator)
        return self.tidy(moved)

    def choose(self, levels: list[Level], best: int) -> Tensor:
        """Return a partition whose every part comes from the level near ``best`` that suits it."""
        size = len(self.graph)
        near = levels[max(best - 1 - (size < _FEW_ROWS), 0) : best + 2]
        if size * near[0].count > _SCORED_PAIRS:
            return self._polished(levels[best])
        labels, worth = near[0].labels, None
        for level in map(self._polished, near):
            value = self.scores(level)
            value = value + _CONFORMITY * value.mean()
            if worth is None:
                labels, worth = level, value
                continue
            parent = majority(labels, level)[labels]
            doubt = _DOUBT * count_labels(parent, size).sqrt()
            joins = (tally(parent, value - worth, size) > doubt)[parent]
            labels = renumber(torch.where(joins, parent + size, labels))[0]
            worth = torch.where(joins, value, worth)
        return self.tidy(labels)
