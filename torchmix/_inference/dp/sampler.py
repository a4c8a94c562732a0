"""The Dirichlet-process sampler: a greedy warm-up, then exact steps."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..._storage.registry import storable
from ..context import FitContext
from ..passes import measure
from ..predictive import KEPT_DRAWS, Draw
from .anchored import split_or_merge
from .chain import Chain, log_partition_prior, update_alpha
from .leads import Leads
from .merges import merge, redraw_labels, refit_sweep
from .slice_sweep import slice_sweep
from .splits import Cut, propose_splits

_MAX_ROUNDS = 100
# Rounds without a better score, in nats for each number in a row, after which
# splits and merges only go in circles.
_PATIENCE, _TOLERANCE = 6, 1e-3
_CUTS = list(Cut)
# The likeliest partition is sought among about so many of the steps, at least five apart.
_SCORED = 10


def warmup_round(context: FitContext, chain: Chain, cut: Cut) -> tuple[Chain, bool, float]:
    """Split, relabel and merge once; return the state, whether K moved, and an estimate of
    the log evidence."""
    before = len(chain)
    params, sizes = propose_splits(context, chain, cut)
    if len(params) > before:
        chain = refit_sweep(context, redraw_labels(context, chain, params, sizes)[0])[0]
    chain, overlap = refit_sweep(context, chain, survey=True)
    evidence = chain.model.posterior(chain.stats, chain.params).log_evidence().sum()
    entropy = overlap.entropy.sum() - overlap.entropy.trace()
    score = (
        evidence + entropy + log_partition_prior(chain.alpha, chain.stats.weight / context.power)
    )
    swept = len(chain)
    chain = merge(context, chain, overlap)
    if len(chain) > 1:  # A prior learned from one cluster would hold its parts to its own shape.
        best = chain.model.estimate(chain.stats, chain.params)
        chain = replace(
            chain, model=chain.model.update_prior(chain.stats, best, context.streams.shared)
        )
    return chain, len(chain) != before or swept != before, float(score)


def exact_step(context: FitContext, chain: Chain, pairs: int, leads: Leads | None = None) -> Chain:
    """Update labels, clusters and hyperparameters, leaving the posterior invariant."""
    chain = slice_sweep(context, chain, leads)
    model, labels, shared = chain.model, chain.labels, context.streams.shared
    stats, params = model.resample(
        chain.stats, chain.params, lambda at: measure(context, model, labels, at), shared
    )
    chain = split_or_merge(context, replace(chain, stats=stats, params=params), pairs)
    return replace(chain, model=model.update_prior(chain.stats, chain.params, shared))


def anchor_pairs(clusters: int) -> int:
    """Return how many split or merge moves a step tries: they touch about 1/32 of the rows."""
    return min(max((clusters + 32) // 64, 1), 32)


@storable("SamplerState")
@dataclass(frozen=True)
class SamplerState:
    """A run so far. Its lists are shared between steps, and only ever appended to."""

    chain: Chain
    warm: bool
    rounds: int = 0
    samples: int = 0
    idle: int = 0
    stale: int = 0
    best: float = -math.inf
    pairs: int = 1
    mode: Chain | None = None
    mode_score: float = -math.inf
    trace: list[dict[str, Any]] = field(default_factory=list)
    draws: list[Draw] = field(default_factory=list)
    label_samples: list[Tensor] = field(default_factory=list)

    @property
    def likeliest(self) -> Chain:
        """The state with the most probable partition, among the kept draws and their start."""
        return self.mode or self.chain


@dataclass(frozen=True)
class Sampler:
    """The whole run as a sequence of steps, for :func:`run`."""

    context: FitContext
    n_warmup: int | None
    n_samples: int
    infer_alpha: bool = False
    keep_labels: bool = False
    leads: Leads = field(default_factory=Leads)

    def start(self, chain: Chain) -> SamplerState:
        return SamplerState(chain, warm=self.n_warmup == 0, pairs=anchor_pairs(len(chain)))

    def done(self, state: SamplerState) -> bool:
        return state.warm and state.samples >= self.n_samples

    def describe(self, state: SamplerState) -> str:
        phase = f"sample {state.samples}/{self.n_samples}" if state.warm else "warm-up"
        return f"{phase}, K={len(state.chain)}"

    def step(self, state: SamplerState) -> SamplerState:
        context, sampling = self.context, state.warm
        state = self._sample(state) if sampling else self._warm_up(state)
        chain = state.chain
        if self.infer_alpha:
            alpha = update_alpha(
                chain.alpha, len(chain), context.rows.total, context.streams.shared
            )
            state = replace(state, chain=replace(chain, alpha=alpha))
        sizes, alpha = chain.stats.weight / context.power, state.chain.alpha
        log_likelihood = chain.model.log_likelihood(chain.stats, chain.params).sum()
        values = torch.stack(
            [
                alpha,
                log_likelihood / context.power,
                log_likelihood + log_partition_prior(alpha, sizes),
            ]
        )
        record = dict(zip(("alpha", "log_likelihood", "log_joint"), values.tolist(), strict=True))
        state.trace.append({"sampling": sampling, "n_clusters": len(chain), **record})
        stride = max(1, math.ceil(self.n_samples / KEPT_DRAWS))
        kept = state.warm and (self.n_samples - state.samples) % stride == 0
        if kept and sampling:
            state.draws.append(Draw(chain.model, chain.params, sizes, alpha))
        scored = (
            state.warm and (self.n_samples - state.samples) % max(self.n_samples // _SCORED, 5) == 0
        )
        if scored or state.warm != sampling:
            evidence = chain.model.posterior(chain.stats, chain.params).log_evidence().sum()
            score = float(evidence + log_partition_prior(alpha, sizes))
            if score > state.mode_score:
                state = replace(state, mode=state.chain, mode_score=score)
        if sampling and self.keep_labels:
            state.label_samples.append(
                chain.kept(sizes.argsort(descending=True, stable=True)).labels.int()
            )
        return state

    def _sample(self, state: SamplerState) -> SamplerState:
        return replace(
            state,
            chain=exact_step(self.context, state.chain, state.pairs, self.leads),
            samples=state.samples + 1,
        )

    def _warm_up(self, state: SamplerState) -> SamplerState:
        # Principal cuts come first and whenever they work; the others get their turn when not.
        cut = _CUTS[state.stale % len(_CUTS)]
        chain, changed, score = warmup_round(self.context, state.chain, cut)
        rows = self.context.rows
        numbers = rows.total * min(rows.shape.numel(), chain.model.n_parameters or math.inf)
        improved = score > state.best + _TOLERANCE * self.context.power * numbers
        idle = 0 if changed else state.idle + 1
        stale = 0 if improved and changed else state.stale + 1
        rounds = state.rounds + 1
        settled = idle >= len(_CUTS) or stale >= _PATIENCE or rounds >= _MAX_ROUNDS
        warm = settled if self.n_warmup is None else rounds >= self.n_warmup
        return replace(
            state,
            chain=chain,
            warm=warm,
            rounds=rounds,
            idle=idle,
            stale=stale,
            best=max(state.best, score),
            pairs=anchor_pairs(len(chain)),
        )
