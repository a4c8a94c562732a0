"""What is measured of each join of a tree. The measures mean the same at any N, D and scale."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._core.devices import chunk_length
from ..._core.indices import arange_like
from .dominant_axes import widest_axes
from .graph import Graph, inverse_dimension, standardised
from .links import Links
from .tree import Ranges

# Rows are smoothed on so many principal axes. Later axes hold mostly noise.
_SMOOTHED_AXES = 32
# They are averaged with their neighbours so many times √N, which draws a curved cluster together.
# More rows make a cluster more links wide. The cap is a budget for speed.
_SMOOTHING = 0.25
_MOST_ROUNDS = 12
# A link fades with this power of its length over that of its target's longest. Otherwise a small
# cluster would be drawn into its neighbour.
_ONE_WAY = 4
# Only their directions are kept, as seen from a point above their centre. Its height is this over
# the number of axes that they spread along. From the centre, clusters on one ray would coincide.
_HEIGHT = 3.0
# Topics of sentences are about this much nearer within than between, so logarithms start here.
_FAINT = 0.03
# Squared distances under this share of the table's are rounding.
_TINY = 1e-9
# Weights count as so many copies at most, since their unit is the user's to choose.
_MOST_COPIES = 4.0
_NEAREST = 3  # Links are also counted among only so many neighbours.
_COMPARED_ROWS = 300  # A budget for speed.


def faded(graph: Graph, links: Links) -> Links:
    """Return the links, weaker as far as they are longer than any of their targets' own."""
    distance = graph.neighbours.distance + _TINY
    mutual = (distance[:, -1][links.index] / distance).clamp_max_(1).pow_(_ONE_WAY)
    return Links(links.index, links.weight * mutual)


def smoothed(x: Tensor, links: Links) -> Tensor:
    """Return centred rows as directions along their leading axes, averaged along links."""
    z = x @ widest_axes(x, _SMOOTHED_AXES)
    # Shrink the leading axes. Otherwise one large split dominates every distance.
    variance = z.square().mean(0)
    z = standardised(z * (variance + variance.mean()).clamp_min(1e-30) ** -0.25)
    height = _HEIGHT * z.square().mean(0).square().sum()
    z = normalize(torch.cat([z, height.expand(len(z), 1)], 1))
    for _ in range(min(math.ceil(_SMOOTHING * len(z) ** 0.5), _MOST_ROUNDS)):
        z = normalize(z.add(links.average(z), alpha=2))
    return standardised(z)


