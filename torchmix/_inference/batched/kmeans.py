"""K-means on rows [B, N, F] with weights [B, N] of 0 or 1, in steps of fixed shapes."""

import math

import torch
from torch import Generator, Tensor

from ..._core.draws import golden_steps, uniform_like
from ..._core.mapping import take
from ..._core.vectors import unit
from ...data import Rows

_LLOYD_STEPS, _WARD_ROUNDS = 2, 8
# Each seed is the best of a few tries, and of fewer if there are so many seeds.
_MANY = 32


def members(labels: Tensor, weight: Tensor, count: int) -> Tensor:
    """Return each row's weight in each cluster, [B, K, N]."""
    blank = weight.new_zeros(len(labels), count, labels.shape[1])
    return blank.scatter(1, labels[:, None], weight[:, None])


def _seed(x: Tensor, weight: Tensor, count: int, generator: Generator | None) -> Tensor:
    """Return each row's nearest among ``count`` rows that lie far apart: greedy k-means++.

    With no generator the draws are a fixed, evenly spread sequence, the same for every problem.
    """
    tries, norms = 3 if count > _MANY else 4, torch.linalg.vector_norm(x, dim=2).square()
    draws = golden_steps(count * tries + 1, x.device)[1:].expand(len(x), -1)
    draws = draws if generator is None else uniform_like(draws, generator)
    nearest, mass, chosen = torch.full_like(norms, math.inf), weight, 0
    labels = torch.zeros_like(norms, dtype=torch.long)
    while chosen < count:
        # Seeds come a few at a time, each the best of its own tries, so that products are wide.
        wanted = min(1 + chosen // 4, count - chosen, _MANY)
        cumulative = mass.double().cumsum(1)
        targets = draws[:, chosen * tries : (chosen + wanted) * tries] * cumulative[:, -1:]
        trial = torch.searchsorted(cumulative, targets).clamp_max(x.shape[1] - 1)
        offset = take(norms, trial)[:, :, None] + norms[:, None]
        distance = offset.baddbmm_(take(x, trial), x.mT, alpha=-2).clamp_min_(0)
        potential = distance.minimum(nearest[:, None]).mul_(weight[:, None]).sum(2)
        first = torch.arange(wanted, device=x.device) * tries
        near, seed = take(distance, first + potential.view(-1, wanted, tries).argmin(2)).min(1)
        labels = labels.where(nearest <= near, chosen + seed)
        nearest, chosen = nearest.minimum(near), chosen + wanted
        mass = weight * (nearest + 1e-30)
    return labels


def _sums(x: Tensor, weight: Tensor, labels: Tensor, count: int) -> Tensor:
    """Return each cluster's sum of rows, [B, K, F]."""
    if count <= 2 * _MANY:
        return members(labels, weight, count) @ x
    slot = labels + count * torch.arange(len(x), device=x.device)[:, None]
    sums = x.new_zeros(len(x) * count, x.shape[2])
    sums = sums.index_add(0, slot.flatten(), (x * weight[:, :, None]).flatten(0, 1))
    return sums.view(len(x), count, -1)


def _best(x: Tensor, centres: Tensor, offset: Tensor | None = None) -> Tensor:
    """Return each row's centre [B, N], of the highest product plus ``offset`` [B, K, 1]."""
    step = max(Rows.of(x[0]).chunk_length(len(x) * centres.shape[1] // 4), 256)
    scores = (centres @ part.mT for part in x.split(step, 1))
    return torch.cat([(v if offset is None else v.add_(offset)).max(1).indices for v in scores], 1)


def _lloyd(x: Tensor, weight: Tensor, labels: Tensor, count: int) -> tuple[Tensor, ...]:
    """Return new labels, and the means [B, K, F] and sizes [B, K] of the old ones."""
    sizes = weight.new_zeros(len(x), count).scatter_add(1, labels, weight)[:, :, None]
    means = _sums(x, weight, labels, count).div_(sizes.clamp_min(1))
    half = torch.linalg.vector_norm(means, dim=2, keepdim=True).square() / 2
    return _best(x, means, -half.masked_fill(sizes == 0, math.inf)), means, sizes[:, :, 0]


def _ward(means: Tensor, sizes: Tensor, count: int) -> Tensor:
    """Return the group [B, M] among ``count`` of each mean, joining by Ward's criterion.

    Each mean offers to join an earlier one, so no joins form a circle, and a round can take a fixed
    number of the cheapest. With few to make, that is one at a time.
    """
    size, own = means.shape[1], torch.arange(means.shape[1], device=means.device)
    group, left = own.expand(len(means), -1), size - count
    sizes = sizes.clamp_min(1e-9)
    means = means - (sizes[:, None] @ means) / sizes.sum(1)[:, None, None]
    later = means.new_full((size, size), math.inf).triu_()
    for turn in range(min(left, _WARD_ROUNDS), 0, -1):
        square, gone = means.square().sum(2), group != own
        cost = (square.masked_fill(gone, math.inf)[:, None] + square[:, :, None]).add_(later)
        cost = cost.baddbmm_(means, means.mT, alpha=-2).div_(
            1 / sizes[:, None] + 1 / sizes[:, :, None]
        )
        price, partner = cost.min(2)
        joins = left // turn
        chosen = price.masked_fill(gone, math.inf).topk(joins, largest=False).indices
        group, left = group.scatter(1, chosen, partner.gather(1, chosen)), left - joins
        for _ in range(joins.bit_length()):
            group = group.gather(1, group)
        if left:
            live = sizes * ~gone
            sizes = torch.zeros_like(sizes).scatter_add(1, group, live).clamp_min(1e-9)
            shares = (live / sizes.gather(1, group))[:, :, None]
            means = torch.zeros_like(means).scatter_add(
                1, group[:, :, None].expand_as(means), shares * means
            )
    return ((group == own).cumsum(1) - 1).gather(1, group)


def seeded_labels(x: Tensor, weight: Tensor, count: int, generator: Generator | None) -> Tensor:
    """Return labels [B, N] from k-means++.

    In high dimension that misses some clusters and seeds others twice. Seeding some more, and
    joining the closest, mends most of that.
    """
    seeds = count + min(count // 2, 4 + count // 4) + 1
    labels = _seed(x, weight, seeds, generator)
    for _ in range(_LLOYD_STEPS):
        labels, means, sizes = _lloyd(x, weight, labels, seeds)
    return _ward(means, sizes, count).gather(1, labels)


def refined(x: Tensor, weight: Tensor, labels: Tensor, count: int) -> Tensor:
    """Return the labels after a few steps of k-means."""
    for _ in range(_LLOYD_STEPS):
        labels = _lloyd(x, weight, labels, count)[0]
    return labels


def spherical_means(
    x: Tensor, weight: Tensor, labels: Tensor, centres: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Return labels and centres after at most so many steps from these; an empty one stays."""
    for step in range(steps):
        sums = _sums(x, weight, labels, centres.shape[1])
        length = torch.linalg.vector_norm(sums, dim=2, keepdim=True)
        centres = torch.where(length > 1e-12, sums / length, centres)
        last, labels = labels, _best(x, centres)
        # Asking makes the host wait for a GPU, so there it is done less often.
        if (x.device.type == "cpu" or step % 4 == 3) and not ((last != labels) * weight).any():
            break
    return labels, unit(centres)
