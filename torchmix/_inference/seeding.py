"""Starting points: greedy k-means++ (Arthur and Vassilvitskii 2007) on a model's features."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._core.draws import uniform_like
from .._core.groups import group_sum, similarities, tally
from .._core.linalg import eigh
from ..data import Rows
from ..families import ClusterModel
from .context import FitContext

Features = Callable[[Tensor], Tensor]
_EVEN_RUNS, _EVEN_STEPS = 6, 25
# Budgets for speed: whitening is tried from so many rows, on at most so many features.
_WHITENED_ROWS, _WHITENED_COLUMNS = 2048, 16


def squared_norms(x: Tensor) -> Tensor:
    """Return the squared length of each row, dense or sparse."""
    if x.is_sparse:
        return tally(x.indices()[0], x.values().square(), len(x)).to(x.dtype)
    return torch.linalg.vector_norm(x, dim=1).square()


def seeding_sample(context: FitContext, count: int) -> FitContext:
    """Return the context on enough rows to seed ``count`` clusters, held on the device."""
    rows = context.rows.thinned(max(8192, 48 * count), context.streams.local)
    return replace(context, rows=rows.held())


def draw_rows(context: FitContext, mass: Tensor, count: int) -> Tensor:
    """Return positions, over all ranks, of rows drawn in proportion to ``mass``."""
    rows, cumulative = context.rows, mass.double().cumsum(0)
    shares = rows.zeros(rows.team.size + 1)
    shares[rows.team.rank + 1] = cumulative[-1] if len(mass) else 0
    edges = rows.team.sum(shares).cumsum(0)
    targets = uniform_like(rows.zeros(count), context.streams.shared) * edges[-1]
    low, high = edges[rows.team.rank], edges[rows.team.rank + 1]
    position = torch.searchsorted(cumulative, targets - low).clamp_max(len(mass) - 1) + rows.offset
    return rows.team.max(torch.where((targets > low) & (targets <= high), position, 0))


def kmeans_plus_plus(context: FitContext, count: int, features: Features = lambda x: x) -> Tensor:
    """Return the features [count, F] of rows that lie far apart."""
    rows, weight = context.rows.map(features), context.rows.weights()
    norms = rows.collect(lambda _, x: squared_norms(x))
    nearest, mass = torch.full_like(norms, math.inf), weight
    seeds, tries = list[Tensor](), 2 + int(math.log(count))
    while (chosen := sum(map(len, seeds))) < count:
        # Seeds come a few at a time, each the best of its own tries, so that the products are
        # wide and ranks seldom wait for each other.
        wanted = min(1 + chosen // 8, count - chosen, 32)
        trials = rows.take(draw_rows(context, mass, wanted * (tries if seeds else 1)))
        distance = rows.collect(lambda _, x: similarities(x, trials), len(trials))
        distance = (
            distance.mul_(-2)
            .add_(norms[:, None])
            .add_(squared_norms(trials))
            .clamp_min_(0)
            .minimum(nearest[:, None])
        )
        potential = rows.team.sum((weight.to(distance.dtype) @ distance).double()).view(wanted, -1)
        best = potential.argmin(1) + rows.arange(wanted) * potential.shape[1]
        nearest = distance.index_select(1, best).amin(1)
        mass = weight * nearest
        seeds.append(trials.index_select(0, best))
    return torch.cat(seeds)


def _nearest_centre(rows: Rows, features: Features, centres: Tensor) -> Tensor:
    half = (centres.square().sum(1) / 2).to(rows.like.dtype)
    return rows.collect(
        lambda _, x: similarities(features(x), centres).sub_(half).argmax(1), len(centres)
    )


def _ward(centres: Tensor, sizes: Tensor, count: int) -> Tensor:
    """Join centres down to ``count``, cheapest pairs first by Ward's criterion."""
    while len(centres) > count:
        own = torch.arange(len(centres), device=centres.device)
        cost = torch.cdist(centres, centres).square() / (1 / sizes + 1 / sizes[:, None])
        price, partner = cost.fill_diagonal_(math.inf).min(1)
        order = price.argsort(stable=True)
        # Mutual nearest neighbours are disjoint. Only the cheap ones join in a round, since a
        # join may make a cheaper pair.
        left = order[: max(1, len(centres) - count)]
        left = torch.cat([left[:1], left[1:][(partner[partner] == own)[left[1:]]]])
        pairs = torch.stack([left, partner[left]], 1).sort(1).values.unique(dim=0)
        target = own.index_copy(0, pairs[:, 1], pairs[:, 0]).unique(return_inverse=True)[1]
        kept = int(target.max()) + 1
        sums, sizes = group_sum(centres, target, sizes, kept), tally(target, sizes, kept)
        centres = sums / sizes[:, None]
    return centres


def _lloyd(
    context: FitContext, features: Features, centres: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    rows, count = context.rows, len(centres)
    for _ in range(steps):
        labels = _nearest_centre(rows, features, centres)
        sums = rows.sum(
            lambda part, x: group_sum(features(x), labels[part], rows.weights(part), count)
        )
        sizes = context.counts(labels, count)
        centres = torch.where(sizes[:, None] > 0, sums / sizes[:, None], centres)
    return centres, sizes


def _joined(
    sample: FitContext, seeds: Tensor, count: int, features: Features, steps: int
) -> Tensor:
    centres, sizes = _lloyd(sample, features, seeds.double(), steps)
    return _ward(centres, sizes.clamp_min(1e-30), count)


def seed_centres(context: FitContext, count: int, features: Features = lambda x: x) -> Tensor:
    """Return ``count`` centres, from k-means on a sample of the rows.

    In high dimension k-means++ misses some clusters and seeds others twice. Seeding half as many
    again, and joining the closest, mends most of that.
    """
    sample = seeding_sample(context, count)
    seeds = kmeans_plus_plus(
        sample, max(count, min(count + count // 2 + 1, sample.rows.count)), features
    )
    return _lloyd(sample, features, _joined(sample, seeds, count, features, 3), 3)[0]


def rough_centres(context: FitContext, count: int) -> Tensor:
    """Return centres at under half that cost, for a caller that refines them on many more rows.

    The seeds are picked among fewer rows, and more of them make up for that.
    """
    sample = seeding_sample(context, count)
    few = sample.rows.thinned(max(2048, 10 * count), context.streams.local).held()
    seeds = kmeans_plus_plus(replace(sample, rows=few), 2 * count)
    return _joined(sample, seeds, count, lambda x: x, 2)


def kmeans_labels(context: FitContext, count: int, features: Features) -> Tensor:
    """Return labels from k-means on a sample of the rows."""
    return _nearest_centre(context.rows, features, seed_centres(context, count, features))


def whitened_features(context: FitContext, model: ClusterModel) -> Features | None:
    """Return an elliptical model's whitened features, each as wide as it is far from Gaussian.

    This is the invariant coordinate selection of Tyler, Critchley, Dümbgen and Oja (2009).
    """
    rows = context.rows
    x = model.features(rows.take(rows._spread_out(_WHITENED_ROWS, rows.count))).double()
    if x.shape[1] > _WHITENED_COLUMNS or (model.n_parameters or 0) <= x.shape[1] + 1:
        return None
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
    sample = seeding_sample(context, count)
    seeds = sample.rows.map(features).take(
        draw_rows(sample, sample.rows.weights(), _EVEN_RUNS * count)
    )
    runs = [_lloyd(sample, features, some, _EVEN_STEPS) for some in seeds.double().split(count)]
    centres = min(runs, key=lambda run: float(run[1].square().sum()))[0]
    return _nearest_centre(context.rows, features, centres)
