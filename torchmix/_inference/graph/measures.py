"""What is measured of each cluster of a partition. The measures mean the same at any N and D."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from .dominant_axes import widest_axes
from .graph import Graph, inverse_dimension, standardised
from .linkage import Groups
from .links import Links

Measures = dict[str, Tensor]

# Rows are smoothed on so many principal axes. Later axes hold mostly noise.
_SMOOTHED_AXES = 32
# They are averaged with their neighbours so many times √N, which draws a curved cluster together.
# More rows make a cluster more links wide. The cap is a budget for speed.
_SMOOTHING, _MOST_ROUNDS = 0.25, 32
# Only their directions are kept, after this constant coordinate is added. Without it, clusters on
# one ray from the centre would coincide.
_HEIGHT = 0.15
# In the tree, the rows count this much beside their smoothed forms. They keep outliers apart.
_RAW_SHARE = 0.7
# Silhouettes of sentence embeddings start at about this size, so logarithms are taken from here.
_FAINT = 0.02
# A table of so many rows is half way from small to large, for the weights that depend on that.
_LARGE_TABLE = 2000
# Weights count as so many copies at most, since their unit is the user's to choose.
_MOST_COPIES = 4.0
# Budgets for speed: silhouettes are taken on a sample of rows, which is smaller at fine levels.
_FEWEST_PROBES, _MOST_PROBES, _PROBED_PAIRS = 128, 1500, 2**21


def smoothed(x: Tensor, links: Links) -> Tensor:
    """Return directions [N, F] for centred rows, averaged with those of their neighbours."""
    z = x @ widest_axes(x, _SMOOTHED_AXES)
    # Shrink the leading axes. Otherwise one large split dominates every silhouette.
    variance = z.square().mean(0)
    z = standardised(z * (variance + variance.mean()).clamp_min(1e-30) ** -0.25)
    z = normalize(torch.nn.functional.pad(z, (0, 1), value=_HEIGHT))
    for _ in range(min(math.ceil(_SMOOTHING * len(x) ** 0.5), _MOST_ROUNDS)):
        z = normalize(links.average(z).mul_(2).add_(z))
    return standardised(z)


@dataclass(frozen=True)
class Level:
    """A partition's ``labels`` [N], its clusters' ``sizes`` [K], and their ``measures`` by name."""

    labels: Tensor
    sizes: Tensor
    measures: Measures

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def overall(self) -> Measures:
        """The measures of the whole partition, which are means over rows unless by pairs.

        ARI counts the pairs of rows in one cluster, and so cares most for the largest clusters.
        """
        weights = normalize(torch.stack([self.sizes, self.sizes * (self.sizes - 1)]), 1, 1)
        means = weights @ torch.stack(list(self.measures.values()), 1)
        rows, pairs = (dict(zip(self.measures, v, strict=True)) for v in means)
        large = len(self.labels) / (len(self.labels) + _LARGE_TABLE)
        return {
            **rows,
            "log smoothed silhouette": _log_size(rows["smoothed silhouette"]),
            "silhouette by pairs": pairs["silhouette"],
            "consistency by pairs": _consistency(pairs["silhouette"], pairs["squared silhouette"]),
            "isolation by pairs": pairs["isolation"],
            "log share per dimension by pairs": pairs["log share per dimension"],
            "smoothed silhouette if large": large * rows["smoothed silhouette"],
            "share if large": large * rows["share"].sqrt(),
            "smallness if large": large * rows["smallness"],
        }


def _consistency(mean: Tensor, mean_square: Tensor) -> Tensor:
    """Return 1 if all rows have the same positive silhouette, however small, and 0 for noise."""
    return mean * (mean_square + 1e-12).rsqrt()


def _log_size(silhouette: Tensor) -> Tensor:
    return (silhouette.clamp_min(0) / _FAINT).log1p()


def _log_nearness(share: Tensor) -> Tensor:
    """Return what grows as a share nears 1, to about 4."""
    return -(1 + _FAINT - share).log()


class Clusters(NamedTuple):
    """The same groups of nodes, as they are and smoothed."""

    raw: Groups
    smooth: Groups

    def pooled(self, labels: Tensor, count: int) -> "Clusters":
        return Clusters(self.raw.pooled(labels, count), self.smooth.pooled(labels, count))

    def joint(self) -> Groups:
        """Return the groups in the one space that trees are grown in."""
        mean = torch.cat([_RAW_SHARE * self.raw.mean, self.smooth.mean], 1)
        return Groups(mean, _RAW_SHARE**2 * self.raw.spread + self.smooth.spread, self.raw.size)


class Views:
    """A graph's ``nodes``, as they are and smoothed along ``links``. It measures partitions."""

    def __init__(self, graph: Graph, links: Links, generator: Generator) -> None:
        self.graph, self.links = graph, links
        self.nodes = Clusters(Groups.single(graph.x), Groups.single(smoothed(graph.x, links)))
        order = torch.randperm(len(graph), generator=generator, device=graph.x.device)
        self._probes = order[:_MOST_PROBES]
        self._probed = [view.mean[self._probes] for view in self.nodes]
        self.inverse_dimension = inverse_dimension(graph.neighbours)
        copies = graph.members * (graph.weight / graph.members).clamp(1, _MOST_COPIES)
        nearest = graph.neighbours.distance[:, 0]
        # Two random rows are a squared distance of 2 apart.
        remote = (nearest / 2).clamp_max(1).square()
        repeated = (1 - 1 / copies) * remote * (1 - graph.common).square()
        frequent = copies / (copies + len(graph))
        self._by_node = torch.stack([nearest, remote, repeated.float(), frequent.float()])

    def pooled(self, labels: Tensor) -> Clusters:
        """Return the clusters of labels that count from 0 with no gaps."""
        return self.nodes.pooled(labels, int(labels.max()) + 1)

    def _silhouettes(self, own: Tensor, clusters: Clusters) -> Tensor:
        """Return both silhouettes [2, P] of the first probes, which lie in the clusters ``own``."""
        sizes, found = clusters.raw.size, []
        size = sizes[own, None]
        for probes, view in zip(self._probed, clusters, strict=True):
            x = probes[: len(own)]
            offset = torch.linalg.vector_norm(view.mean, dim=1).square_().add_(view.spread)
            distance = torch.addmm(offset, x, view.mean.mT, alpha=-2)
            inner = distance.gather(1, own[:, None])
            if view is clusters.smooth:
                # Smoothing puts outliers inside large clusters, so they are no rivals to those.
                least = size.sqrt().minimum(sizes.topk(2).values[1])
                distance.masked_fill_(sizes < least, math.inf)
            outer = distance.scatter_(1, own[:, None], math.inf).amin(1, keepdim=True)
            found.append(torch.cat([inner, outer], 1) + x.square().sum(1, keepdim=True))
        inner, outer = torch.stack(found).clamp_min(1e-9).unbind(2)
        inner = inner * (size / (size - 1).clamp_min(1))[:, 0]
        return (outer - inner) / outer.maximum(inner) * (size[:, 0] > 1)

    def measure(self, labels: Tensor, clusters: Clusters | None = None) -> Level:
        """Measure a partition into two or more clusters; weights.py says what each measure is."""
        clusters = clusters or self.pooled(labels)
        sizes, count = clusters.raw.size, len(clusters.raw)
        several, share = sizes > 1, sizes / len(labels)
        own = labels[self._probes[: max(_PROBED_PAIRS // count, _FEWEST_PROBES)]]
        values = self._silhouettes(own, clusters)
        values = torch.cat([values, values[:1].square(), torch.ones_like(values[:1])])
        totals = values.new_zeros(len(values), count).index_add_(1, own, values)
        # The rows of a cluster that weren't probed count as one ordinary row between them.
        unseen = 1 - totals[-1] / sizes
        ordinary = values[:-1].sum(1, keepdim=True) / (several[own].sum() + 1)
        means = totals[:-1].addcmul(unseen, ordinary) / (totals[-1] + unseen)
        raw, smooth, square = means * several
        consistency = (_consistency(raw, square) * (1 - 1 / sizes)).clamp_min(0)

        by_node = torch.cat([self.links.held(labels)[None], self._by_node])
        means = by_node.new_zeros(len(by_node), count).index_add_(1, labels, by_node) / sizes
        remote, repeated, frequent = means[2:] * ~several
        evenness = (means[1] / clusters.raw.inner().clamp_min(1e-9)).clamp_max(1).square()
        measures = {
            "silhouette": raw,
            "log silhouette": _log_size(raw),
            "squared silhouette": square,
            "smoothed silhouette": smooth,
            "even silhouette": evenness * raw,
            "even consistency": evenness.square() * consistency,
            "clarity": _log_nearness(consistency.square()),
            "isolation": _log_nearness(means[0]),
            "share": share,
            "log share per dimension": share.log() * self.inverse_dimension,
            "smallness": sizes.rsqrt(),
            "lone": 1 - several.float(),
            "lone and remote": remote,
            "lone among clear clusters": remote * ordinary[0].clamp_min(0),
            "lone and repeated": repeated,
            "lone and frequent": frequent,
        }
        return Level(labels, sizes, measures)
