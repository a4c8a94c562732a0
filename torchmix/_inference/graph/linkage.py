"""Agglomerative clustering from sums, with many joins in each round.

The mean squared distance between the rows of two groups is that between their means plus both
groups' spreads. So it is known for every pair of groups, whether or not a graph links them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import embedding_bag, pad

from ..._core.groups import renumber, sorted_sum
from ..._core.indices import arange_like, flatnonzero
from ...data import Rows
from .links import Links, best_offer, roots, sum_pairs
from .neighbours import nearest_rows

# Budgets for speed. A join is made once it costs at most so many times the best that either side
# could still make, since exact linkage can take a round for every row. A search lists so many
# candidates for each group, and serves so many rounds.
_SLACK = 1.2
_CANDIDATES = 8
_ROUNDS = 4
_CHEAP_SEARCH = 2000  # Among more groups than this, links serve until they nearly run out.
# A level that a user names by its distance should be the one that exact linkage has there.
_SLACK_TO_A_LIMIT = 1.00001
# In a graph, a join's cost falls with this power of the links between its two sides, for each row
# of the smaller. Distance alone would join two tight clusters before the halves of a wide one.
_LINK_POWER = 0.3
# Fewer links than this for each row count about the same as none.
_FEW_LINKS = 0.01


@dataclass(frozen=True)
class Groups:
    mean: Tensor  # [K, F]
    spread: Tensor  # [K], the mean squared distance of a group's rows to its mean
    size: Tensor  # [K]

    @classmethod
    def single(cls, x: Tensor) -> "Groups":
        """Return a group for each row."""
        return cls(mean=x, spread=x.new_zeros(len(x)), size=x.new_ones(len(x)))

    def __len__(self) -> int:
        return len(self.size)

    def distance(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the mean squared distance between the rows of each pair of groups."""
        pairs = torch.stack([first, second], 1)
        signs = self.mean.new_ones(pairs.shape)
        signs[:, 1] = -1

        def between(part: slice, some: Tensor) -> Tensor:
            # This gathers and subtracts in one pass over memory, in half the time.
            gap = embedding_bag(some, self.mean, mode="sum", per_sample_weights=signs[part])
            return torch.linalg.vector_norm(gap, dim=1).square_()

        gaps = Rows.of(pairs).collect(between, self.mean.shape[1] // 2)
        return gaps + self.spread[pairs].sum(1)

    def pooled(self, labels: Tensor, count: int) -> "Groups":
        """Return the unions of the groups that share a label."""
        size = self.size.new_zeros(count).scatter_add_(0, labels, self.size)
        share = self.size / size[labels]
        mean = sorted_sum(self.mean, labels, share, count, self.mean.dtype)

        def to_the_union(part: slice, x: Tensor) -> Tensor:
            return torch.linalg.vector_norm(mean.index_select(0, labels[part]).sub_(x), dim=1)

        moved = Rows.of(self.mean).collect(to_the_union)
        spread = share * self.spread.addcmul(moved, moved)
        spread = torch.zeros_like(size).scatter_add_(0, labels, spread)
        return Groups(mean=mean, spread=spread, size=size)


class Linkage:
    """The state of an agglomeration: the present ``groups``, and the joins that made them.

    A group goes by the ``name`` of one of the first groups. ``height`` is its last join's cost.
    """

    def __init__(self, groups: Groups, slack: float | None = None) -> None:
        self.groups = groups
        self.slack = slack or _SLACK
        self.height = torch.zeros_like(groups.size)
        self.name = torch.arange(len(groups), device=groups.size.device)
        self._joins = [self.name.new_zeros(0, 2)]
        self._heights = [self.height[:0]]

    def __len__(self) -> int:
        return len(self.name)

    def pairs(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """Return each pair of different groups once."""
        keys = first.maximum(second).add_(first.minimum(second), alpha=len(self))
        keys = keys[first != second].unique()
        return keys // len(self), keys % len(self)

    def join(
        self, first: Tensor, second: Tensor, cost: Tensor, least_cost: Tensor | None = None
    ) -> Tensor:
        """Join the pairs that are nearly the best for both sides, and return each one's new group.

        A group's pairs that aren't listed cost at least its ``least_cost`` [K].
        """
        own = torch.arange(len(self), device=cost.device)
        far = torch.full_like(self.height, math.inf)
        source = torch.cat([first, second])
        target = torch.cat([second, first])
        # A cost that compares with nothing would stop all joins, and the rounds would never end.
        cost = cost.nan_to_num().repeat(2)
        choice = best_offer(own, -far, source, target, -cost)
        cost = far.scatter_reduce(0, source, cost, "amin")
        limit = self.slack * (cost if least_cost is None else cost.minimum(least_cost))
        # Of two groups that choose each other, the first stays where it is.
        moves = (cost <= limit.minimum(limit[choice])) & ((choice[choice] != own) | (choice < own))
        moves &= cost <= limit[roots(choice.where(moves, own))]
        root = roots(choice.where(moves, own))
        gone = flatnonzero(moves)
        kept = flatnonzero(~moves)
        label = (~moves).cumsum(0).sub_(1)[root]
        # A join never comes before those that it builds on.
        below = self.height[kept].scatter_reduce_(0, label, self.height, "amax")
        self._joins.append(torch.stack([self.name[root[gone]], self.name[gone]], 1))
        self._heights.append(cost[gone].maximum(below[label[gone]]))
        self.height = below.scatter_reduce_(0, label[gone], self._heights[-1], "amax")
        self.groups = self.groups.pooled(label, len(kept))
        self.name = self.name[kept]
        return label

    def finish(self) -> tuple[Tensor, Tensor]:
        """Return the joins [n, 2], cheapest first, and their costs [n]."""
        height, order = torch.cat(self._heights).sort(stable=True)
        return torch.cat(self._joins)[order], height


def listed_pairs(index: Tensor) -> tuple[Tensor, Tensor]:
    """Return the pairs that a table [K, c] of each group's candidates lists."""
    own = arange_like(index)
    return own[:, None].expand_as(index).flatten(), index.flatten()


def candidates(groups: Groups, generator: Generator | None) -> Tensor:
    """Return the groups [K, c] whose rows are nearest to each group's."""
    return nearest_rows(groups.mean, generator, _CANDIDATES, groups.spread).index


def average_linkage(groups: Groups, limit: float, generator: Generator) -> tuple[Tensor, Tensor]:
    """Return the joins [n, 2] of groups, and the mean squared distance across each.

    It ends once no join under the ``limit`` is left.
    """
    linkage = Linkage(groups, _SLACK_TO_A_LIMIT)
    while len(linkage) > 1:
        index = candidates(linkage.groups, generator)
        first, second = listed_pairs(index)
        cost = linkage.groups.distance(first, second)
        if cost.min() >= limit:
            break
        least_cost = cost.view(index.shape).amax(1)
        for turn in range(_ROUNDS):
            size = linkage.groups.size
            label = linkage.join(first, second, cost, least_cost if turn else None)
            first, second = linkage.pairs(label[first], label[second])
            if not len(first) or turn == _ROUNDS - 1:
                break
            # A union's distance to any group is the mean of its parts', and so is its bound.
            least_cost = torch.zeros_like(linkage.height).scatter_add_(0, label, least_cost * size)
            least_cost = least_cost / linkage.groups.size
            cost = linkage.groups.distance(first, second)
    return linkage.finish()


def graph_linkage(groups: Groups, links: Links, generator: Generator) -> Tensor:
    """Return the joins [N − 1, 2] of linked groups, by distance and by links."""
    linkage = Linkage(groups)
    first, second = listed_pairs(links.index)
    weight = links.weight.flatten()
    while len(linkage) > 1:
        for _ in range(_ROUNDS):
            apart = flatnonzero(first != second)
            if not len(apart):
                break
            first = first[apart]
            second = second[apart]
            first, second, weight = sum_pairs(
                first.minimum(second), first.maximum(second), weight[apart], len(linkage)
            )
            size = linkage.groups.size
            density = (weight / size[first].minimum(size[second])).add_(_FEW_LINKS)
            cost = linkage.groups.distance(first, second) * density.pow_(-_LINK_POWER)
            label = linkage.join(first, second, cost)
            first = label[first]
            second = label[second]
        # While links are many, they stand in for a search.
        enough = _CANDIDATES if len(linkage) <= _CHEAP_SEARCH else 1
        if len(linkage) > 1 and len(apart) <= enough * len(linkage):
            # Near groups may have no link, and so a graph in pieces still has one tree.
            near = listed_pairs(candidates(linkage.groups, generator))
            first = torch.cat([first, near[0]])
            second = torch.cat([second, near[1]])
            weight = pad(weight, (0, len(near[0])))
    return linkage.finish()[0]


def groups_within(groups: Groups, limit: float, generator: Generator) -> Tensor:
    """Return the labels of groups that average linkage joins under a mean squared distance."""
    own = torch.arange(len(groups), device=groups.size.device)
    joins, costs = average_linkage(groups, limit, generator)
    first, second = joins[costs < limit].unbind(1)
    return renumber(roots(own.index_copy(0, second, first)))[0]
