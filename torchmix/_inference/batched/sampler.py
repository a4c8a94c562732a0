"""The Dirichlet-process sampler for many problems: the moves of ``dp``, on a fixed schedule."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._core.draws import Streams
from ..._core.mapping import for_each
from ...data import Rows
from ...families import ClusterModel, Family, bind_checked
from ..context import FitContext
from ..dp import annealing
from ..dp.chain import Chain
from ..dp.merges import learn_prior, sweep_and_merge
from ..dp.splits import Cut, halve_where_better
from ..dp.stack import Stack, Stepper
from ..dp.step import OBSERVED, log_posterior
from ..dp.summary import harden
from ..dp.walk import walk
from ..kmeans import Dense
from ..passes import fit_labels
from ..seeding import batch_labels

# Halving a group of many clusters often gains nothing, so the best of these counts is the start.
_FIRST_COUNTS = (1, 4, 16)
_ROWS_EACH = 4
# Its rounds are as many whatever the problems hold, so that none has a say in another's.
_MERGES = 2
_CUTS = (Cut.PRINCIPAL, Cut.OUTLIER, Cut.CORE, Cut.PRINCIPAL)
_SCORE_EVERY = 10


def bind(
    family: Family, x: Tensor, size: Tensor, power: Tensor | float, streams: Streams, cap: int
) -> tuple[Stack, ClusterModel, Tensor]:
    """Return problems whose own ``size`` [B] rows come first, their models and their features."""
    place = torch.arange(x.shape[1], device=x.device)
    weight = (place < size[:, None]).double()
    source = place % size[:, None]

    def one(x: Tensor, weight: Tensor) -> tuple[ClusterModel, Tensor, Tensor]:
        rows = Rows.of(x, weight)
        model = bind_checked(family, rows)
        x = model.encode(rows).read(slice(None))
        return model, x, model.features(x)

    model, x, features = for_each(one, x, weight)
    return Stack(x, weight, source, power, streams, cap), model, features


def fitted(stack: Stack, model: ClusterModel, labels: Tensor, alpha: Tensor) -> Chain:
    """Return the chains with these labels [B, N]."""
    count = int(labels.max()) + 1

    def one(context: FitContext, model: ClusterModel, labels: Tensor, alpha: Tensor) -> Chain:
        stats, params = fit_labels(context, model, labels, count)
        return Chain(model, labels, params, stats, alpha)

    return stack.packed(stack.each(one, model, labels, alpha))


def _likelier(stack: Stack, chain: Chain, labels: Tensor, score: Tensor) -> tuple[Tensor, Tensor]:
    """Return the chains' labels and log posterior, or these where they are better."""
    other = stack.each(log_posterior, chain)
    return chain.labels.where((other > score)[:, None], labels), other.fmax(score)


def warm_up(stack: Stack, model: ClusterModel, features: Tensor, alpha: Tensor) -> Chain:
    """Seed, then merge and split greedily, for rounds enough to double K up to its cap."""
    assert stack.weight is not None
    size = features.shape[1]
    weight = stack.weight.to(features.dtype)
    most = min(stack.max_clusters, math.ceil(size / _ROWS_EACH))
    labels = torch.zeros_like(weight, dtype=torch.long)
    score = torch.full_like(alpha, -math.inf)
    for count in sorted({min(count, most) for count in _FIRST_COUNTS}):
        seeded = batch_labels(Dense(features, weight), count, stack.streams.shared)
        labels, score = _likelier(stack, fitted(stack, model, seeded, alpha), labels, score)
    chain = fitted(stack, model, labels, alpha)
    for _ in range(_MERGES):
        chain = stack.moved(sweep_and_merge, chain)
    doublings = max(math.ceil(math.log2(min(stack.max_clusters, size) / _FIRST_COUNTS[-1])), 1)
    for cut in (Cut.PRINCIPAL,) * (doublings - 1) + _CUTS:
        chain = stack.moved(halve_where_better, stack.each(learn_prior, chain), cut)
        chain = stack.moved(sweep_and_merge, chain)
    return chain


def anneal(
    stack: Stack, chain: Chain, features: Tensor, sizes: list[int], spherical: bool
) -> tuple[Stack, Chain]:
    """Return the problems at their best temperatures, from their warm chains at 1."""
    model = chain.model
    place = torch.arange(features.shape[1], device=features.device)
    scored = [place[: size : math.ceil(size / annealing.SCORED_ROWS)] for size in sizes]
    judges = [
        annealing.judge_of(x[rows], spherical, stack.streams.shared)
        for x, rows in zip(features, scored, strict=True)
    ]

    def labels_at(temperature: float) -> list[Tensor]:
        nonlocal chain
        tempered = replace(stack, power=1 / temperature)
        for move in annealing.WARMING:
            chain = tempered.moved(move, chain)
        return list(tempered.each(annealing.likeliest_labels, chain))

    def scores(labels: list[Tensor]) -> list[float]:
        return [judge(v[rows]) for judge, v, rows in zip(judges, labels, scored, strict=True)]

    temperatures, labels = zip(*annealing.anneal(labels_at, scores), strict=True)
    stack = replace(stack, power=1 / chain.alpha.new_tensor(temperatures))
    return stack, stack.each(learn_prior, fitted(stack, model, torch.stack(labels), chain.alpha))


def sample(stepper: Stepper, chain: Chain, steps: int, keep: bool) -> tuple[list[Tensor], Tensor]:
    """Return one clean clustering [B, N], then with ``keep`` every step's; and the mean α [B]."""
    stack = stepper.stack
    samples = []
    alphas: list[Tensor] = []
    best = chain.labels
    score = stack.each(log_posterior, chain)
    for stop in reversed(range(steps, 0, -_SCORE_EVERY)):
        first = max(stop - _SCORE_EVERY, 0)
        chain, infos, labels = walk(stepper, chain, first, stop - first, keep)
        samples += labels
        alphas += infos[:, :, OBSERVED.index("alpha")].unbind(1)
        best, score = _likelier(stack, chain, best, score)
    chain = fitted(stack, chain.model, best, chain.alpha)
    for _ in range(_MERGES):
        chain = stack.moved(sweep_and_merge, chain)
    for prune in (True, False, False):
        chain = stack.each(harden, stack.packed(chain, by_size=True), prune)
    return [stack.ranked_labels(chain), *samples], torch.stack(alphas or [chain.alpha]).mean(0)
