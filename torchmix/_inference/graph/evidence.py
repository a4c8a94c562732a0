"""Undoing the cuts that noise would explain. A graph can be cut anywhere, even inside a blob."""

import math

import torch
from torch import Tensor

from ..._core.groups import group_means, renumber, tally
from ..._core.linalg import cholesky
from ...data import Rows
from .graph import Graph
from .links import connected

# Noise passes for a cut with a chance under e to the minus this.
_MARGIN = 3.0
# A cluster's spread is estimated as if it had so many more rows, of the spread of all clusters.
_TYPICAL_ROWS = 2.0
# Fewer rows than this can't tell a long blob from a row of clusters.
_ROWS_FOR_SHAPE = 400
_SHAPE_AXES, _MERGE_ROUNDS = 32, 8


def surprise(explained: Tensor, used: Tensor, free: Tensor, dim: Tensor | int) -> Tensor:
    """Return −log of Chernoff's bound on the chance that round noise gives such a partition.

    It leaves a share 1 − ``explained`` of the scatter in ``dim`` dimensions, and its means take
    ``used`` of the rows' ``free`` degrees of freedom, which is the share that chance explains.
    """
    chance = used / free
    explained = explained.maximum(chance).clamp_max(1 - 1e-12)
    divergence = chance.xlogy(chance / explained) + (1 - chance).xlogy(
        (1 - chance) / (1 - explained)
    )
    return free * dim / 2 * divergence


def _log_ways(sizes: Tensor) -> Tensor:
    """Return the log of the number of ways to deal rows into clusters of sizes [..., K]."""
    return (sizes.sum(-1) + 1).lgamma() - (sizes + 1).lgamma().sum(-1)


def _scatter(x: Tensor, labels: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return each cluster's mean, its size, and its rows' summed squared distances to the mean."""
    means, sizes = group_means(x, labels, count)
    squares = Rows.of(x).collect(lambda part, rows: (rows - means[labels[part]]).square_().sum(1))
    return means, sizes.double(), tally(labels, squares, count)


def is_cut_real(graph: Graph, labels: Tensor) -> bool:
    """Return whether a partition is tighter than any that one Gaussian blob would allow."""
    size, count = len(graph), int(labels.max()) + 1
    if not 1 < count < size:
        return False
    _, sizes, scatter = _scatter(graph.x, labels, count)
    used, free = sizes.new_full((), count - 1), sizes.new_full((), size - 1)
    price = _log_ways(sizes) - math.lgamma(count + 1) + _MARGIN
    if surprise(1 - scatter.sum() / size, used, free, graph.dim) <= price:
        return False
    if size < _ROWS_FOR_SHAPE:
        return True
    # Wilks's ratio on the first r axes, for every r, doesn't depend on the blob's shape.
    z = graph.coordinates[:, : min(_SHAPE_AXES, graph.dim)].double()
    z = z - z.mean(0)
    within = z - group_means(z, labels, count)[0][labels]
    ridge = 1e-9 * size * torch.eye(z.shape[1], device=z.device)
    roots = cholesky(torch.stack([within.mT @ within, z.mT @ z]) + ridge).diagonal(0, 1, 2).log()
    axes = torch.arange(1, z.shape[1] + 1, device=z.device)
    explained = -(2 * (roots[0] - roots[1]).cumsum(0) / axes).expm1()
    return bool(surprise(explained, used, free, axes).amax() > price)


def nearest_larger(means: Tensor, sizes: Tensor) -> Tensor:
    """Return the nearest cluster that is larger than each, or for the largest, itself."""
    order = sizes.argsort(descending=True, stable=True)
    means = means[order]
    offset, place = means.square().sum(1) / -2, torch.arange(len(means), device=means.device)

    def nearest(part: slice, some: Tensor) -> Tensor:
        products = torch.addmm(offset[: part.stop], some, means[: part.stop].mT)
        products[:, part].masked_fill_(place[part] >= place[part, None], -math.inf)
        return products.argmax(1)

    return order[Rows.of(means).collect(nearest, len(means) // 4)][order.argsort()]


def merge_alike(graph: Graph, labels: Tensor) -> Tensor:
    """Merge each cluster with the nearest larger one, while noise explains their difference."""
    labels, count = renumber(labels)
    for _ in range(_MERGE_ROUNDS):
        means, sizes, scatter = _scatter(graph.x, labels, count)
        other = nearest_larger(means, sizes)
        both = sizes + sizes[other]
        between = (means - means[other]).square().sum(1) * sizes * sizes[other] / both
        typical = scatter.sum() / max(len(graph) - count, 1)
        total = between + scatter + scatter[other] + _TYPICAL_ROWS * typical
        evidence = surprise(
            between / total.clamp_min(1e-30),
            torch.ones_like(both),
            both - 1 + _TYPICAL_ROWS,
            graph.dim,
        )
        alike = (evidence < _log_ways(torch.stack([sizes, sizes[other]], 1)) + _MARGIN).nonzero()[
            :, 0
        ]
        if len(alike) <= 1:  # The largest is always like itself.
            break
        labels, count = renumber(connected(alike, other[alike], count)[labels])
    return labels
