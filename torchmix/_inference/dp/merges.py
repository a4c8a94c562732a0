"""The warm-up's label sweep, and the greedy merges that its by-products suggest."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.groups import group_sum
from ..._core.labelling import draw_from_logits
from ..._core.mapping import surely, where
from ...data import Batch
from ...families import ClusterModel
from ..context import FitContext, Focus
from ..passes import (
    draw_clusters,
    measure,
    refit_clusters,
    row_draws,
    row_terms,
    shortlisted_log_joint,
)
from .chain import Chain, estimated, log_evidences, log_split_prior

# Budgets for speed: each cluster's candidates, and the passes that match them.
_CANDIDATES = 3
_PASSES = 3


@dataclass(frozen=True)
class Overlap:
    """Sums over the rows of cluster j, at [j, k].

    ``affinity`` is of the log odds of k against j, and ``entropy`` of −log P(j | j or k).
    """

    affinity: Tensor
    entropy: Tensor


def survey_labels(
    context: FitContext, model: ClusterModel, params: Batch, sizes: Tensor
) -> tuple[Tensor, Overlap]:
    """Draw all labels among the given clusters, and see how those overlap."""
    rows = context.rows
    count = len(params)
    draws = row_draws(context)
    labels = rows.zeros(len(rows), dtype=torch.long)
    affinity, entropy = sums = rows.zeros(2, count, count)
    for part, x in rows.chunks(count * model.width):
        logits = shortlisted_log_joint(model, x, params, *row_terms(context, part, sizes.log()))
        labels[part] = drawn = draw_from_logits(logits.clone(), draws[part])
        odds = logits.sub_(logits.gather(1, drawn[:, None]))
        odds = odds.nan_to_num_(nan=-1e30).clamp_min_(-1e30)
        share = None if rows.weight is None else rows.weight[part].clamp_max(1)
        affinity += group_sum(odds, drawn, share, count)
        surprise = odds.clamp_min_(-30).clamp_max_(30).exp_().log1p_()
        entropy += group_sum(surprise, drawn, share, count)
    return labels, Overlap(*rows.team.sum(sums))


def _with_labels(context: FitContext, chain: Chain, labels: Tensor, params: Batch) -> Chain:
    stats = measure(context, chain.model, labels, params)
    return replace(chain, labels=labels, params=params, stats=stats)


def redraw_labels(context: FitContext, chain: Chain, params: Batch, sizes: Tensor) -> Chain:
    """Return the chain with all its labels drawn among these clusters."""
    labels = draw_clusters(context, chain.model, params, sizes.log(), row_draws(context))
    return _with_labels(context, chain, labels, params).occupied(context)


def refit_sweep(context: FitContext, chain: Chain) -> Chain:
    """Fit the clusters to their rows, roughly, then redraw the labels. No slot may be empty."""
    params = chain.model.rough_estimate(chain.stats, chain.params)
    return redraw_labels(context, chain, params, chain.stats.weight / context.power)


def survey_sweep(context: FitContext, chain: Chain) -> tuple[Chain, Overlap]:
    """Fit the clusters, redraw the labels, and see how they overlap. Emptied slots stay."""
    params = estimated(chain)
    sizes = chain.stats.weight / context.power
    labels, overlap = survey_labels(context, chain.model, params, sizes)
    return _with_labels(context, chain, labels, params), overlap


def _match(pairs: Tensor, gain: Tensor, count: int) -> Tensor:
    """Mark the best ``pairs`` [P, 2] with a positive gain, of which no two share a cluster."""
    rank = gain.argsort(stable=True).argsort() + 1
    free = gain > 0
    none = rank.new_zeros(count)
    ends = pairs.flatten()

    def best_at_ends(values: Tensor) -> Tensor:
        best = none.scatter_reduce(0, ends, values.repeat_interleave(2), "amax")
        return best[pairs].amax(1)

    chosen = best_at_ends(rank * free) == rank
    for _ in range(_PASSES - 1):
        free = free & (best_at_ends(chosen.long()) == 0)
        chosen = chosen | (best_at_ends(rank * free) == rank)
    return chosen


def merge(context: FitContext, chain: Chain, overlap: Overlap) -> tuple[Chain, Tensor | None]:
    """Merge disjoint pairs of neighbouring clusters wherever the posterior prefers one.

    Also return the evidence of the clusters before, if it was needed.
    """
    model = chain.model
    stats = chain.stats
    params = chain.params
    count = len(chain)
    if count == 1:
        return chain, None
    own = context.rows.arange(count)
    used = stats.weight > 0
    focus = Focus(context, costly=True)
    barred = ~(used & used[:, None]) | (own == own[:, None])
    nearest = overlap.affinity.masked_fill(barred, -torch.inf).topk(min(_CANDIDATES, count - 1))[1]
    pairs = torch.stack([own[:, None].expand_as(nearest), nearest], 2).flatten(0, 1).sort(1).values
    pairs = pairs.unique(dim=0) if focus.gathers else pairs
    left, right = pairs.unbind(1)
    sizes = stats.weight / context.power
    pooled, at = model.pool(stats[left], params[left], stats[right], params[right])
    evidence, together = log_evidences(model, (stats, params), (pooled, at))
    apart = log_split_prior(chain.alpha, sizes[left], sizes[right]) + evidence[pairs].sum(1)
    apart = apart + overlap.entropy[left, right] + overlap.entropy[right, left]
    gain = (together - apart).nan_to_num(nan=0.0)
    chosen = _match(pairs, gain.masked_fill(barred[left, right], 0), count)

    numbers = ((context.rows.arange(len(pairs)) + 1) * chosen).repeat_interleave(2)
    pair = torch.zeros_like(own).scatter_reduce(0, pairs.flatten(), numbers, "amax") - 1
    merging = pair >= 0
    target = left[pair]
    pooled = pooled[pair]
    at = at[pair]
    if not model.sufficient and (not focus.gathers or merging.any()):
        # Pooled statistics only propose; the rows themselves decide.
        local, index = focus.rows(merging[chain.labels])
        pooled, at = refit_clusters(local, model, target[chain.labels[index]], at, 1)
        merging = merging & (model.posterior(pooled, at).log_evidence()[target] > apart[pair])
    stays = merging & (target == own)
    stats = pooled.where(stays, stats.where(~merging, stats.map(lambda field: field.new_zeros(()))))
    labels = target.where(merging, own)[chain.labels]
    merged = Chain(model, labels, at.where(stays, params), stats, chain.alpha)
    return merged.occupied(context), evidence


def sweep_and_merge(context: FitContext, chain: Chain) -> Chain:
    """Fit the clusters, redraw the labels, and merge."""
    return merge(context, *survey_sweep(context, chain))[0]


def learn_prior(context: FitContext, chain: Chain) -> Chain:
    """Fit the prior to the clusters, which fill the first slots. An empty slot repeats one."""
    count = (chain.stats.weight > 0).sum()
    # A prior learned from one cluster would hold its parts to its own shape.
    if surely(count == 1):
        return chain
    repeated = context.rows.arange(len(chain)) % count
    best = estimated(chain)
    model = chain.model.update_prior(chain.stats[repeated], best[repeated], context.streams.shared)
    model = model if surely(count > 1) else where(count > 1, model, chain.model)
    # A merged cluster still has the parameters of one of its parts.
    return replace(chain, model=model, params=best if model.sufficient else chain.params)
