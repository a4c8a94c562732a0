"""Choosing clusters from the tree: a level for each branch, then which of them stand."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from ..._core.groups import count_labels, renumber
from ...data import Rows
from . import weights
from .linkage import Groups, graph_linkage
from .links import roots
from .measures import Level, Measures, Views
from .tree import Tree, level_counts

# Budgets for speed. Among so many clusters, a row with most of its links in its own doesn't vote.
_VOTES, _COMPARED_ROWS, _MANY_CLUSTERS = 2, 300, 1024


def weigh(measures: Measures, table: dict[str, float]) -> Tensor:
    """Return the weighted sum of the measures that a table of weights names."""
    total = torch.zeros_like(next(iter(measures.values())))
    for name, weight in table.items():
        total.add_(measures[name], alpha=weight)
    return total


def tree_levels(views: Views, generator: Generator) -> Iterator[tuple[Level, Tensor]]:
    """Yield nested levels from single nodes up, with the parent of each finer cluster."""
    joins, costs = graph_linkage(views.nodes.joint(), views.links, generator)
    tree, clusters = Tree(joins), views.nodes
    labels = parent = torch.arange(len(tree), device=joins.device)
    for count in level_counts(costs):
        if count < len(tree):
            finer, labels = labels, tree.cut(count)
            parent = finer.new_zeros(len(clusters.raw)).scatter_(0, finer, labels)
            clusters = clusters.pooled(parent, count)
        yield views.measure(labels, clusters), parent


def cluster_scores(level: Level) -> Tensor:
    """Return the score [K] that each cluster gives each of its rows."""
    return weigh(level.measures, weights.CLUSTER) + weigh(level.overall, weights.LEVEL)


def best_branches(levels: Iterable[tuple[Level, Tensor, Tensor]]) -> Tensor:
    """Return the partition with the highest total, from levels, parents and clusters' scores."""
    labels = best = None
    for level, parent, scores in levels:
        own = scores * level.sizes
        if labels is None or best is None:
            labels, best, names = level.labels, own, len(level)
            continue
        below = torch.zeros_like(own).scatter_add_(0, parent, best)
        labels = torch.where((own >= below)[level.labels], level.labels + names, labels)
        best, names = own.maximum(below), names + len(level)
    assert labels is not None
    return renumber(labels)[0]


def ranked_choices(
    levels: list[tuple[Level, Tensor]], bonus: list[Tensor | int]
) -> Iterator[Tensor]:
    """Yield the best branches of levels that each get a ``bonus``, and then any second choice.

    That gives full credit for being clear of a few rows, and is for when the rest is one blob.
    """

    def best(form: Callable[[Level], Level]) -> Tensor:
        return best_branches(
            (level, parent, cluster_scores(form(level)) + extra)
            for (level, parent), extra in zip(levels, bonus, strict=True)
        )

    yield (first := best(Level.discounted))
    if not (second := best(lambda level: level)).equal(first):
        yield second


