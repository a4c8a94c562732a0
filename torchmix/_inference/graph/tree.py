"""A tree as a list of joins, and as a row of leaves in which every branch is a range."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.weak import WeakIdKeyDictionary

from ..._core.indices import largest_first
from ..._storage.registry import storable
from .links import roots

_UNRELATED = -5.0
_RANGES = WeakIdKeyDictionary()  # Apart from their trees, so that they are never stored with them.


@storable("Tree")
@dataclass(frozen=True)
class Tree:
    """``joins`` [M − 1, 2] each put the group of a second leaf into that of a first."""

    joins: Tensor

    def __len__(self) -> int:
        return len(self.joins) + 1

    def cut(self, count: int) -> Tensor:
        """Return each leaf's cluster at the level with ``count`` clusters."""
        first, second = self.joins[: len(self) - count].unbind(1)
        own = torch.arange(len(self), device=self.joins.device)
        root = roots(own.index_copy(0, second, first))
        return (root == own).cumsum(0).sub_(1)[root]

    def in_a_row(self) -> tuple[Tensor, Tensor]:
        """Return each leaf's place [M] in a row, and the join [M − 1] between each two places."""
        count = len(self)
        first, second = self.joins.unbind(1)
        # A leaf's group comes after those that joined the same leaf earlier.
        hop = first.new_full((count + 1,), count).index_copy_(0, second, first)
        hops = []
        size = torch.ones_like(hop)
        for _ in range(count.bit_length()):
            hops.append(hop)
            size = size.scatter_add(0, hop, size)
            hop = hop[hop]
        hosts, order = first.sort(stable=True)
        before = pad(size[second[order]].cumsum(0), (1, 0))
        offset = 1 + before[:-1] - before[torch.searchsorted(hosts, hosts)]
        place = torch.zeros_like(hop).index_copy_(0, second[order], offset)
        for hop in hops:
            place = place + place[hop]
        return place[:count], place[second].argsort()


