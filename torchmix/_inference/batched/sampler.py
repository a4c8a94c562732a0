"""The Dirichlet-process sampler for many problems: a greedy warm-up, then exact steps."""

import math

import torch
from torch import Tensor

from ..._core.draws import Streams
from ..._core.mapping import for_each
from ...data import Batch, Rows
from ...families import ClusterModel, Family, bind_checked
from ..dp.slice_sweep import draw_weights
from ..dp.splits import Cut
from . import moves
from .kmeans import seeded_labels
from .slots import Problems, Slots, width

# Halving a crowd of clusters often gains nothing, so the warm-up starts from the best of so many.
_FIRST_COUNTS, _ROWS_EACH = (1, 4, 16), 4
# Its rounds are as many whatever the problems hold, so that none has a say in another's.
_MERGES, _CUTS = 2, (Cut.PRINCIPAL, Cut.OUTLIER, Cut.CORE, Cut.PRINCIPAL)
_SCORE_EVERY = 10


def start(
    family: Family, x: Tensor, size: Tensor, alpha: Tensor, streams: Streams, max_clusters: int
) -> tuple[Problems, Slots]:
    """Bind a prior to each problem, whose own ``size`` [B] rows come first, and seed it."""
    place = torch.arange(x.shape[1], device=x.device)
    weight, source = (place < size[:, None]).double(), place % size[:, None]

    def bind(x: Tensor, weight: Tensor) -> tuple[ClusterModel, Tensor, Tensor]:
        rows = Rows.of(x, weight)
        model = bind_checked(family, rows)
        x = model.encode(rows).read(slice(None))
        return model, x, model.features(x)

    model, x, features = for_each(bind, x, weight)
    problems = Problems(x, weight, source, alpha, streams, max_clusters)
    most = min(max_clusters, math.ceil(x.shape[1] / _ROWS_EACH))
    labels, score = torch.zeros_like(source), torch.full_like(alpha, -math.inf)
    for count in sorted({min(count, most) for count in _FIRST_COUNTS}):
        seeded = seeded_labels(features, weight.to(features.dtype), count, streams.shared)
        slots = problems.each(moves.refit, Slots(model, seeded, Batch()), count)
        labels, score = _likelier(problems, slots, labels, score)
    return problems, _fitted(problems, model, labels)


def _likelier(
    problems: Problems, slots: Slots, labels: Tensor, score: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the slots' labels and log posterior, or these where they are better."""
    other = problems.each(moves.log_posterior, slots)
    return slots.labels.where((other > score)[:, None], labels), other.fmax(score)


def _fitted(problems: Problems, model: ClusterModel, labels: Tensor) -> Slots:
    return problems.moved(moves.refit, Slots(model, labels, Batch()), int(labels.max()) + 1)


def warm_up(problems: Problems, slots: Slots) -> Slots:
    """Merge and split greedily, for rounds enough to double the clusters up to their cap."""
    for _ in range(_MERGES):
        slots = problems.moved(moves.merge, slots)
    most = min(problems.max_clusters, problems.x.shape[1])
    doublings = max(math.ceil(math.log2(most / _FIRST_COUNTS[-1])), 1)
    for cut in (Cut.PRINCIPAL,) * (doublings - 1) + _CUTS:
        slots = problems.each(moves.learn_prior, slots)
        slots = problems.moved(moves.merge, problems.moved(moves.split, slots, cut))
    return slots


def exact_step(problems: Problems, slots: Slots) -> Slots:
    """Update labels, clusters and hyperparameters, leaving each posterior invariant."""
    counts, cap = problems.counts(slots.labels, width(slots)), problems.max_clusters
    old, new = draw_weights(counts, problems.alpha, cap, problems.streams.shared)
    count = (counts > 0).sum(1)
    new = new.masked_fill(count[:, None] >= cap, -math.inf)
    # Each problem's new clusters follow its old ones.
    wanted = torch.cat([counts > 0, new > -math.inf], 1)
    fewest, most = torch.stack([count.min(), wanted.sum(1).max()]).tolist()
    order = wanted.argsort(dim=1, descending=True, stable=True)[:, :most]
    log_weights = torch.cat([old, new], 1).gather(1, order)
    slots = problems.moved(moves.sweep, slots, log_weights, count, fewest)
    return problems.moved(moves.resample_and_jump, slots)


def sample(problems: Problems, slots: Slots, steps: int, keep: bool) -> tuple[Tensor, list[Tensor]]:
    """Return one clean clustering [B, N], and with ``keep`` the labels after every step."""
    best, score, samples = slots.labels, problems.each(moves.log_posterior, slots), []
    for step in range(steps):
        slots = exact_step(problems, slots)
        if keep:
            samples.append(problems.packed(slots, by_size=True).labels)
        if (steps - 1 - step) % _SCORE_EVERY == 0:
            best, score = _likelier(problems, slots, best, score)
    slots = _fitted(problems, slots.model, best)
    for _ in range(_MERGES):
        slots = problems.moved(moves.merge, slots)
    for prune in (True, False, False):
        slots = problems.each(moves.settle, problems.packed(slots, by_size=True), prune)
    return problems.packed(slots, by_size=True).labels, samples