def _distances(x: Tensor, ranges: Ranges, sizes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the mean squared distances [J] across joins, and [2, J] within their sides.

    Also return the squared distances [2, J] from the sides' means to the table's. The rows ``x``
    are in the tree's order.
    """
    gap = torch.zeros_like(sizes[0])
    for columns in x.split(chunk_length(x.device, 4 * len(x)), 1):
        means = ranges.over_leaves(columns.mT.contiguous()).div_(sizes)
        gap += means[:, 0].sub_(means[:, 1]).square_().sum(0)
    # A branch's sum of squares is what all its joins added, by Ward's identity.
    spread = ranges.over_joins(gap / sizes.reciprocal().sum(0)).clamp_min(0) / sizes
    lengths = ranges.over_leaves(x.square().sum(1)) / sizes - spread
    inner = 2 * spread * sizes / (sizes - 1).clamp_min(1)
    return gap + spread.sum(0) + _TINY, inner + _TINY, lengths.clamp_min(0)


def _link_sums(graph: Graph, place: Tensor, ranges: Ranges) -> tuple[Tensor, Tensor]:
    """Return sums [4, 2, J] over the links from either side of a join to the other, and the same
    over the links within each side.

    They are of three weights that add up to 1 for a row, and then of the logarithm of the distance.
    """
    index = graph.neighbours.index
    theirs = place[index]
    count = len(place) - 1
    slot = ranges.meeting(place[:, None], theirs).add_(theirs < place[:, None], alpha=count)
    rank = torch.arange(index.shape[1], device=index.device)
    even = normalize(torch.stack([rank < _NEAREST, rank >= 0, 1 / (rank + 1)]).float(), 1)
    weights = even[:, None].expand(-1, len(index), -1)
    log_distance = (graph.neighbours.distance + _TINY).log() / index.shape[1]
    terms = torch.cat([weights, log_distance[None]]).flatten(1)
    across = terms.new_zeros(4, 2 * count).index_add_(1, slot.flatten(), terms).view(4, 2, count)
    return across, ranges.over_joins(across.sum(1))


def _contrast(near: Tensor, far: Tensor | float) -> Tensor:
    """Return about log(far / near), but stretched where the two are nearly equal."""
    return ((far / near).log() / _FAINT).asinh()


def _of_the_table(graph: Graph, log_near: Tensor) -> Tensor:
    """Return the measures of the whole table, from its rows' log distances [3, N] to neighbours."""
    inverse = inverse_dimension(graph.neighbours)
    x = normalize(graph.x[:: math.ceil(len(graph) / _COMPARED_ROWS)])
    cosines = (x @ x.mT).fill_diagonal_(0)
    cosines = cosines - cosines.mean()
    square = cosines.square().mean().clamp_min(1e-12)
    measures = [
        torch.full_like(inverse, math.log(len(graph))),
        inverse.sqrt(),
        graph.common,
        square.log(),
        # A blob's cosines are symmetric, and its rows about equally far from their nearest.
        (cosines.pow(3).mean() / square**1.5).asinh(),
        (log_near[0].std(correction=0) / inverse.clamp_min(1e-3)).asinh(),
    ]
    return torch.cat([torch.stack(measures), (math.log(2) - log_near.mean(1)).asinh()])


def _of_the_levels(credit: Tensor, links: Tensor, ranges: Ranges, sizes: Tensor) -> Tensor:
    """Return how good the tree's level at each join is, beside the best level.

    Levels are judged by sums of the branches' silhouettes, of which ``credit`` [V, 2, J] has those
    of the joins' sides, and by modularity, from the ``links`` [J] across each join.
    """
    count = len(links) + 1
    own = arange_like(links)
    side = (own > ranges.parent).long()
    whole = credit[:, side, ranges.parent] * (own != ranges.parent)
    silhouettes = whole * sizes.sum(0) - (credit * sizes).sum(1)
    modularity = links - 2 * sizes.prod(0) / count
    gains = torch.cat([silhouettes, modularity[None]]) / count
    curves = gains[:, ranges.rank.argsort()].cumsum(1)
    best, level = curves.max(1, keepdim=True)
    log_clusters = (count - 1 - ranges.rank).double().log()
    coarser = (count - 1 - level).log() - log_clusters
    return torch.cat(
        [
            (curves[:, ranges.rank] / best.clamp_min(1e-3)).clamp_min(-1),
            coarser.asinh(),
            (3 * coarser).tanh(),
            (best / _FAINT).asinh().expand_as(coarser),
            (gains * count / sizes.sum(0) / _FAINT).asinh(),
            (whole / _FAINT).asinh(),
            (ranges.highest_above(whole) / _FAINT).asinh(),
            log_clusters[None],
        ]
    )


def measure_joins(graph: Graph, smooth: Tensor, place: Tensor, ranges: Ranges) -> Tensor:
    """Return the measures [J, F] of a tree's joins. Its leaves are the nodes at ``place``."""
    order = place.argsort()
    sizes = ranges.edges.diff(dim=0).double()
    across, inner, lengths = _distances(graph.x[order], ranges, sizes)
    smooth_across, smooth_inner, _ = _distances(smooth[order], ranges, sizes)
    crossing, inside = _link_sums(graph, place, ranges)

    distance = graph.neighbours.distance[order].mT + _TINY
    log_near = torch.stack([distance[0], distance[:_NEAREST][-1], distance[-1]]).log()
    copies = (graph.weight / graph.members).clamp(1, _MOST_COPIES) * graph.members
    by_node = torch.stack([copies.log(), (graph.weight / graph.weight.median()).log().asinh()])
    by_node = torch.cat([by_node, graph.radius[None]])[:, order]
    means = ranges.over_leaves(torch.cat([log_near, distance.log().mean(0)[None], by_node])) / sizes
    near = means[:3].exp()
    inner = inner.where(sizes > 1, near[0])
    # A few links of the usual length stand in where none cross.
    border = (crossing[3].sum(0) + 0.01 * across.log()) / (crossing[1].sum(0) + 0.01)
    sides = torch.cat(
        [
            torch.stack([sizes.log(), 1 / sizes, (sizes / len(place)).sqrt(), lengths.sqrt()]),
            torch.stack([_contrast(inner, across), _contrast(near[0], inner)]),
            _contrast(near, across),
            torch.stack([(smooth_across / (smooth_inner + smooth_across / 100)).log()]),
            torch.stack([((border - means[3]) / _FAINT).asinh()]),
            (crossing[:3] / sizes).sqrt(),
            inside[:3] / sizes,
            (1 - (inside[:3] + crossing[:3]) / sizes).clamp_min(0).sqrt(),
            means[4:],
        ]
    )
    sides = sides.where(sizes[0] <= sizes[1], sides.flip(1))
    gap = across - (inner * (1 - 1 / sizes)).sum(0) / 2
    joins = [
        _contrast(across, 2),
        _contrast(inner.mean(0), across),
        (smooth_across + 1e-4).log(),
        ((lengths.sum(0) - gap) / (2 * lengths.prod(0).sqrt() + _TINY)).clamp(-1, 1),
        (crossing[1].sum(0) + 0.01).log(),
    ]
    own = torch.cat([torch.stack(joins), sides.flatten(0, 1)]).float()
    credit = 1 - torch.stack([inner / across, smooth_inner / smooth_across]).clamp_max(2)
    levels = _of_the_levels(credit * (sizes > 1), crossing[1].sum(0), ranges, sizes).float()
    return torch.cat([with_context(own, ranges, sizes, _of_the_table(graph, log_near)), levels]).mT


def with_context(own: Tensor, ranges: Ranges, sizes: Tensor, table: Tensor) -> Tensor:
    """Add to the joins' ``own`` measures [F, J] some of their parents', children's and table's."""
    main = own[:5]
    smaller = sizes.amin(0)
    # Even joins say more of a branch's structure than the rows that join it one by one.
    weighted = torch.cat([main * smaller, smaller[None]])
    below = ranges.over_joins(weighted)
    below = (below[:-1] + main[:, None]) / (below[-1] + 1)
    below = below.where(sizes[0] <= sizes[1], below.flip(1)).flatten(0, 1)
    total = sizes.sum(0)
    above = torch.cat([main[:, ranges.parent] - main, (total[ranges.parent] / total).log()[None]])
    typical = own @ normalize(smaller, 1, 0).float()
    everywhere = torch.cat([table, typical])[:, None].expand(-1, own.shape[1])
    return torch.cat([own, below.float(), above.float(), everywhere])