class Ranges:
    """The shape of a tree whose join i lies between the leaves i and i + 1 of a row.

    Of two joins, that of higher ``rank`` [J] is nearer to the root. Join i covers the leaves from
    ``start`` [J] up to ``stop`` [J], and lies under ``parent`` [J]; the root is its own.
    """

    def __init__(self, rank: Tensor) -> None:
        self.rank = rank
        count = len(rank)
        own = torch.arange(count, device=rank.device)
        # A key orders the joins, and ends in their positions. Two walls stand at the ends.
        self._base = count + 1
        wall = 2**62
        self._keys = keys = pad(rank * self._base + own, (1, 1), value=wall)
        highest = [keys]
        for level in range(max(count.bit_length() - 1, 0)):
            later = pad(highest[-1][2**level :], (0, 2**level), value=wall)
            highest.append(highest[-1].maximum(later))
        #: The highest key among the 2^level that begin at each place.
        self._highest = torch.stack(highest)
        left = own + 1
        right = own + 2
        for level, table in reversed([*enumerate(highest)]):
            farther = (left - 2**level).clamp_min_(0)
            left = farther.where(table[farther] < keys[1:-1], left)
            right = right.add(table[right] < keys[1:-1], alpha=2**level)
        self.start = left - 1
        self.stop = right
        above = keys[self.start].minimum(keys[self.stop])
        self.parent = (above % self._base).where(above < wall, own)
        self.edges = torch.stack([self.start, own + 1, self.stop])

    def meeting(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the join at which each two leaves meet; for a leaf and itself, its first."""
        low = first.minimum(second) + 1
        high = first.maximum(second) + 1
        level = torch.frexp((high - low).clamp_min_(1).float()).exponent.long() - 1
        row = level * len(self._keys)
        top = self._highest.take(row + low).maximum(self._highest.take(row + high - (1 << level)))
        beside = self._keys[low - 1].minimum(self._keys[low])
        return top.where(low < high, beside) % self._base

    def over_leaves(self, values: Tensor) -> Tensor:
        """Return the sums [..., 2, J], over both sides of each join, of the leaves' ``values``."""
        totals = pad(values.double().cumsum(-1), (1, 0))
        return totals[..., self.edges].diff(dim=-2)

    def over_joins(self, values: Tensor) -> Tensor:
        """Return the sums [..., 2, J] of the ``values`` of the joins within those sides."""
        totals = pad(values.double().cumsum(-1), (1, 0))
        return totals[..., self.edges[1:] - 1] - totals[..., self.edges[:-1]]

    def highest_above(self, values: Tensor) -> Tensor:
        """Return the maximum of the ``values`` [..., J] of each join and its ancestors."""
        hop = self.parent
        for _ in range(len(hop).bit_length()):
            values = values.maximum(values[..., hop])
            hop = hop[hop]
        return values

    def weakest(self, values: Tensor, count: int) -> Tensor:
        """Mark so many joins [J] of low ``values``, with all their ancestors among them."""
        turn = largest_first(self.rank)
        turn = turn[self.highest_above(values)[turn].argsort(stable=True)]
        return torch.zeros_like(self.rank, dtype=torch.bool).index_fill_(0, turn[:count], True)

    def best_borders(self, gain: Tensor) -> Tensor:
        """Mark the joins [J] above the cut that keeps the highest total of their ``gain`` [J].

        What can be won by cutting a branch is r = max(0, r of both its sides − gain). Along a path
        that always takes the larger side, that is a cumulative sum less its running minimum. At
        most log₂ J such paths hang from each other, so that many passes settle all of them.
        """
        count = len(gain)
        own = torch.arange(count, device=gain.device)
        size = self.stop - self.start
        goes_on = (2 * size > size[self.parent]) & (self.parent != own)
        top = roots(self.parent.where(goes_on, own))
        order = (top * (count + 2) + size).argsort()
        path_start = torch.searchsorted(top[order], top[order])
        hangs_from = self.parent.where(~goes_on & (self.parent != own), count)
        won = torch.zeros_like(gain)
        for _ in range(count.bit_length()):
            below = gain.new_zeros(count + 1).scatter_add_(0, hangs_from, won)
            step = (below[:-1] - gain)[order]
            # Each path is lowered by all that came before it, which so can't be its minimum.
            lowered = pad(step.abs().cumsum(0), (1, 0))[path_start]
            total = pad(step.cumsum(0), (1, 0))
            running = total[1:] - lowered
            least = running.cummin(0).values.minimum(total[path_start] - lowered)
            won = won.index_copy(0, order, running - least)
        return ~self.highest_above(won <= 0)


def segments(borders: Tensor) -> Tensor:
    """Return the labels [J + 1] of a row of leaves that is cut at these ``borders`` [J]."""
    return pad(borders.cumsum(0), (1, 0))


@storable("Branches")
@dataclass(frozen=True)
class Branches:
    """A tree in the form of :class:`Ranges`, by its joins' ``rank`` [J].

    ``logit`` [J] is that of the probability that a row from either side of a join belong together.
    """

    rank: Tensor
    logit: Tensor

    def ranges(self) -> Ranges:
        if self.rank not in _RANGES:
            _RANGES[self.rank] = Ranges(self.rank.clone())
        return _RANGES[self.rank]

    def followed_by(self, other: "Branches", place: Tensor) -> tuple["Branches", Tensor]:
        """Return one tree of these leaves and of the other's at ``place``, with their new places.

        The other's leaves are unlike any of these.
        """
        used, place = place.unique(return_inverse=True)
        joins = other.ranges().meeting(used[:-1], used[1:])
        count = len(self.rank)
        later = other.rank[joins].argsort().argsort() + count
        rank = torch.cat([pad(self.rank, (0, 1), value=count + len(joins)), later])
        logit = torch.cat([pad(self.logit, (0, 1), value=_UNRELATED), other.logit[joins]])
        return Branches(rank, logit), place + count + 1

    def among(self, place: Tensor, group: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Line up leaves at these places [n] by ``group`` [n], and within one in the tree's order.

        Return that order [n], the join [n − 1] where each meets the next, and which are of
        different groups.
        """
        order = (group * (len(self.rank) + 1) + place).argsort(stable=True)
        place = place[order]
        joins = self.ranges().meeting(place[:-1], place[1:])
        return order, joins, group[order].diff() != 0

    def nested(self, place: Tensor, group: Tensor, home: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Do as :meth:`among`, but each group is a branch that hangs at its ``home`` place [K]."""
        order, within, apart = self.among(place, home.argsort(stable=True).argsort()[group])
        home = home[group[order]]
        return order, self.ranges().meeting(home[:-1], home[1:]).where(apart, within), apart

    def pairs_together(self, place: Tensor, group: Tensor, weight: Tensor) -> Tensor:
        """Return, for each join [J], the weight of the pairs across it that share a ``group``."""
        order, joins, apart = self.among(place, group)
        within = Ranges(self.rank[joins].masked_fill(apart, len(self.rank)))
        pairs = within.over_leaves(weight[order]).prod(0) * ~apart
        return pairs.new_zeros(len(self.rank)).scatter_add_(0, joins, pairs)
