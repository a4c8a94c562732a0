"""K-means on rows [B, N, F] with weights [B, N] of 0 or 1, in steps of fixed shapes."""

import math

import torch
from torch import Generator, Tensor

from ..._core.draws import golden_steps, uniform_like
from ..._core.vectors import unit

_LLOYD_STEPS, _WARD_ROUNDS = 2, 12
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
    """Return the group [B, M] among ``count`` of each mean, joining by Ward's criterion.

    Each mean offers to join an earlier one, so no joins form a circle, and a round can take a fixed
    number of the cheapest. With few to make, that is one at a time.
    """
    size, own = means.shape[1], torch.arange(means.shape[1], device=means.device)
    group, left = own.expand(len(means), -1), size - count
    sizes = sizes.clamp_min(1e-9)
    means = means - (sizes[:, None] @ means) / sizes.sum(1)[:, None, None]
    for turn in range(min(left, _WARD_ROUNDS), 0, -1):
        products, gone = means @ means.mT, group != own
        square = products.diagonal(0, 1, 2)
        cost = (square[:, None] + square[:, :, None]).sub_(products, alpha=2).clamp_min_(0)
        cost = cost / (1 / sizes[:, None] + 1 / sizes[:, :, None])
        price, partner = cost.masked_fill_(gone[:, None] | (own >= own[:, None]), math.inf).min(2)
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
