"""K-means and its seeding, in steps of fixed shape, for a batch of problems or for one table."""

import math
from typing import Protocol

import torch
from torch import Tensor

from .._core.devices import chunk_length
from .._core.indices import arange_like
from .._core.mapping import take

_MANY = 32  # A budget for speed.


class Points(Protocol):
    """B problems' rows [B, N, F], with a ``weight`` and squared ``norms`` [B, N]."""

    weight: Tensor

    @property
    def norms(self) -> Tensor: ...

    def products(self, centres: Tensor) -> Tensor:
        """Return the inner products [B, K, N] with centres [B, K, F]."""

    def best(self, centres: Tensor, offset: Tensor | None = None) -> Tensor:
        """Return each row's centre [B, N], of the highest product plus ``offset`` [B, K]."""

    def sums(self, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Return each cluster's sum of rows [B, K, F], and its weight [B, K]."""

    def pick(self, mass: Tensor, draws: Tensor) -> Tensor:
        """Return rows [B, m, F] in proportion to ``mass`` [B, N], by uniform ``draws`` [B, m]."""

    def total(self, values: Tensor) -> Tensor:
        """Return the weighted sums [B, m] over all rows of ``values`` [B, m, N]."""


class Dense:
    """:class:`Points` that are one tensor."""

    def __init__(self, x: Tensor, weight: Tensor) -> None:
        self.x = x
        self.weight = weight.to(x.dtype)

    @property
    def norms(self) -> Tensor:
        return torch.linalg.vector_norm(self.x, dim=2).square()

    def products(self, centres: Tensor) -> Tensor:
        return centres @ self.x.mT

    def best(self, centres: Tensor, offset: Tensor | None = None) -> Tensor:
        step = max(chunk_length(centres.device, centres.shape[0] * centres.shape[1] // 4), 256)
        scores = (centres @ part.mT for part in self.x.split(step, 1))
        shifted = (v if offset is None else v.add_(offset[:, :, None]) for v in scores)
        return torch.cat([v.max(1).indices for v in shifted], 1)

    def members(self, labels: Tensor, count: int) -> Tensor:
        """Return each row's weight in each cluster, [B, K, N]."""
        blank = self.weight.new_zeros(len(labels), count, labels.shape[1])
        return blank.scatter(1, labels[:, None], self.weight[:, None])

    def sums(self, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
        x = self.x
        weight = self.weight
        sizes = weight.new_zeros(len(x), count).scatter_add(1, labels, weight)
        if count <= 2 * _MANY:
            return self.members(labels, count) @ x, sizes
        slot = labels + count * arange_like(x)[:, None]
        sums = x.new_zeros(len(x) * count, x.shape[2])
        sums = sums.index_add(0, slot.flatten(), (x * weight[:, :, None]).flatten(0, 1))
        return sums.view(len(x), count, -1), sizes

    def pick(self, mass: Tensor, draws: Tensor) -> Tensor:
        cumulative = mass.double().cumsum(1)
        position = torch.searchsorted(cumulative, draws * cumulative[:, -1:])
        return take(self.x, position.clamp_max(mass.shape[1] - 1))

    def total(self, values: Tensor) -> Tensor:
        return values.mul_(self.weight[:, None]).sum(2)


def far_apart(points: Points, draws: Tensor, pace: int) -> tuple[Tensor, Tensor]:
    """Return seeds [B, K, F] by greedy k-means++ (Arthur and Vassilvitskii 2007), and labels.

    Each is the best of its own tries, by uniform ``draws`` [B, K, tries]. They come one more at a
    time for every ``pace`` that there are, so that products are wide and ranks seldom communicate.
    """
    count, tries = draws.shape[1:]
    norms = points.norms
    nearest = torch.full_like(norms, math.inf)
    mass = points.weight
    chosen = 0
    seeds = []
    labels = torch.zeros_like(norms, dtype=torch.long)
    while chosen < count:
        wanted = min(1 + chosen // pace, count - chosen, _MANY)
        trials = points.pick(mass, draws[:, chosen : chosen + wanted].flatten(1))
        square = torch.linalg.vector_norm(trials, dim=2, keepdim=True).square()
        distance = points.products(-2 * trials).add_(square).add_(norms[:, None]).clamp_min_(0)
        potential = points.total(distance.minimum(nearest[:, None])).view(-1, wanted, tries)
        best = potential.argmin(2) + torch.arange(wanted, device=draws.device) * tries
        near, seed = take(distance, best).min(1)
        labels = labels.where(nearest <= near, chosen + seed)
        nearest = nearest.minimum(near)
        chosen = chosen + wanted
        mass = points.weight * (nearest + 1e-30)
        seeds.append(take(trials, best))
    return torch.cat(seeds, 1), labels


def nearest_mean(points: Points, means: Tensor, sizes: Tensor | None = None) -> Tensor:
    """Return each row's nearest of the ``means`` [B, K, F], but for any of no size."""
    offset = torch.linalg.vector_norm(means, dim=2).square() / -2
    if sizes is not None:
        offset = offset.masked_fill(sizes == 0, -math.inf)
    return points.best(means, offset)


def lloyd(
    points: Points, labels: Tensor, count: int, steps: int, directions: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Take steps of k-means. Return labels, the centres that gave them, and those ones' sizes.

    Given first ``directions`` [B, K, F], it is spherical: centres have unit length, an empty one
    stays where it is, and it stops once no label changes.
    """
    for step in range(steps):
        sums, sizes = points.sums(labels, count)
        last = labels
        if directions is None:
            centres = sums.div_(sizes.clamp_min(1e-30)[:, :, None])
            labels = nearest_mean(points, centres, sizes)
            continue
        length = torch.linalg.vector_norm(sums, dim=2, keepdim=True)
        centres = directions = torch.where(length > 1e-12, sums / length, directions)
        labels = points.best(centres)
        # This check synchronises a GPU with the host, so there it is done less often.
        if (labels.is_cpu or step % 4 == 3) and not ((last != labels) * points.weight).any():
            break
    return labels, centres, sizes


def ward_groups(means: Tensor, sizes: Tensor, count: int) -> Tensor:
    """Return the group [B, M] among ``count`` of each mean, joining by Ward's criterion.

    Each mean offers to join a larger one, so no joins form a circle, and a round can take the
    cheapest half of those that are left. So the last and hardest are made one at a time.
    """
    size = means.shape[1]
    own = torch.arange(means.shape[1], device=means.device)
    group = own.expand(len(means), -1)
    left = size - count
    sizes = sizes.clamp_min(1e-9)
    means = means - (sizes[:, None] @ means) / sizes.sum(1)[:, None, None]
    while left:
        square = torch.linalg.vector_norm(means, dim=2).square()
        gone = group != own
        rank = sizes.argsort(dim=1, descending=True, stable=True).argsort(1)
        cost = square.masked_fill(gone, math.inf)[:, None] + square[:, :, None]
        cost = cost.masked_fill_(rank[:, None] >= rank[:, :, None], math.inf)
        cost = cost.baddbmm_(means, means.mT, alpha=-2)
        cost = cost.div_(1 / sizes[:, None] + 1 / sizes[:, :, None])
        price, partner = cost.min(2)
        joins = max(left // 2, 1)
        chosen = price.masked_fill(gone, math.inf).topk(joins, largest=False).indices
        group = group.scatter(1, chosen, partner.gather(1, chosen))
        left = left - joins
        for _ in range(int(joins).bit_length()):
            group = group.gather(1, group)
        if left:
            means, sizes = Dense(means, sizes * ~gone).sums(group, size)
            sizes = sizes.clamp_min(1e-9)
            means /= sizes[:, :, None]
    return ((group == own).cumsum(1) - 1).gather(1, group)


def joined(points: Points, labels: Tensor, seeds: int, count: int, steps: int) -> Tensor:
    """Return labels among ``count`` clusters, from those of more ``seeds``.

    In high dimension k-means++ misses some clusters and seeds others twice. Seeding some more, and
    joining the closest after a few steps, corrects most of that.
    """
    labels = lloyd(points, labels, seeds, steps)[0]
    sums, sizes = points.sums(labels, seeds)
    return ward_groups(sums / sizes.clamp_min(1e-30)[:, :, None], sizes, count).gather(1, labels)
