"""The greedy warm-up of one chain: where it starts, and its rounds of splits and merges."""

import math
from dataclasses import replace

import torch

from ...families import ClusterModel
from ..context import FitContext
from ..seeding import kmeans_labels
from .chain import Chain, start_chain, update_alpha
from .merges import learn_prior, merge, redraw_labels, refit_sweep, survey_sweep, sweep_and_merge
from .splits import Cut, propose_splits
from .state import SamplerState, anchor_pairs
from .step import log_posterior

_MAX_ROUNDS = 100
# Rounds without a better score, in nats for each number in a row, after which
# splits and merges only go in circles.
_PATIENCE = 4
_TOLERANCE = 1e-3
_CUTS = list(Cut)
# Clusters with so many parameters also start from k-means, with so many clusters of at least so
# many rows, and so many rounds of merges.
_MANY_PARAMETERS = 64
_TRIED_COUNTS = (3, 6, 16)
_ROWS_EACH = 8
_TRIAL_MERGES = 3
_DISPERSED_COUNTS = 4, 16, 64


def from_kmeans(context: FitContext, model: ClusterModel, count: int, alpha: float) -> Chain:
    if count == 1:
        labels = context.rows.zeros(len(context.rows), dtype=torch.long)
    else:
        labels = kmeans_labels(context, count, model.features)
    return start_chain(context, model, labels, count, alpha)


def likeliest_start(context: FitContext, model: ClusterModel, alpha: float) -> Chain:
    """Return one cluster, or a few if those are likelier once the prior has learned from them.

    Under a prior as broad as the whole table, no split into clusters with many parameters pays.
    """
    best = from_kmeans(context, model, 1, alpha)
    columns = context.rows.shape.numel()
    if (model.n_parameters or 0) < max(_MANY_PARAMETERS, 3 * columns):
        return best
    most = min(context.max_clusters - 1, context.rows.count // _ROWS_EACH)
    starts = [warmup_round(context, best, Cut.PRINCIPAL)[0]]
    counts = [count for count in _TRIED_COUNTS if count <= most]
    starts += [from_kmeans(context, model, count, alpha) for count in counts]
    for _ in range(_TRIAL_MERGES):
        starts = [learn_prior(context, learn_prior(context, chain)) for chain in starts]
        starts = [sweep_and_merge(context, chain) for chain in starts]
    return max([best, *starts], key=lambda chain: float(log_posterior(context, chain)))


def dispersed_start(context: FitContext, model: ClusterModel, number: int, alpha: float) -> Chain:
    """Return the start of a chain after the first, far from those of the others."""
    count = _DISPERSED_COUNTS[(number - 1) % len(_DISPERSED_COUNTS)]
    count = max(min(count, context.max_clusters - 1, context.rows.count), 1)
    return from_kmeans(context, model, count, alpha)


def warmup_round(context: FitContext, chain: Chain, cut: Cut) -> tuple[Chain, bool, float]:
    """Split, relabel and merge once; return the state, whether K moved, and an estimate of
    the log evidence."""
    before = len(chain)
    params, sizes = propose_splits(context, chain, cut)
    if len(params) > before:
        chain = refit_sweep(context, redraw_labels(context, chain, params, sizes))
    chain, overlap = survey_sweep(context, chain)
    merged, evidence = merge(context, chain, overlap)
    ambiguity = overlap.entropy.sum() - overlap.entropy.trace()
    score = log_posterior(context, chain, evidence) + ambiguity
    swept = int((chain.stats.weight > 0).sum())
    chain = learn_prior(context, merged)
    return chain, len(chain) != before or swept != before, float(score)


def warmed(
    context: FitContext, state: SamplerState, n_warmup: int | None, infer_alpha: bool
) -> SamplerState:
    """Return the state after one more round. It is warm after ``n_warmup``, or once K settles."""
    # Principal cuts come first and whenever they work; the others get their turn when not.
    cut = _CUTS[state.stale % len(_CUTS)]
    chain, changed, score = warmup_round(context, state.chain, cut)
    rows = context.rows
    if infer_alpha:
        alpha = update_alpha(chain.alpha, len(chain), rows.total, context.streams.shared)
        chain = replace(chain, alpha=alpha)
    numbers = rows.total * min(rows.shape.numel(), chain.model.n_parameters or math.inf)
    improved = score > state.best + _TOLERANCE * context.power * numbers
    idle = 0 if changed else state.idle + 1
    stale = 0 if improved and changed else state.stale + 1
    rounds = state.rounds + 1
    exhausted = idle >= len(_CUTS) or stale >= _PATIENCE or rounds >= _MAX_ROUNDS
    return replace(
        state,
        chain=chain,
        warm=exhausted if n_warmup is None else rounds >= n_warmup,
        rounds=rounds,
        idle=idle,
        stale=stale,
        best=max(state.best, score),
        pairs=anchor_pairs(len(chain)),
    )
