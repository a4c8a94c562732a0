"""Partitions of a graph from fine to coarse, by modularity at falling resolutions.

The moves are those of Blondel, Guillaume, Lambiotte and Lefebvre (2008), but made all at once.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ..._core.draws import uniform_like
from ..._core.groups import renumber
from .links import Links, best_offer

# The share of nodes that may move in a sweep. If all did, two neighbours would swap for ever.
_MOVING = 0.6
# At a resolution of N over the first of these, clusters have three or four rows.
_FINEST, _STEP = 12.0, 1.6
# Under the first of these resolutions only long, thin clusters are left to join, so steps grow.
_COARSE, _COARSEST, _COARSE_STEP = 0.2, 0.01, 4.0
_CLUSTER_SWEEPS, _PIECE_SWEEPS, _NODE_SWEEPS = 5, 4, 3
# The clusters of so many levels back move too. That undoes joins which only chance made, and which
# no single row can undo.
_PIECES_FROM, _SMALL_PIECES_FROM = 2, 5
# In a graph of so many nodes, levels that hold under this share of the links are hurried through.
_LARGE, _LOOSE = 5000, 0.5
# A table of every node and cluster beats sorting the links while it is at most so many times them.
_TABLE = 6


def _sweep(links: Links, labels: Tensor, count: int, cost: Tensor, generator: Generator) -> Tensor:
    """Move some nodes to the cluster, among ``count``, that most raises modularity.

    A node pays its ``cost`` [N] for each unit of degree in the cluster that it joins.
    """
    degree, size = links.degree, len(links)
    volume = degree.new_zeros(count).scatter_add_(0, labels, degree)
    moving = uniform_like(degree, generator) < _MOVING
    if size * count <= _TABLE * len(links.weight):
        pull = degree.new_zeros(size, count).scatter_(1, labels[:, None], (cost * degree)[:, None])
        place = labels.gather(0, links.target).add_(links.source, alpha=count)
        pull.view(-1).scatter_add_(0, place, links.weight)
        gain = torch.addr(pull, cost, volume, alpha=-1).masked_fill_(pull == 0, -math.inf)
        return torch.where(moving, gain.max(1).indices, labels)
    held, node, cluster, pull = links.pulls(labels, moving)
    staying = held.addcmul_(cost, degree - volume.gather(0, labels))
    gain = pull.addcmul_(cost.gather(0, node), volume.gather(0, cluster), value=-1)
    return best_offer(labels, staying, node, cluster, gain)


def move_nodes(
    links: Links, labels: Tensor, resolution: float, sweeps: int, generator: Generator
) -> Tensor:
    """Return the labels after some sweeps of single nodes."""
    labels, count = renumber(labels)
    cost = links.degree * (resolution / links.degree.sum())
    for _ in range(sweeps):
        labels = _sweep(links, labels, count, cost, generator)
    return labels


def _contract(links: Links, piece: Tensor, labels: Tensor) -> tuple[Links, Tensor, Tensor]:
    """Return the graph of the pieces of clusters, their labels, and each node's place in it."""
    piece, count = renumber(piece * (labels.max() + 1) + labels)
    coarse = links.between(piece, count) if count < len(links) else links
    return coarse, labels.new_zeros(count).scatter_(0, piece, labels), piece


@dataclass(frozen=True)
class Level:
    labels: Tensor  # [N]
    count: int
    resolution: float


def ladder(links: Links, generator: Generator) -> list[Level]:
    """Return the partition at each resolution, each found from the one before."""
    large, total = len(links) > _LARGE, links.degree.sum()
    # As clusters grow, small pieces of them stand in for their rows, and ``links`` joins those.
    node = labels = torch.arange(len(links), device=total.device)
    levels: list[Level] = []
    recent: list[Tensor] = []
    resolution, hurried = max(len(links) / _FINEST, 2.0), large
    while not levels or (resolution > _COARSEST and levels[-1].count > 1):
        moves = [(labels, _CLUSTER_SWEEPS)]
        if len(recent) >= _PIECES_FROM and not hurried:
            moves.append((recent[-_PIECES_FROM], _PIECE_SWEEPS))
        for pieces, sweeps in moves:
            coarse, groups, piece = _contract(links, pieces, labels)
            labels = move_nodes(coarse, groups, resolution, sweeps, generator)[piece]
        labels, count = renumber(
            move_nodes(links, labels, resolution, _NODE_SWEEPS - hurried, generator)
        )
        levels.append(Level(labels[node], count, resolution))
        recent += [labels] * (1 + hurried)
        resolution /= _STEP ** (1 + hurried) if resolution > _COARSE else _COARSE_STEP
        if len(recent) >= _SMALL_PIECES_FROM:
            links, labels, piece = _contract(links, recent[-_SMALL_PIECES_FROM], labels)
            recent = [
                labels.new_zeros(len(links)).scatter_reduce_(0, piece, old, "amax")
                for old in recent[1 - _SMALL_PIECES_FROM :]
            ]
            node = piece[node]
        if hurried:
            hurried = bool((links.weight.sum() - links.held(labels).sum()) / total > 1 - _LOOSE)
    return levels
