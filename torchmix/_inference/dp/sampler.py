"""The Dirichlet-process sampler: a greedy warm-up, then exact steps."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..._storage.registry import storable
from ..context import FitContext
from ..predictive import KEPT_DRAWS, Draw
from .chain import Chain, update_alpha
from .leads import Leads
from .merges import learn_prior, merge, redraw_labels, refit_sweep
from .splits import Cut, propose_splits
from .step import MOVES, OBSERVED, Step, advance, log_posterior, observed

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
    score = log_posterior(context, chain) + overlap.entropy.sum() - overlap.entropy.trace()
    swept = int((chain.stats.weight > 0).sum())
    chain = learn_prior(context, merge(context, chain, overlap))
    return chain, len(chain) != before or swept != before, float(score)


def anchor_pairs(clusters: int) -> int:
    """Return how many splits or merges are tried at once.

    Among many clusters they touch about an eighth of the rows.
    """
    return min(max(clusters // 16, min(clusters // 2, Step.period), 1), 64)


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
    chains: int = 1

    def start(self, chain: Chain) -> SamplerState:
        return SamplerState(chain, warm=self.n_warmup == 0, pairs=anchor_pairs(len(chain)))

    def done(self, state: SamplerState) -> bool:
        return state.warm and state.samples >= self.n_samples

    def describe(self, state: SamplerState) -> str:
        phase = f"sample {state.samples}/{self.n_samples}" if state.warm else "warm-up"
        return f"{phase}, K={len(state.chain)}"

    def step(self, state: SamplerState) -> SamplerState:
        context, sampling = self.context, state.warm
        if sampling:
            step = Step(state.pairs, self.infer_alpha, self.leads).at(state.samples)
            chain, moves = advance(context, state.chain, step)
            state = replace(state, chain=chain, samples=state.samples + 1)
            values = torch.cat([observed(context, chain), moves])
        else:
            state = self._warm_up(state)
            values = observed(context, state.chain)
        state.trace.append(self.record(sampling, OBSERVED + MOVES, values.tolist()))
        if sampling and self.keep_labels:
            order = chain.stats.weight.argsort(descending=True, stable=True)
            state.label_samples.append(order.argsort()[chain.labels].int())
        return self.noted(state) if state.warm else state

    @staticmethod
    def record(sampling: bool, names: tuple[str, ...], values: list[float]) -> dict[str, Any]:
        """Return a step's entry in the trace. One of the warm-up has no moves."""
        entry = dict(zip(names, values, strict=False))
        return {"sampling": sampling, **entry, "n_clusters": int(entry["n_clusters"])}

    def _strides(self) -> tuple[int, int]:
        """Return the steps between two scores, after those between two of a chain's kept draws."""
        kept = max(1, math.ceil(self.n_samples * self.chains / KEPT_DRAWS))
        return kept, max(self.n_samples // _SCORED, 5)

    def looks_at(self, samples: int) -> bool:
        """Tell whether :meth:`noted` needs the state after so many exact steps."""
        return any((self.n_samples - samples) % stride == 0 for stride in self._strides())

    def noted(self, state: SamplerState) -> SamplerState:
        """Keep a warm chain's draw and score its partition, if it is their turn."""
        chain, (kept, scored) = state.chain, self._strides()
        left = self.n_samples - state.samples
        if state.samples and left % kept == 0:
            sizes = chain.stats.weight / self.context.power
            state.draws.append(Draw(chain.model, chain.params, sizes, chain.alpha))
        if state.samples and left % scored:
            return state
        score = float(log_posterior(self.context, chain))
        return replace(state, mode=chain, mode_score=score) if score > state.mode_score else state

    def _warm_up(self, state: SamplerState) -> SamplerState:
        # Principal cuts come first and whenever they work; the others get their turn when not.
        cut = _CUTS[state.stale % len(_CUTS)]
        chain, changed, score = warmup_round(self.context, state.chain, cut)
        rows = self.context.rows
        if self.infer_alpha:
            alpha = update_alpha(chain.alpha, len(chain), rows.total, self.context.streams.shared)
            chain = replace(chain, alpha=alpha)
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
