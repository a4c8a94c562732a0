"""K-means on rows [B, N, F] with weights [B, N] of 0 or 1, in steps of fixed shapes."""

import math

import torch
from torch import Generator, Tensor

from ..._core.draws import golden_steps, uniform_like
from ..._core.vectors import unit

_LLOYD_STEPS = 2
# Each seed is the best of a few tries, and of fewer if there are so many seeds.
_MANY = 32


def take(values: Tensor, index: Tensor) -> Tensor:
    """Return each problem's ``values`` [B, N, ...] at its own positions [B, M]."""
    first = torch.arange(len(index), device=index.device)[:, None] * values.shape[1]
    return values.flatten(0, 1).index_select(0, (first + index).flatten()).unflatten(0, index.shape)


def members(labels: Tensor, weight: Tensor, count: int) -> Tensor:
    """Return each row's weight in each cluster, [B, K, N]."""
    blank = weight.new_zeros(len(labels), count, labels.shape[1])
    return blank.scatter(1, labels[:, None], weight[:, None])


def _seed(x: Tensor, weight: Tensor, count: int, generator: Generator | None) -> Tensor:
    """Return squared distances [B, count, N] to rows that lie far apart: greedy k-means++.

    With no generator the draws are a fixed, evenly spread sequence, the same for every problem.
    """
    tries, norms = 3 if count > _MANY else 4, torch.linalg.vector_norm(x, dim=2).square()
    draws = golden_steps(count * tries + 1, x.device)[1:].expand(len(x), -1)
    draws = draws if generator is None else uniform_like(draws, generator)
    nearest, mass, found, chosen = torch.full_like(norms, math.inf), weight, [], 0
    while chosen < count:
        # Seeds come a few at a time, each the best of its own tries, so that products are wide.
        wanted = min(1 + chosen // 4, count - chosen)
        cumulative = mass.double().cumsum(1)
        targets = draws[:, chosen * tries : (chosen + wanted) * tries] * cumulative[:, -1:]
        trial = torch.searchsorted(cumulative, targets).clamp_max(x.shape[1] - 1)
        offset = take(norms, trial)[:, :, None] + norms[:, None]
        distance = torch.baddbmm(offset, take(x, trial), x.mT, alpha=-2).clamp_min(0)
        potential = (distance.minimum(nearest[:, None]) * weight[:, None]).sum(2)
        first = torch.arange(wanted, device=x.device) * tries
        found.append(take(distance, first + potential.view(-1, wanted, tries).argmin(2)))
        nearest, chosen = nearest.minimum(found[-1].amin(1)), chosen + wanted
        mass = weight * (nearest + 1e-30)
    return torch.cat(found, 1)


def _lloyd(x: Tensor, weight: Tensor, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return new labels, and the means [B, K, F] of the old ones."""
    member = members(labels, weight, count)
    sizes = member.sum(2, keepdim=True)
    means = (member / sizes.clamp_min(1)) @ x
    half = torch.linalg.vector_norm(means, dim=2, keepdim=True).square() / 2
    scores = torch.baddbmm(-half.masked_fill(sizes == 0, math.inf), means, x.mT)
    return scores.max(1).indices, means


def _ward(means: Tensor, sizes: Tensor, count: int) -> Tensor:
    """Return the group [B, M] among ``count`` of each mean, joining by Ward's criterion."""
    size, own = means.shape[1], torch.arange(means.shape[1], device=means.device)
    products, group = (means @ means.mT).double(), own.expand(len(means), -1)
    square = products.diagonal(0, 1, 2)
    sizes = sizes.double().clamp_min(1e-9)
    distance = square[:, None] + square[:, :, None] - 2 * products
    cost = (distance / (1 / sizes[:, None] + 1 / sizes[:, :, None])).clamp_min(0)
    cost = cost.masked_fill(own[:, None] == own, math.inf)
    for _ in range(size - count):
        price, best = cost.flatten(1).min(1, keepdim=True)
        pair = torch.cat([best // size, best % size], 1)
        both, kept, gone = take(sizes, pair), own == pair[:, :1], own == pair[:, 1:]
        total = both.sum(1, keepdim=True)
        # Lance and Williams's update.
        row = ((both[:, :, None] + sizes[:, None]) * take(cost, pair)).sum(1) - sizes * price
        row = row / (total + sizes)
        cost = torch.where(
            kept[:, None], row[:, :, None], cost.where(~kept[:, :, None], row[:, None])
        )
        cost = cost.masked_fill(gone[:, None] | gone[:, :, None], math.inf)
        sizes, group = total.where(kept, sizes), pair[:, :1].where(group == pair[:, 1:], group)
    return ((group == own).cumsum(1) - 1).gather(1, group)


def seeded_labels(x: Tensor, weight: Tensor, count: int, generator: Generator | None) -> Tensor:
    """Return labels [B, N] from k-means++.

    In high dimension that misses some clusters and seeds others twice. Seeding some more, and
    joining the closest, mends most of that.
    """
    seeds = count + min(count // 2, 4 + count // 4) + 1
    labels = _seed(x, weight, seeds, generator).min(1).indices
    for _ in range(_LLOYD_STEPS):
        last, (labels, means) = labels, _lloyd(x, weight, labels, seeds)
    return _ward(means, members(last, weight, seeds).sum(2), count).gather(1, labels)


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
        sums = members(labels, weight, centres.shape[1]) @ x
        length = torch.linalg.vector_norm(sums, dim=2, keepdim=True)
        centres = torch.where(length > 1e-12, sums / length, centres)
        last, labels = labels, (centres @ x.mT).max(1).indices
        # Asking makes the host wait for a GPU, so there it is done less often.
        if (x.device.type == "cpu" or step % 4 == 3) and not ((last != labels) * weight).any():
            break
    return labels, unit(centres)
