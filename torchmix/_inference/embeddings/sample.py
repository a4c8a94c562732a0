"""The rows that are clustered and kept: all of a moderate table, and enough of a large one."""

import math

import torch
from torch import Generator, Tensor

from ..._core.draws import uniform_like
from ..._core.groups import count_labels, tally
from ..._core.vectors import highest
from ...data import Batch, Rows
from ..copies import distinct
from ..graph.neighbours import nearest_rows

# Budgets for speed: so many rows are clustered, unless so many probes among so many ask for more.
ORDINARY_ROWS = 2**16
_PROBES, _PROBED_ROWS = 128, 2**21
# A cluster needs so many rows in the sample. Its rows show as a jump in a probe's distances, which
# is so many times what the next sixteen-fold step in rank adds.
_NEEDED, _JUMP = 8, 2.0
# The sample doubles while this share of the probes lie in clusters that it would miss.
_MISSED = 0.2
# So many outliers that are like each other make a group. Pairs come by chance too often.
_STRAY_GROUP = 3


class Sample(Batch):
    x: Tensor  # [M, D], distinct rows
    weight: Tensor  # [M], with that of each row's copies and of the rows that it stands for
    position: Tensor  # [M], among all rows so far
    label: Tensor  # [M]
    known: Tensor  # [M], the class that the user gave, or −1
    copied: Tensor  # [M], whether the row came more than once
    settled: Tensor  # [M], whether it was there when the clusters were last found
    stray: Tensor  # [M], whether it came since, and fits none of them


def priority_sample(
    weight: Tensor, size: int, generator: Generator, first: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the positions of at most ``size`` rows, and weights with which they stand for all.

    This is the priority sampling of Duffield, Lund and Thorup (2007). Rows that are marked
    ``first`` are all taken, if they leave half of the room.
    """
    if len(weight) <= size:
        return torch.arange(len(weight), device=weight.device), weight
    priority = weight / uniform_like(weight, generator)
    if first is not None:
        first = first & (priority >= priority.masked_fill(~first, 0).topk(size // 2).values[-1])
        priority = priority.masked_fill(first, math.inf)
    priority, chosen = priority.topk(size + 1)
    chosen, order = chosen[:-1].sort()
    least = priority[-1] * priority[order].isfinite()
    return chosen, weight[chosen].maximum(least)


def without_copies(sample: Sample) -> Sample:
    """Merge equal rows into the first of them, with their whole weight and any known class."""
    first, group = distinct(Rows.of(sample.x))
    known = sample.known[first].scatter_reduce_(0, group, sample.known, "amax")
    copied = sample.copied[first] | (count_labels(group, len(first)) > 1)
    weight = tally(group, sample.weight, len(first))
    return sample[first].replace(weight=weight, known=known, copied=copied)


def rows_needed(rows: Rows, generator: Generator) -> int:
    """Return the size of a sample that holds several rows of nearly every row's cluster."""
    if len(rows) <= ORDINARY_ROWS:
        return ORDINARY_ROWS
    order = torch.randperm(len(rows), generator=generator, device=rows.device)
    probes = rows.read(order[:_PROBES].sort().values)
    if len(rows) > _PROBED_ROWS:
        rows = rows.local(order[:_PROBED_ROWS].sort().values)
    ranks = 16 * _NEEDED * len(rows) // ORDINARY_ROWS + 1
    products = probes[:, :0]
    for start in range(0, len(rows), ORDINARY_ROWS):
        x = rows.read(slice(start, start + ORDINARY_ROWS))
        found = torch.addmm(torch.linalg.vector_norm(x, dim=1).square_(), probes, x.mT, beta=-0.5)
        found = torch.cat([products, found], 1)
        products = highest(found, min(ranks, found.shape[1]))[0]
    distance = (probes.square().sum(1, keepdim=True) / 2 - products).clamp_min(1e-6)
    size = ORDINARY_ROWS
    # A row's copies are no cluster.
    copies = (distance <= 1e-5).sum(1, keepdim=True)
    while size < len(rows):
        rank = _NEEDED * len(rows) // size
        near = distance.gather(1, copies.clamp(max(rank // 16, 2), rank))[:, 0]
        jumps = (distance[:, rank] / near).log() > _JUMP * (
            distance[:, 16 * rank] / distance[:, rank]
        ).log()
        if jumps.double().mean() < _MISSED:
            break
        size *= 2
    return size


def grouped_strays(rows: Rows, stray: Tensor, distance: Tensor, generator: Generator) -> Tensor:
    """Return the positions, among ``stray``, of rows that are like each other.

    Such a row is nearer to a few others than its ``distance`` [N] to the mixture.
    """
    if len(stray) < _STRAY_GROUP:
        return stray[:0]
    stray = stray[priority_sample(rows.weights()[stray], 4 * ORDINARY_ROWS, generator)[0]]
    x = rows.read(stray)
    near = nearest_rows(x - x.mean(0), generator, _STRAY_GROUP - 1).distance[:, -1] / 2
    return stray[near < distance[stray]]