def hosts(groups: Groups, seen_from: Tensor) -> Tensor:
    """Return the nearest larger cluster to a point [K, F] of each, or for the largest, itself."""
    order = groups.size.argsort(descending=True, stable=True)
    mean, place = groups.mean[order], torch.arange(len(order), device=order.device)
    offset = mean.square().sum(1).add_(groups.spread[order]) / -2

    def nearest(part: slice, some: Tensor) -> Tensor:
        products = torch.addmm(offset[: part.stop], some, mean[: part.stop].mT)
        products[:, part].masked_fill_(place[part] >= place[part, None], -math.inf)
        return products.argmax(1)

    return order[Rows.of(seen_from[order]).collect(nearest, len(mean) // 4)][order.argsort()]


def fragment_measures(views: Views, labels: Tensor) -> tuple[Tensor, Measures]:
    """Return each cluster's nearest larger one, and what tells whether it is a fragment of that."""
    clusters = views.pooled(labels)
    level, sizes = views.measure(labels, clusters), clusters.raw.size
    # A lone row's smoothed form only repeats its links, which may have missed its cluster.
    trust, smooth = 1 - 1 / sizes, clusters.smooth
    trusted = clusters._replace(smooth=replace(smooth, mean=smooth.mean * trust[:, None]))
    host = hosts(clusters.joint(), trusted.joint().mean)
    own = torch.arange(len(sizes), device=sizes.device)

    def remoteness(view: Groups) -> Tensor:
        return (1 - view.inner()[host] / view.distance(own, host).clamp_min(1e-9)).clamp_min(-1)

    linked = (labels.take(views.links.index) == host[labels, None]) * views.links.weight
    ordered = sizes.sort().values
    as_small = torch.searchsorted(ordered, sizes, right=True)
    even = level.overall["even consistency"] / (1 - level.overall["lone"]).clamp_min(1e-3)
    # A large table's search may have missed a lone row's neighbours, but not its host.
    at_most = (clusters.raw.distance(own, host) / 2).square()
    remote = remoteness(clusters.raw)
    lone = level.measures["lone and remote"].minimum(at_most)
    return host, {
        **level.measures,
        "lone and remote": lone,
        "lone among clear clusters": lone * level.overall["silhouette by pairs"],
        "constant": torch.ones_like(sizes),
        # How much farther its rows are from the host's than those are from each other.
        "remoteness": remote,
        "smoothed remoteness": remoteness(smooth) * trust,
        "links to host": torch.zeros_like(sizes).scatter_add_(0, labels, linked.sum(1)) / sizes,
        "host smallness": sizes[host].rsqrt(),
        # A small cluster is ordinary where many rows lie in clusters that are no larger.
        "root share in as small": (ordered.cumsum(0)[as_small - 1] / len(labels)).sqrt(),
        "log count of as small": as_small.to(sizes.dtype).log(),
        "typical silhouette": level.overall["silhouette by pairs"].expand_as(sizes),
        # Where clusters are even, a row that is as near as their own rows surely belongs.
        "typical evenness": even.expand_as(sizes),
        "remoteness among even clusters": even * remote,
        "inverse dimension": views.inverse_dimension.expand_as(sizes),
    }


def absorb_fragments(views: Views, labels: Tensor, kept: int = 0) -> Tensor:
    """Give each fragment's rows the label of its host. The labels under ``kept`` are no fragments.

    A tree joins outliers last, so no choice of branches could put them into a cluster.
    """
    if int(labels.max()) == 0:
        return labels
    host, measures = fragment_measures(views, labels)
    own = torch.arange(len(host), device=host.device)
    joins = (weigh(measures, weights.FRAGMENT) > 0) & (own >= kept)
    return renumber(roots(host.where(joins, own)))[0][labels]


def vote(views: Views, labels: Tensor, free: Tensor | None = None) -> Tensor:
    """Move ``free`` rows by their share of links to a cluster, less log squared distance to it."""
    links, nodes = views.links, views.nodes.raw
    for _ in range(_VOTES):
        labels, count = renumber(labels)
        means = nodes.pooled(labels, count).mean
        # A row that is still alone has been judged to be no fragment, and stays.
        torn = (labels.take(links.index) != labels[:, None]).any(1)
        if count > _MANY_CLUSTERS:
            torn = links.held(labels) < 0.5
        torn &= count_labels(labels, count)[labels] > 1
        torn = (torn if free is None else torn & free).nonzero()[:, 0]

        def best(_: slice, row: Tensor) -> Tensor:
            distance = torch.cdist(nodes.mean[row], means, compute_mode="use_mm_for_euclid_dist")
            votes = distance.square_().log_().neg_()
            return votes.scatter_add_(1, labels[links.index[row]], links.weight[row]).argmax(1)

        width = max(count // 2, means.shape[1])
        labels = labels.index_copy(0, torn, Rows.of(torn).collect(best, width))
    return renumber(labels)[0]


def structure_measures(views: Views, labels: Tensor) -> Measures:
    """Return what tells two or more clusters from the pieces that one blob can be cut into."""
    one, inverse = torch.ones_like(views.inverse_dimension), views.inverse_dimension
    log_nearest = views.graph.neighbours.distance[:, 0].clamp_min(1e-9).log()
    x = normalize(views.graph.x[:: math.ceil(len(labels) / _COMPARED_ROWS)])
    cosines = (x @ x.mT).fill_diagonal_(0)
    cosines = cosines - cosines.mean()
    return {
        **views.measure(labels).overall,
        "constant": one,
        "root inverse dimension": inverse.sqrt(),
        "few rows": one * len(labels) ** -0.5,
        # A blob's rows are about equally far from their nearest, and its cosines are symmetric.
        "unevenness": (log_nearest.std() / inverse.clamp_min(1e-3)).asinh(),
        "skew": (cosines.pow(3).mean() / cosines.square().mean().clamp_min(1e-12) ** 1.5).asinh(),
    }
