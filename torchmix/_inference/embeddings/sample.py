"""The rows that are clustered and kept: all of a moderate table, and enough of a large one."""

import math

import torch
from torch import Generator, Tensor

from ..._core.draws import uniform_like
from ..._core.groups import count_labels, rank_in_group, renumber, tally
from ..._core.vectors import highest
from ...data import Batch, Rows
from ..copies import distinct
from ..graph.neighbours import nearest_rows
from .votes import Known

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
    label: Tensor  # [M], or −1 for noise
    place: Tensor  # [M], in the rows' tree; until it is clustered, that of its component
    known: Tensor  # [M], the class that the user gave, or −1
    votes: Tensor  # [M], by how much that class leads among the row's copies
    held: Tensor  # [M], the part of a merged or split cluster that the row must stay in, or −1
    runs: Tensor  # [M, R], its label in each run of a consensus, or −1
    copied: Tensor  # [M], whether it came more often than other rows of its batch
    settled: Tensor  # [M], whether it has been clustered, and not only labelled
    stray: Tensor  # [M], whether it came since, and fits none of them


def priority_sample(
    weight: Tensor, size: int, generator: Generator, turn: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the positions of at most ``size`` rows, and weights with which they stand for all.

    This is the priority sampling of Duffield, Lund and Thorup (2007). Up to half of the room first
    goes to the rows that have a finite ``turn``, from the lowest.
    """
    if len(weight) <= size:
        return torch.arange(len(weight), device=weight.device), weight
    priority = weight / uniform_like(weight, generator)
    if turn is not None:
        order = priority.argsort(descending=True)
        first = order[turn[order].argsort(stable=True)[: size // 2]]
        priority[first] = priority[first].masked_fill(turn[first].isfinite(), math.inf)
    priority, chosen = priority.topk(size + 1)
    chosen, order = chosen[:-1].sort()
    least = priority[-1] * priority[order].isfinite()
    return chosen, weight[chosen].maximum(least)


def turns(groups: Tensor, room: int) -> Tensor:
    """Give each group's rows turns from 0, for a quarter of the room. Rows of −1 get none."""
    group, count = renumber(groups)
    rank = rank_in_group(group)
    return rank.double().where(
        (groups >= 0) & (rank < max(room // (4 * max(count, 1)), 1)), math.inf
    )


def without_copies(sample: Sample) -> tuple[Sample, Tensor]:
    """Merge equal rows, whose known classes don't differ, into the first. Also count them."""
    first, group = distinct(Rows.of(sample.x))
    merged = sample[first].replace(weight=tally(group, sample.weight, len(first)))
    merged.known.scatter_reduce_(0, group, sample.known, "amax")
    merged.votes.scatter_reduce_(0, group, sample.votes, "amax")
    return merged, count_labels(group, len(first))


def take_sample(rows: Rows, known: Known, size: int, first: Tensor, generator: Generator) -> Sample:
    """Return at most ``size`` distinct rows that have weight, favouring those marked ``first``.

    Each rank draws its share, with its own ``generator``, and all get the whole sample.
    """
    size = -(-size * len(rows) // rows.count) if rows.team.size > 1 else size
    used = (rows.weights() > 0).nonzero()[:, 0]
    turn = turns(known.classes[used], size)
    chosen, weight = priority_sample(
        rows.weights()[used], size, generator, turn.where(~first[used], turn.clamp_max(1))
    )
    chosen = used[chosen]
    no, none = torch.zeros_like(chosen, dtype=torch.bool), torch.full_like(chosen, -1)
    sample = Sample(
        x=rows.read(chosen),
        weight=weight,
        position=chosen + rows.offset,
        label=none,
        place=none,
        known=known.classes[chosen],
        votes=known.votes[chosen],
        held=none,
        runs=none[:, None][:, :0],
        copied=no,
        settled=no,
        stray=no,
    )
    sample, copies = without_copies(sample.map(rows.team.cat))
    return sample.replace(copied=copies > copies.min()) if len(sample) else sample


def rows_needed(rows: Rows, generator: Generator) -> int:
    """Return the size of a sample that holds several rows of nearly every row's cluster."""
    if rows.count <= ORDINARY_ROWS:
        return ORDINARY_ROWS
    team, count = rows.team, min(rows.count, _PROBED_ROWS)
    order = torch.randperm(len(rows), generator=generator, device=rows.device)
    probes = team.cat(rows.read(order[: -(-_PROBES * len(rows) // rows.count)].sort().values))
    if rows.count > count:
        rows = rows.local(order[: count * len(rows) // rows.count].sort().values)
    ranks = 16 * _NEEDED * count // ORDINARY_ROWS + 1
    products = probes[:, :0]
    for start in range(0, len(rows), ORDINARY_ROWS):
        x = rows.read(slice(start, start + ORDINARY_ROWS))
        found = torch.addmm(torch.linalg.vector_norm(x, dim=1).square_(), probes, x.mT, beta=-0.5)
        found = torch.cat([products, found], 1)
        products = highest(found, min(ranks, found.shape[1]))[0]
    products = team.cat(products.mT).mT.topk(ranks).values
    distance = (probes.square().sum(1, keepdim=True) / 2 - products).clamp_min(1e-6)
    size = ORDINARY_ROWS
    # A row's copies are no cluster.
    copies = (distance <= 1e-5).sum(1, keepdim=True)
    while size < count:
        rank = _NEEDED * count // size
        near = distance.gather(1, copies.clamp(max(rank // 16, 2), rank))[:, 0]
        jumps = (distance[:, rank] / near).log() > _JUMP * (
            distance[:, 16 * rank] / distance[:, rank]
        ).log()
        if jumps.double().mean() < _MISSED:
            break
        size *= 2
    return size


def grouped_strays(
    rows: Rows, stray: Tensor, distance: Tensor, generator: Generator, shared: Generator
) -> Tensor:
    """Return the positions, among ``stray``, of rows that are like each other.

    Such a row is nearer to a few others than its ``distance`` [N] to the mixture. All ranks
    draw alike from the ``shared`` generator.
    """
    team, room = rows.team, 4 * ORDINARY_ROWS // rows.team.size
    stray = stray[priority_sample(rows.weights()[stray], room, generator)[0]]
    x = team.cat(rows.read(stray))
    if len(x) < _STRAY_GROUP:
        return stray[:0]
    near = nearest_rows(x - x.mean(0), shared, _STRAY_GROUP - 1, team=team).distance[:, -1] / 2
    return stray[team.own(near, len(stray)) < distance[stray]]
