"""What is measured of each cluster of a partition. The measures mean the same at any N and D."""

import math
from dataclasses import dataclass, replace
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
# Only their directions are kept, as seen from a point above their centre. Its height is this over
# the number of axes that they spread along. From the centre, clusters on one ray would coincide.
_HEIGHT = 3.0
# In the tree, the rows count this much beside their smoothed forms. They keep outliers apart.
_RAW_SHARE = 0.8
# Silhouettes of sentence embeddings start at about this size, so logarithms are taken from here.
_FAINT = 0.02
# A table of so many rows is half way from small to large, for the weights that depend on that.
_LARGE_TABLE = 2000
# Weights count as so many copies at most, since their unit is the user's to choose.
_MOST_COPIES = 4.0
# Budgets for speed: silhouettes are taken on a sample of rows, which is smaller at fine levels.
_FEWEST_PROBES, _MOST_PROBES, _PROBED_PAIRS = 128, 1500, 2**19


def _leading_coordinates(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return coordinates [N, F] for centred rows, and the height to see them from."""
    z = x @ widest_axes(x, _SMOOTHED_AXES)
    # Shrink the leading axes. Otherwise one large split dominates every silhouette.
    variance = z.square().mean(0)
    z = standardised(z * (variance + variance.mean()).clamp_min(1e-30) ** -0.25)
    return z, _HEIGHT * z.square().mean(0).square().sum()


def smoothed(z: Tensor, height: Tensor, links: Links) -> Tensor:
    """Return centred rows as directions [N, F + 1], averaged along links."""
    z = normalize(torch.cat([z, height.expand(len(z), 1)], 1))
    for _ in range(min(math.ceil(_SMOOTHING * len(z) ** 0.5), _MOST_ROUNDS)):
        z = normalize(links.average(z).mul_(2).add_(z))
    return standardised(z)


@dataclass(frozen=True)
class Level:
    """A partition's ``labels`` [N], its clusters' ``sizes`` [K], and their ``measures`` by name.

    Those that are named in ``apartness`` tell how far a cluster stands apart.
    """

    labels: Tensor
    sizes: Tensor
    measures: Measures
    apartness: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.sizes)

    def discounted(self) -> "Level":
        """Return the level with less credit for being clear of only a few other rows.

        A cluster of nearly all rows is clear of some remote ones, whatever parts it has. That
        counts in full only once the others outnumber the root of its size.
        """
        others = len(self.labels) - self.sizes
        share = others / others.hypot(self.sizes.sqrt())
        apart = {name: self.measures[name] * share for name in self.apartness}
        return replace(self, measures=self.measures | apart)

    @cached_property
    def overall(self) -> Measures:
        """The measures of the whole partition, which are means over rows unless by pairs.

        ARI counts the pairs of rows in one cluster, and so cares most for the largest clusters.
        Each row is paired with itself too, or a few tight pairs would speak for many lone rows.
        """
        weights = normalize(torch.stack([self.sizes, self.sizes.square()]), 1, 1)
        means = weights @ torch.stack(list(self.measures.values()), 1)
        rows, pairs = (dict(zip(self.measures, v, strict=True)) for v in means)
        large = len(self.labels) / (len(self.labels) + _LARGE_TABLE)
        return {
            **rows,
            "silhouette by pairs": pairs["silhouette"],
            "consistency by pairs": _consistency(pairs["silhouette"], pairs["squared silhouette"]),
            "angular silhouette by pairs": pairs["angular silhouette"],
            "angular silhouette per dimension by pairs": pairs["angular silhouette per dimension"],
            "share if large": large * rows["share"],
        }


def _consistency(mean: Tensor, mean_square: Tensor) -> Tensor:
    """Return 1 if all rows have the same positive silhouette, however small, and 0 for noise."""
    return mean * (mean_square + 1e-12).rsqrt()


class Clusters(NamedTuple):
    """The same groups of nodes, as they are and smoothed."""

    raw: Groups
    smooth: Groups

    def pooled(self, labels: Tensor, count: int) -> "Clusters":
        return Clusters(*(view.pooled(labels, count) for view in self))

    def joint(self) -> Groups:
        """Return the groups in the one space that trees are grown in."""
        mean = torch.cat([_RAW_SHARE * self.raw.mean, self.smooth.mean], 1)
        return Groups(mean, _RAW_SHARE**2 * self.raw.spread + self.smooth.spread, self.raw.size)


class Views:
    """A graph's ``nodes``, as they are and smoothed along ``links``. It measures partitions."""

    def __init__(self, graph: Graph, links: Links, generator: Generator) -> None:
        self.graph, self.links = graph, links
        z, height = _leading_coordinates(graph.x)
        self.nodes = Clusters(Groups.single(graph.x), Groups.single(smoothed(z, height, links)))
        self._lift = height.square() + 1e-12
        order = torch.randperm(len(graph), generator=generator, device=graph.x.device)
        self._probes = order[:_MOST_PROBES]
        probed = (view.mean[self._probes] for view in self.nodes)
        self._probed = [(x, x.square().sum(1, keepdim=True)) for x in probed]
        self.inverse_dimension = inverse_dimension(graph.neighbours)
        copies = graph.members * (graph.weight / graph.members).clamp(1, _MOST_COPIES)
        nearest = graph.neighbours.distance[:, 0]
        # Two random rows are a squared distance of 2 apart.
        remote = (nearest / 2).clamp_max(1).square()
        repeated = (1 - 1 / copies) * remote * (1 - graph.common).square()
        frequent = copies / (copies + len(graph))
        wide = graph.radius * graph.members.log()
        self._by_node = torch.stack([nearest, remote, repeated, frequent, wide]).float()

    def pooled(self, labels: Tensor) -> Clusters:
        """Return the clusters of labels that count from 0 with no gaps."""
        return self.nodes.pooled(labels, int(labels.max()) + 1)

    def _silhouettes(self, own: Tensor, clusters: Clusters) -> Tensor:
        """Return silhouettes [3, P] of the first probes, which lie in the clusters ``own``.

        They are by distance, by angle from above the table's centre, and on the smoothed rows.
        """
        sizes, own, found = clusters.raw.size, own[:, None], []
        size = sizes[own]
        # A row's distance to itself is left out of its cluster's mean.
        unbiased = size / (size - 1).clamp_min(1)
        itself = torch.arange(len(sizes), device=own.device) == own
        # Only by distance are a few rows a rival to a large cluster. Otherwise setting them apart
        # would cost all of its rows more than they could gain.
        no_rival = (sizes < size.sqrt().minimum(sizes.topk(2).values[1])).logical_or_(itself)

        def sides(distance: Tensor, excluded: Tensor) -> list[Tensor]:
            inner = distance.gather(1, own)
            return [inner, distance.masked_fill_(excluded, math.inf).amin(1, keepdim=True)]

        for probes, view in zip(self._probed, clusters, strict=True):
            x, square = (part[: len(own)] for part in probes)
            mean_square = torch.linalg.vector_norm(view.mean, dim=1).square_().add_(view.spread)
            products = x @ view.mean.mT
            distance = torch.add(mean_square, products, alpha=-2).add_(square)
            found += sides(distance, itself if view is clusters.raw else no_rival)
            if view is clusters.raw:
                # A cluster's rows are taken to be of one length, so that its mean is enough.
                products.add_(self._lift).mul_(mean_square.add_(self._lift).rsqrt_())
                found += sides(1 - products.mul_((square + self._lift).rsqrt_()), no_rival)
        inner, outer = torch.stack(found).clamp_min_(1e-9).view(3, 2, -1).unbind(1)
        inner = inner * unbiased[:, 0]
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
        raw, angular, smooth, square = means * several
        # Any two or three neighbours seem a cluster, the more so once they have been averaged.
        trust = 1 - 1 / sizes
        smooth = smooth * trust
        consistency = (_consistency(raw, square) * trust).clamp_min(0)

        means = (
            raw.new_zeros(len(self._by_node), count).index_add_(1, labels, self._by_node) / sizes
        )
        remote, repeated, frequent, wide = means[1:] * ~several
        evenness = (means[0] / clusters.raw.inner().clamp_min(1e-9)).clamp_max(1).square()
        apartness = {
            "silhouette": raw,
            "log silhouette": (raw.clamp_min(0) / _FAINT).log1p(),
            "squared silhouette": square,
            "angular silhouette": angular,
            "smoothed silhouette": smooth,
            "even silhouette": evenness * raw,
            "even consistency": evenness.square() * consistency,
            "clarity": -(1 + _FAINT - consistency.square()).log(),
            "silhouette per dimension": raw * self.inverse_dimension,
            "angular silhouette per dimension": angular * self.inverse_dimension,
            "smoothed silhouette per dimension": smooth * self.inverse_dimension,
        }
        others = {
            "share": share,
            "log share per dimension": share.log() * self.inverse_dimension,
            "smallness": sizes.rsqrt(),
            "lone": 1 - several.float(),
            "lone and remote": remote,
            "lone among clear clusters": remote * ordinary[0].clamp_min(0),
            "lone and repeated": repeated,
            "lone and frequent": frequent,
            "lone and wide": wide,
        }
        return Level(labels, sizes, apartness | others, tuple(apartness))
