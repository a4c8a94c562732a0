"""Parting rows that share a cluster only because every row must have neighbours."""

import math

import torch
from torch import Tensor

from ..._core.groups import count_labels, group_sum, majority, renumber, tally
from ..._core.vectors import median_and_deviation
from .graph import Graph
from .links import connected

# A link between strangers is weaker than most rows' best by so many deviations, and is at most
# this cosine, which the rows of one low-dimensional cluster always pass.
_DEVIATIONS, _MOST_COSINE, _FEWEST_TIED = 3.0, 0.7, 0.1
# A piece is unlike the rest of its cluster if it lies less than this far out along their mean, or
# if its squared distance to them is this share of that to the rows of other clusters.
_LEAST_LIKENESS, _AS_FAR = 0.45, 0.93
# It is then a cluster from so many distinct rows, or this share of a typical cluster's weight. So
# a lone row is a cluster among identities, and an outlier among topics.
_ENOUGH_ROWS, _UNLIKE_SHARE = 4, 1 / 30
# A piece whose neighbours mostly lie in other clusters leaves too, from this share.
_SCATTERED_SHARE = 1 / 10


def _weakest_tie(x: Tensor, best: Tensor) -> Tensor:
    """Return the cosine under which rows are strangers, given each row's ``best`` [N]."""
    some = torch.nn.functional.normalize(x[:: math.ceil(len(x) / 256)])
    # The highest cosine that chance gives among N² pairs.
    chance = median_and_deviation((some @ some.mT).flatten())[1] * math.sqrt(4 * math.log(len(x)))

    def floor(cosines: Tensor) -> Tensor:
        median, deviation = median_and_deviation(cosines)
        return median - _DEVIATIONS * deviation

    # Most rows may be alone, if the others stand well clear of chance.
    tied = best > chance
    clear = (floor(best.where(tied, math.nan)) > chance) & (tied.double().mean() > _FEWEST_TIED)
    return torch.where(clear, chance, floor(best).minimum(chance)).clamp_max(_MOST_COSINE)


def _unlike(x: Tensor, square: Tensor, piece: Tensor, cluster: Tensor) -> Tensor:
    """Return which pieces have nothing in common with the rest of their ``cluster`` [pieces]."""
    # For each set of rows: their sum, the sum of their squared lengths, and their number.
    extra = torch.cat([square, torch.ones_like(square)], 1)
    own = torch.cat([group_sum(v, piece, None, len(cluster)) for v in (x, extra)], 1).float()
    whole = torch.zeros_like(own).index_add_(0, cluster, own)[cluster]
    own, rest, others = (v / v[:, -1:].clamp_min(1) for v in (own, whole - own, own.sum(0) - whole))
    along, across = ((own * v)[:, :-2].sum(1) for v in (rest, others))
    within, without = own[:, -2] + rest[:, -2] - 2 * along, own[:, -2] + others[:, -2] - 2 * across
    as_far = (within > _AS_FAR * without) & (others[:, -1] > 0)
    return as_far | (along < _LEAST_LIKENESS * rest[:, :-2].square().sum(1))


def part_strangers(graph: Graph, labels: Tensor) -> Tensor:
    """Split clusters where only links as weak as those between unrelated rows hold them."""
    x, index, size = graph.x, graph.neighbours.index, len(graph)
    square = torch.linalg.vector_norm(x, dim=1, keepdim=True).square()
    lengths = (square * square[index, 0]).sqrt().clamp_min(1e-12)
    cosine = (square + square[index, 0] - graph.neighbours.distance) / (2 * lengths)
    weakest = _weakest_tie(x, cosine.amax(1))
    same = labels[index] == labels[:, None]
    row, place = ((cosine > weakest) & same).nonzero().unbind(1)
    piece, count = renumber(connected(row, index[row, place], size))
    clusters = int(labels.max()) + 1
    if count == clusters:
        return labels
    cluster = labels.new_zeros(count).scatter_(0, piece, labels)
    rows = count_labels(piece, count)
    unlike = _unlike(x, square, piece, cluster)
    outward = piece[index] != piece[:, None]
    scattered = tally(piece, (outward * (1 - 2 * same.long())).sum(1), count) > 0
    share = tally(piece, graph.weight, count) / tally(labels, graph.weight, clusters).median()
    leaves = unlike & ((rows >= _ENOUGH_ROWS) | (share >= _UNLIKE_SHARE))
    leaves |= scattered & (share >= _SCATTERED_SHARE)
    return renumber(torch.where(leaves[piece], piece, majority(labels, piece)[labels]))[0]
