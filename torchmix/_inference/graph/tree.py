"""Joining components into a tree by the links between them, and scoring its levels."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import entr

from ..._storage.registry import storable


@storable("Tree")
@dataclass(frozen=True)
class Tree:
    """``joins`` [M − 1, 2] each put the group of a second component into that of a first.

    Take a random link, and the clusters at its two ends. At index k − 1, for the level with k
    clusters, ``entropy`` is that of one end, ``information`` is shared by the two, and
    ``modularity`` is the chance that they agree, beyond luck.
    """

    joins: Tensor
    entropy: Tensor
    information: Tensor
    modularity: Tensor

    def __len__(self) -> int:
        return len(self.entropy)

    def cut(self, count: int) -> Tensor:
        """Return each component's cluster at the level with ``count`` clusters."""
        first, second = self.joins[: len(self) - count].unbind(1)
        parent = torch.arange(len(self), device=self.joins.device).index_copy_(0, second, first)
        for _ in range(len(self).bit_length()):
            parent = parent[parent]
        return parent.unique(return_inverse=True)[1]

    def scores(self, price: float) -> Tensor:
        """Return each level's information, less ``price`` for each nat of its entropy."""
        return self.information - price * self.entropy


def link(links: Tensor, centres: Tensor, groups: Tensor | None = None) -> Tree:
    """Join components bottom-up; those with the same label in ``groups`` join before any others.

    ``links`` [M, M] sums to 1. Unit ``centres`` order the joins that no link decides.
    """
    size = len(links)
    faint = 1e-9 / size**2 * (10 * (centres @ centres.mT - 1)).exp()
    links = links + faint
    degree = links.sum(1)
    alive = torch.ones_like(degree, dtype=torch.bool)
    groups = torch.zeros_like(alive) if groups is None else groups

    def affinity(rows: int | slice) -> Tensor:
        # The share of the smaller one's links, discounted by their joint size.
        own = degree[rows, None]
        value = (links[rows] / (own.minimum(degree) * (own + degree).sqrt())).log()
        return torch.where(alive, value + 1000 * (groups[rows, None] == groups), -torch.inf)

    table = affinity(slice(None)).fill_diagonal_(-torch.inf)
    joint = entr(links).sum()
    joins, levels = [], []
    while True:
        levels.append(torch.stack([entr(degree).sum(), joint, links.trace() - degree @ degree]))
        if len(levels) == size:
            break
        i = int(table.amax(1).argmax())
        j = int(table[i].argmax())
        joins.append((i, j))
        pair = links[[i, j]]
        joint = joint - 2 * entr(pair).sum() + entr(pair[:, [i, j]]).sum()
        row = pair.sum(0)
        row[i] += row[j]
        row[j] = links[j] = links[:, j] = 0
        links[i] = links[:, i] = row
        joint = joint + 2 * entr(row).sum() - entr(row[i])
        degree[i], degree[j], alive[j] = row.sum(), 0, False
        table[i] = table[:, i] = affinity(i)
        table[j] = table[:, j] = table[i, i] = -torch.inf
    entropy, joint, modularity = torch.stack(levels).flip(0).unbind(1)
    pairs = torch.tensor(joins, dtype=torch.long, device=links.device).view(-1, 2)
    return Tree(pairs, entropy, 2 * entropy - joint, modularity)
