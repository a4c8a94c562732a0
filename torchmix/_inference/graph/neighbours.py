"""Each row's nearest rows: exactly among few, and through cells of near rows among many."""

import math

import torch
from torch import Generator, Tensor

from ..._core.groups import count_labels, similarities
from ..._core.indices import arange_like, flatnonzero
from ..._core.team import Team
from ..._core.vectors import highest
from ...data import Batch, Rows
from ..kmeans import lloyd
from ..seeding import Shard

# All of these are budgets for speed. Up to here a full search is the faster one. An accelerator
# multiplies quickly, and would wait for each cell's launches.
_EXACT_ROWS = 5000
_EXACT_ROWS_OFF_THE_CPU = 65_536
# A cell has √N rows or this many, and each row is looked at by so many cells. On real embeddings
# that finds about 95% of the neighbours.
_ROWS_PER_CELL = 200
_NEAR_CELLS = 12
_CELL_STEPS = 4
_CELL_SAMPLE = 48
_DOUBTED = 32  # One row in so many gets a full search afterwards.
# Searching for more rows than this in full costs as much as searching for all through cells.
_STALE_ROWS = 4000


class Neighbours(Batch):
    index: Tensor  # [N, k], nearest first
    distance: Tensor  # [N, k], squared


def _lifted(x: Tensor, spread: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return queries and keys [N, D + 1], whose products fall with the squared distance."""
    half_square = x.square().sum(1, keepdim=True) / 2
    if spread is not None:
        half_square += spread[:, None] / 2
    return torch.cat([x, torch.ones_like(half_square)], 1), torch.cat([x, -half_square], 1)


def _best(queries: Tensor, keys: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the highest products [n, count] of each query, and those keys' positions."""
    # With fewer queries than this at a time, memory bandwidth limits the product.
    step = max(256, Rows.of(queries).chunk_length(len(keys) // 2))
    found = [highest(similarities(part, keys), count) for part in queries.split(step)]
    return torch.cat([values for values, _ in found]), torch.cat([index for _, index in found])


def _cells(queries: Tensor, generator: Generator) -> Tensor:
    """Return the keys of centres from a few steps of k-means."""
    count = min(len(queries) // _ROWS_PER_CELL, math.isqrt(len(queries)))
    order = torch.randperm(len(queries), generator=generator, device=queries.device)
    sample = queries[order[: _CELL_SAMPLE * count], :-1]
    # A centre with few rows lies far out and would lose them, so all get the same length.
    points = Shard(Rows.of(sample))
    first = torch.nn.functional.normalize(sample[:count])[None]
    centres = lloyd(points, points.best(first), count, _CELL_STEPS, first)[1][0]
    return torch.nn.functional.pad(centres.to(sample.dtype), (0, 1))


def _through_cells(
    queries: Tensor, keys: Tensor, count: int, generator: Generator, team: Team
) -> tuple[Tensor, Tensor]:
    """Do as :func:`_best`, but a cell's rows look only at the rows to which it is near."""
    cells = team.decided(lambda: _cells(queries, generator), queries.device)
    own = queries.tensor_split(team.size)[team.rank]
    near = team.cat(_best(own, cells, _NEAR_CELLS)[1])

    def by_cell(labels: Tensor) -> tuple[Tensor, ...]:
        return labels.argsort(stable=True).split(count_labels(labels, len(cells)).long().tolist())

    everyone = arange_like(queries)
    products = queries.new_zeros(len(queries), count)
    found = near.new_zeros(products.shape)
    # Cells differ too much in size to be padded into one batch.
    work = list(zip(by_cell(near[:, 0]), by_cell(near.flatten()), strict=True))
    for members, visits in work[team.rank :: team.size]:
        if len(members):
            seen = visits // _NEAR_CELLS if len(visits) >= count else everyone
            values, position = _best(
                queries.index_select(0, members), keys.index_select(0, seen), count
            )
            products[members] = values
            found[members] = seen[position]
    return team.sum(products), team.sum(found)


def _second_look(
    queries: Tensor, keys: Tensor, products: Tensor, index: Tensor, team: Team
) -> None:
    """Search in full for the rows whose neighbours are farthest, in place.

    Cells miss the whole of a small cluster for a few of its rows, which would then seem alone.
    """
    nearness = products[:, : products.shape[1] // 3].mean(1) + keys[:, -1]
    farthest = nearness.topk(len(queries) // _DOUBTED, largest=False).indices
    rows = team.decided(lambda: farthest, queries.device)
    own = rows.tensor_split(team.size)[team.rank]
    products[rows], index[rows] = map(team.cat, _best(queries[own], keys, index.shape[1]))


def _without_itself(products: Tensor, index: Tensor, own: Tensor, keys: Tensor) -> Neighbours:
    """Drop each query's ``own`` key, which rounding may have put after a near-copy."""
    distance = (-2 * (keys[own, -1:] + products)).clamp_min(0)
    distance.masked_fill_(index == own[:, None], math.inf)
    distance, position = distance.topk(index.shape[1] - 1, largest=False)
    return Neighbours(index=index.gather(1, position), distance=distance)


def nearest_rows(
    x: Tensor,
    generator: Generator | None,
    count: int,
    spread: Tensor | None = None,
    team: Team | None = None,
) -> Neighbours:
    """Return the nearest others of at least two rows, which are centred to keep their digits.

    With no generator the search is exact, whatever it costs. If rows stand for groups, each one's
    ``spread`` [N] is added to its squared distances. A ``team`` whose ranks all have these rows
    shares the search.
    """
    team = team or Team()
    queries, keys = _lifted(x, spread)
    count = min(count, len(x) - 1) + 1
    exact = _EXACT_ROWS if x.device.type == "cpu" else _EXACT_ROWS_OFF_THE_CPU
    if generator is None or len(x) <= exact:
        own = queries.tensor_split(team.size)[team.rank]
        products, index = map(team.cat, _best(own, keys, count))
    else:
        products, index = _through_cells(queries, keys, count, generator, team)
        if spread is None and count > 3:
            _second_look(queries, keys, products, index, team)
    return _without_itself(products, index, arange_like(x), keys)


def repaired(listed: Neighbours, bad: Tensor, x: Tensor, generator: Generator) -> Neighbours:
    """Return the neighbours of rows ``x``, from lists of which some entries are ``bad`` [N, k].

    A list's last good entry fills the places left over. One with too few is searched for again.
    """
    count = bad.shape[1]
    good = (~bad).sum(1, keepdim=True)
    stale = flatnonzero(3 * good[:, 0] < 2 * count)
    if len(stale) > min(_STALE_ROWS, len(x) // 2) or len(x) <= count:
        return nearest_rows(x, generator, count)
    place = torch.arange(count, device=x.device).minimum((good - 1).clamp_min(0))
    place = bad.byte().argsort(dim=1, stable=True).gather(1, place)
    queries, keys = _lifted(x)
    fresh = _without_itself(*_best(queries[stale], keys, count + 1), stale, keys)
    return listed.map(lambda field: field.gather(1, place)).put(stale, fresh)


def merged_neighbours(
    neighbours: Neighbours, node: Tensor, x: Tensor, generator: Generator
) -> Neighbours:
    """Return the neighbours of rows ``x``, the means of earlier rows by their ``node`` [n]."""
    row = torch.arange(len(node), device=x.device)
    row = row.new_zeros(len(x)).scatter_reduce_(0, node, row, "amax")
    index = node[neighbours.index[row]]
    # A list may now name a node twice, or its own.
    listed, order = torch.cat([node[row, None], index], 1).sort(dim=1, stable=True)
    again = torch.nn.functional.pad(listed.diff(dim=1) == 0, (1, 0))
    again = again.scatter(1, order, again)[:, 1:]
    return repaired(neighbours[row].replace(index=index), again, x, generator)
