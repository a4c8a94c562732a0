"""The rows that are clustered and kept: all of a moderate table, and enough of a large one."""

import math

import torch
from torch import Generator, Tensor

from ..._core.draws import uniform_like
from ..._core.groups import count_labels, rank_in_group, renumber, tally
from ..._core.indices import arange_like, flatnonzero
from ..._core.vectors import highest
from ...data import Batch, Rows
from ..copies import distinct
from ..graph.neighbours import nearest_rows

# Budgets for speed: so many rows are clustered, unless so many probes among so many ask for more.
ORDINARY_ROWS = 2**16
_PROBES = 128
_PROBED_ROWS = 2**21
# A cluster needs so many rows in the sample. Its rows show as a jump in a probe's distances, which
# is so many times what the next sixteen-fold step in rank adds.
_NEEDED = 8
_JUMP = 2.0
# The sample doubles while this share of the probes lie in clusters that it would miss.
_MISSED = 0.2
# So many outliers that are like each other make a group. Pairs come by chance too often.
_STRAY_GROUP = 3


class KeptRows(Batch):
    x: Tensor  # [M, D], distinct rows
    weight: Tensor  # [M], with that of each row's copies and of the rows that it stands for
    position: Tensor  # [M], among all rows so far
    place: Tensor  # [M], in the rows' tree; until it is clustered, that of a row near it
    found: Tensor  # [M], names its cluster as fits, edits and classes leave it, before any answer
    region: Tensor  # [M], the id of its cluster after the answers
    in_edit: Tensor  # [M], whether a merge or a split binds it to that
    runs: Tensor  # [M, R], its label in each run of a consensus, or −1
    copied: Tensor  # [M], whether it came more often than other rows of its batch
    was_clustered: Tensor  # [M], whether it has been clustered, and not only labelled


def priority_sample(
    weight: Tensor, size: int, generator: Generator, turn: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the positions of at most ``size`` rows, and weights with which they stand for all.

    This is the priority sampling of Duffield, Lund and Thorup (2007). Up to half of the room first
    goes to the rows that have a finite ``turn``, from the lowest.
    """
    if len(weight) <= size:
        return arange_like(weight), weight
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
    each = max(room // (4 * max(count, 1)), 1)
    return rank.double().where((groups >= 0) & (rank < each), math.inf)


def take_sample(
    rows: Rows, classes: Tensor, size: int, first: Tensor, generator: Generator
) -> tuple[KeptRows, Tensor]:
    """Return at most ``size`` distinct rows that have weight, and their known ``classes``.

    Rows marked ``first`` are favoured. Each rank draws its share, with its own ``generator``, and
    all get the whole sample. The classes of copies must not differ, but for −1.
    """
    size = -(-size * len(rows) // rows.count) if rows.team.size > 1 else size
    used = flatnonzero(rows.weights() > 0)
    turn = turns(classes[used], size)
    turn = turn.where(~first[used], turn.clamp_max(1))
    chosen, weight = priority_sample(rows.weights()[used], size, generator, turn)
    chosen = used[chosen]
    drawn = rows.read(chosen), weight, chosen + rows.offset, classes[chosen]
    x, weight, position, classes = map(rows.team.cat, drawn)
    original, group = distinct(Rows.of(x))
    copies = count_labels(group, len(original))
    none = torch.full_like(original, -1)
    no = torch.zeros_like(original, dtype=torch.bool)
    sample = KeptRows(
        x=x[original],
        weight=tally(group, weight, len(original)),
        position=position[original],
        place=none,
        found=none,
        region=none,
        in_edit=no,
        runs=none[:, None][:, :0],
        copied=copies > copies.min(),
        was_clustered=no,
    )
    return sample, none.scatter_reduce(0, group, classes, "amax")


def rows_needed(rows: Rows, generator: Generator) -> int:
    """Return the size of a sample that holds several rows of nearly every row's cluster."""
    if rows.count <= ORDINARY_ROWS:
        return ORDINARY_ROWS
    team = rows.team
    count = min(rows.count, _PROBED_ROWS)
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
        step = (distance[:, rank] / near).log()
        next_step = (distance[:, 16 * rank] / distance[:, rank]).log()
        jumps = step > _JUMP * next_step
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
    team = rows.team
    room = 4 * ORDINARY_ROWS // rows.team.size
    stray = stray[priority_sample(rows.weights()[stray], room, generator)[0]]
    x = team.cat(rows.read(stray))
    if len(x) < _STRAY_GROUP:
        return stray[:0]
    near = nearest_rows(x - x.mean(0), shared, _STRAY_GROUP - 1, team=team).distance[:, -1] / 2
    return stray[team.own(near, len(stray)) < distance[stray]]
