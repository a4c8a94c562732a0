"""Weighted links from each row to its neighbours, and operations on lists of links."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.indices import flatnonzero


@dataclass(frozen=True)
class Links:
    index: Tensor  # [N, k], the rows that each is linked to
    weight: Tensor  # [N, k], which sum to 1 for each row

    @classmethod
    def ranked(cls, index: Tensor) -> "Links":
        """Return links to neighbours that are listed nearest first, weighted by 1/rank.

        Each doubling of the rank then counts as much, so no single scale decides.
        """
        weight = torch.arange(1, index.shape[1] + 1, device=index.device).float().reciprocal()
        return cls(index=index, weight=(weight / weight.sum()).repeat(len(index), 1))

    def average(self, values: Tensor) -> Tensor:
        """Return each row's weighted mean of its neighbours' values [N, F]."""
        return torch.nn.functional.embedding_bag(
            self.index, values, mode="sum", per_sample_weights=self.weight
        )

    def share_inside(self, labels: Tensor) -> Tensor:
        """Return the share [N] of each row's links that stay in its cluster."""
        return (labels.take(self.index) == labels[:, None]).mul(self.weight).sum(1)


def sum_pairs(
    first: Tensor, second: Tensor, weight: Tensor, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the distinct pairs of numbers under ``count`` in order, with their summed weights."""
    pairs, pair = second.add(first, alpha=count).unique(return_inverse=True)
    return pairs // count, pairs % count, weight.new_zeros(len(pairs)).scatter_add_(0, pair, weight)


def best_offer(own: Tensor, worth: Tensor, node: Tensor, offer: Tensor, value: Tensor) -> Tensor:
    """Return each node's ``offer`` of highest ``value``, unless its ``own`` is ``worth`` more."""
    best = worth.scatter_reduce(0, node, value, "amax")
    wins = value == best.gather(0, node)
    choice = torch.zeros_like(own).scatter_reduce_(0, node, offer * wins, "amax")
    return torch.where(best > worth, choice, own)


def roots(parent: Tensor) -> Tensor:
    """Return the end of each chain of parents, where a root is its own parent."""
    for _ in range(len(parent).bit_length()):
        parent = parent.gather(0, parent)
    return parent


def connected(first: Tensor, second: Tensor, size: int) -> Tensor:
    """Return, for each node, the lowest node that these links let it reach."""
    root = torch.arange(size, device=first.device)
    while len(first):
        root = roots(root.scatter_reduce_(0, first.maximum(second), first.minimum(second), "amin"))
        first = root.gather(0, first)
        second = root.gather(0, second)
        apart = flatnonzero(first != second)
        first = first.gather(0, apart)
        second = second.gather(0, apart)
    return root
