"""Starting points from k-means, for a table of any size on any ranks, or for a batch."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from .._core.draws import golden_steps, uniform_like
from .._core.groups import group_sum, similarities, tally
from .._core.labelling import best_two_linear
from .._core.linalg import eigh
from ..data import Rows
from ..families import ClusterModel
from .context import FitContext
from .kmeans import Dense, far_apart, joined, lloyd, nearest_mean, ward_groups

Features = Callable[[Tensor], Tensor]
_EVEN_RUNS = 6
_EVEN_STEPS = 25
# Budgets for speed: whitening is tried from so many rows, on at most so many features.
_WHITENED_ROWS = 2048
_WHITENED_COLUMNS = 16


class Shard:
    """This rank's rows, dense or sparse, as the :class:`~.kmeans.Points` of one problem."""

    def __init__(self, rows: Rows, features: Features = lambda x: x) -> None:
        self.rows = rows
        self.features = features
        self.weight = rows.weights()[None]

    def _collect(self, function: Callable[[Tensor], Tensor], width: int = 1) -> Tensor:
        return self.rows.collect(lambda _, x: function(self.features(x)), width)[None]

    @property
    def norms(self) -> Tensor:
        if self.rows.like.is_sparse:
            return self._collect(
                lambda x: tally(x.indices()[0], x.values().square(), len(x)).to(x.dtype)
            )
        return self._collect(lambda x: torch.linalg.vector_norm(x, dim=1).square())

    def products(self, centres: Tensor) -> Tensor:
        return self._collect(lambda x: similarities(x, centres[0]), centres.shape[1]).mT

    def best(self, centres: Tensor, offset: Tensor | None = None) -> Tensor:
        bias = None if offset is None else offset[0]
        return self._collect(lambda x: best_two_linear(x, centres[0], bias)[0], centres.shape[1])

    def sums(self, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
        own = labels[0]
        weight = self.weight[0]
        sums = self.rows.sum(lambda p, x: group_sum(self.features(x), own[p], weight[p], count))
        return sums[None], self.rows.team.sum(tally(own, weight, count))[None]

    def pick(self, mass: Tensor, draws: Tensor) -> Tensor:
        rows = self.rows
        team = self.rows.team
        cumulative = mass[0].double().cumsum(0)
        shares = rows.zeros(team.size + 1)
        shares[team.rank + 1] = cumulative[-1] if len(rows) else 0
        edges = team.sum(shares).cumsum(0)
        targets = draws[0] * edges[-1]
        low, high = edges[team.rank : team.rank + 2]
        position = torch.searchsorted(cumulative, targets - low).clamp_max(len(rows) - 1)
        position = (position + rows.offset).where((targets > low) & (targets <= high), 0)
        return self.features(rows.take(team.max(position)))[None]

    def total(self, values: Tensor) -> Tensor:
        return self.rows.team.sum((self.weight.to(values.dtype) @ values[0].mT).double())


def batch_labels(points: Dense, count: int, generator: Generator | None) -> Tensor:
    """Return first labels [B, N] for a batch, at less cost for each problem than a table's.

    With no generator the draws are a fixed, evenly spread sequence, the same for every problem.
    """
    seeds = count + min(count // 2, 4 + count // 4) + 1
    tries = 3 if seeds > 32 else 4
    draws = golden_steps(seeds * tries + 1, points.x.device)[1:].view(seeds, tries)
    draws = draws.expand(len(points.x), -1, -1)
    draws = draws if generator is None else uniform_like(draws, generator)
    labels, means, sizes = lloyd(points, far_apart(points, draws, 4)[1], seeds, 2)
    return ward_groups(means, sizes, count).gather(1, labels)


def _sample(context: FitContext, count: int, features: Features = lambda x: x) -> Shard:
    """Return the features of enough rows to seed ``count`` clusters, held on the device."""
    rows = context.rows.thinned(max(8192, 48 * count), context.streams.local)
    return Shard(rows.held().map(features))


def _seeds(context: FitContext, points: Shard, count: int) -> tuple[Tensor, Tensor]:
    draws = context.rows.zeros(1, count, 2 + int(math.log(count)))
    return far_apart(points, uniform_like(draws, context.streams.shared), 8)


def seed_centres(
    context: FitContext, count: int, features: Features = lambda x: x
) -> tuple[Tensor, Tensor]:
    """Return centres [1, count, F] from k-means on a sample of the rows, and their sizes."""
    sample = _sample(context, count, features)
    seeds = max(count, min(count + count // 2 + 1, sample.rows.count))
    labels = joined(sample, _seeds(context, sample, seeds)[1], seeds, count, 2)
    return lloyd(sample, labels, count, 3)[1:]


def rough_centres(context: FitContext, count: int) -> Tensor:
    """Return sums of rows, at under half that cost, for a caller that refines their directions.

    The seeds are picked among fewer rows, and more of them make up for that.
    """
    sample = _sample(context, count)
    few = sample.rows.thinned(max(2048, 10 * count), context.streams.local).held()
    labels = nearest_mean(sample, _seeds(context, Shard(few), 2 * count)[0])
    return sample.sums(joined(sample, labels, 2 * count, count, 1), count)[0][0]


def kmeans_labels(context: FitContext, count: int, features: Features) -> Tensor:
    """Return labels from k-means on a sample of the rows."""
    return nearest_mean(Shard(context.rows, features), *seed_centres(context, count, features))[0]


def whitened_features(context: FitContext, model: ClusterModel) -> Features | None:
    """Return an elliptical model's whitened features, each as wide as it is far from Gaussian.

    This is the invariant coordinate selection of Tyler, Critchley, Dümbgen and Oja (2009).
    """
    rows = context.rows
    columns = model.features(rows.take(rows.arange(1))).shape[1]
    if columns > _WHITENED_COLUMNS or (model.n_parameters or 0) <= columns + 1:
        return None
    x = model.features(rows.take(rows._spread_out(_WHITENED_ROWS, rows.count))).double()
    mean = x.mean(0)
    values, axes = eigh((x - mean).mT @ (x - mean) / len(x))
    varied = values > 1e-9 * values[-1]
    if varied.sum() < 2:
        return None
    whitener = (axes * values.rsqrt())[:, varied]
    z = (x - mean) @ whitener
    # Fourth moments find the axes that hold clusters, as a Gaussian one has no excess kurtosis.
    fourth, turn = eigh((z * z.square().sum(1, keepdim=True)).mT @ z / len(z))
    whitener = whitener @ turn * (fourth - z.shape[1] - 2).abs()
    return lambda x: ((model.features(x) - mean) @ whitener).to(x.dtype)


def even_kmeans_labels(context: FitContext, count: int, features: Features) -> Tensor:
    """Return the labels of the most even of a few k-means runs, each from random rows."""
    sample = _sample(context, count, features)
    draws = uniform_like(context.rows.zeros(1, _EVEN_RUNS * count), context.streams.shared)
    starts = sample.pick(sample.weight, draws).split(count, 1)
    runs = [lloyd(sample, nearest_mean(sample, seeds), count, _EVEN_STEPS) for seeds in starts]
    best = min(runs, key=lambda run: float(run[2].square().sum()))
    return nearest_mean(Shard(context.rows, features), *best[1:])[0]
