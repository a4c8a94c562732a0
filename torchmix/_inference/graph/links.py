"""A weighted, undirected graph as a list of links."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._core.groups import tally
from .neighbours import Neighbours

_BISECTIONS = 14


def sum_pairs(
    first: Tensor, second: Tensor, weight: Tensor, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the distinct pairs of numbers under ``count`` in order, with their summed weights."""
    keys = second.add(first, alpha=count)
    # Short keys sort in half the time.
    ordered, order = (keys.int() if count**2 < 2**31 else keys).sort()
    pairs, pair = ordered.unique_consecutive(return_inverse=True)
    total = weight.new_zeros(len(pairs)).scatter_add_(0, pair, weight.gather(0, order))
    first = (pairs // count).long()
    return first, pairs.sub(first, alpha=count), total


def best_offer(own: Tensor, worth: Tensor, node: Tensor, offer: Tensor, value: Tensor) -> Tensor:
    """Return each node's ``offer`` of highest ``value``, unless its ``own`` is ``worth`` more."""
    best = worth.scatter_reduce(0, node, value, "amax")
    wins = value == best.gather(0, node)
    choice = torch.zeros_like(own).scatter_reduce_(0, node, offer * wins, "amax")
    return torch.where(best > worth, choice, own)


@dataclass(frozen=True)
class Links:
    """``source``, ``target`` and ``weight`` [E] list each link both ways, in order of source.

    A node's ``degree`` [N] also counts the links inside it, which aren't listed.
    """

    source: Tensor
    target: Tensor
    weight: Tensor
    degree: Tensor

    @classmethod
    def joining(cls, first: Tensor, second: Tensor, weight: Tensor, size: int) -> "Links":
        """Return the graph of links that are given one way; repeated ones add up."""
        source, target, weight = sum_pairs(
            torch.cat([first, second]), torch.cat([second, first]), weight.repeat(2), size
        )
        return cls(source, target, weight, tally(source, weight, size).to(weight.dtype))

    def __len__(self) -> int:
        return len(self.degree)

    def ends(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values [N] of the nodes at each link's source and target."""
        return values.gather(0, self.source), values.gather(0, self.target)

    def between(self, labels: Tensor, count: int) -> "Links":
        """Return the graph whose nodes are the groups with these labels."""
        first, second = self.ends(labels)
        outer = (first != second).nonzero()[:, 0]
        first, second, weight = (v.gather(0, outer) for v in (first, second, self.weight))
        pairs = sum_pairs(first, second, weight, count)
        return Links(*pairs, tally(labels, self.degree, count).to(self.weight.dtype))

    def held(self, labels: Tensor) -> Tensor:
        """Return the weight [N] of each node's links into its own cluster."""
        own, other = self.ends(labels)
        return torch.zeros_like(self.degree).scatter_add_(
            0, self.source, self.weight * (own == other)
        )

    def pulls(self, labels: Tensor, asked: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return :meth:`held`, then each node, other cluster and weight between them.

        Only the nodes that are ``asked`` about are listed.
        """
        own, other = self.ends(labels)
        inner = own == other
        held = torch.zeros_like(self.degree).scatter_add_(0, self.source, self.weight * inner)
        outer = (asked.gather(0, self.source) & ~inner).nonzero()[:, 0]
        node, other, weight = (v.gather(0, outer) for v in (self.source, other, self.weight))
        return held, *sum_pairs(node, other, weight, len(self))

    def reweighted(self, weight: Tensor) -> "Links":
        """Return the same links with these weights [E]."""
        degree = tally(self.source, weight, len(self)).to(weight.dtype)
        return Links(self.source, self.target, weight, degree)

    @cached_property
    def _starts(self) -> Tensor:
        return torch.searchsorted(self.source, torch.arange(len(self), device=self.source.device))

    def average(self, values: Tensor) -> Tensor:
        """Return each node's weighted mean of its neighbours' values [N, F]."""
        total = torch.nn.functional.embedding_bag(
            self.target, values, self._starts, mode="sum", per_sample_weights=self.weight
        )
        return total.div_(self.degree.clamp_min(1e-30)[:, None])


def strengths(distance: Tensor) -> Tensor:
    """Return weights [N, k] that are 1 for the nearest row, and fall so as to sum to log₂ k.

    They are those of McInnes, Healy and Melville (2018).
    """
    excess = distance - distance[:, :1]
    excess = excess / excess.nan_to_num(posinf=0).amax(1, keepdim=True).clamp_min(1e-30)
    wanted = math.log2(distance.shape[1] + 1)
    log_rate, step = torch.full_like(excess[:, :1], 3.0), 4.0
    for _ in range(_BISECTIONS):
        # The floor keeps exp clear of slow denormals.
        weight = (-excess * log_rate.exp()).clamp_min_(-30).exp_()
        log_rate, step = (
            log_rate.add((weight.sum(1, keepdim=True) - wanted).sign(), alpha=step),
            step / 2,
        )
    return weight


def link_neighbours(neighbours: Neighbours) -> Links:
    """Link rows to their neighbours; a link of weight a that is returned with b has a + b − ab."""
    size, count = neighbours.index.shape
    row = torch.arange(size, device=neighbours.index.device).repeat_interleave(count)
    absent = (-strengths(neighbours.distance).clamp_max(1 - 1e-6)).log1p()
    links = Links.joining(row, neighbours.index.flatten(), absent.flatten(), size)
    return links.reweighted(-links.weight.expm1())


def connected(first: Tensor, second: Tensor, size: int) -> Tensor:
    """Return, for each node, the lowest node that these links let it reach."""
    root = torch.arange(size, device=first.device)
    while len(first):
        root.scatter_reduce_(0, first.maximum(second), first.minimum(second), "amin")
        for _ in range(size.bit_length()):
            root = root.gather(0, root)
        first, second = root.gather(0, first), root.gather(0, second)
        apart = (first != second).nonzero()[:, 0]
        first, second = first.gather(0, apart), second.gather(0, apart)
    return root
