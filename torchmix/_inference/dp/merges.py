"""The warm-up's label sweep, and the greedy merges that its by-products suggest."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.groups import group_sum
from ..._core.mapping import surely, where
from ...data import Batch
from ...families import ClusterModel
from ..context import FitContext, Focus
from ..passes import draw_labels, measure, refit_clusters, row_terms, shortlisted_log_joint
from .chain import Chain, estimated, log_split_prior

# Budgets for speed: each cluster's candidates, and the passes that match them.
_CANDIDATES, _PASSES = 3, 3


@dataclass(frozen=True)
class Overlap:
    """Sums over the rows of cluster j, at [j, k].

    ``affinity`` is of the log odds of k against j, and ``entropy`` of −log P(j | j or k).
    """

    affinity: Tensor
    entropy: Tensor


def survey_labels(
    context: FitContext, model: ClusterModel, params: Batch, sizes: Tensor, survey: bool
) -> tuple[Tensor, Overlap]:
    """Draw all labels among the given clusters; with ``survey``, see how they overlap too."""
    rows, count = context.rows, len(params)
    labels = rows.zeros(len(rows), dtype=torch.long)
    affinity, entropy = rows.zeros(2, *(count, count) if survey else (0, 0))
    for part, x in rows.chunks(count * model.width):
        logits = shortlisted_log_joint(model, x, params, *row_terms(context, part, sizes.log()))
        labels[part] = drawn = draw_labels(
            logits.clone() if survey else logits, context.streams.local
        )
        if survey:
            odds = (
                logits.sub_(logits.gather(1, drawn[:, None]))
                .nan_to_num_(nan=-1e30)
                .clamp_min_(-1e30)
            )
            share = None if rows.weight is None else rows.weight[part].clamp_max(1)
            affinity += group_sum(odds, drawn, share, count)
            entropy += group_sum(
                odds.clamp_min_(-30).clamp_max_(30).exp_().log1p_(), drawn, share, count
            )
    if survey:
        affinity, entropy = rows.team.sum(torch.stack([affinity, entropy]))
    return labels, Overlap(affinity, entropy)


def redraw_labels(
    context: FitContext, chain: Chain, params: Batch, sizes: Tensor, survey: bool = False
) -> tuple[Chain, Overlap]:
    """Do as :func:`survey_labels`, for a chain. A survey leaves emptied clusters in their slots."""
    labels, overlap = survey_labels(context, chain.model, params, sizes, survey)
    stats = measure(context, chain.model, labels, params)
    chain = replace(chain, labels=labels, params=params, stats=stats)
    return chain if survey else chain.occupied(context), overlap


def refit_sweep(context: FitContext, chain: Chain, survey: bool = False) -> tuple[Chain, Overlap]:
    """Fit the clusters to their rows, then redraw the labels."""
    return redraw_labels(
        context, chain, estimated(chain), chain.stats.weight / context.power, survey
    )


def _match(pairs: Tensor, gain: Tensor, count: int) -> Tensor:
    """Mark the best ``pairs`` [P, 2] with a positive gain, of which no two share a cluster."""
    rank, free = gain.argsort(stable=True).argsort() + 1, gain > 0
    chosen, none = torch.zeros_like(free), rank.new_zeros(count)

    def best_at_ends(values: Tensor) -> Tensor:
        best = none.scatter_reduce(0, pairs.flatten(), values.repeat_interleave(2), "amax")
        return best[pairs].amax(1)

    for _ in range(_PASSES):
        chosen = chosen | (best_at_ends(rank * free) == rank)
        free = free & (best_at_ends(chosen.long()) == 0)
    return chosen


def merge(context: FitContext, chain: Chain, overlap: Overlap) -> Chain:
    """Merge disjoint pairs of neighbouring clusters wherever the posterior prefers one."""
    model, stats, params, count = chain.model, chain.stats, chain.params, len(chain)
    if count == 1:
        return chain
    own, used, focus = context.rows.arange(count), stats.weight > 0, Focus(context, costly=True)
    barred = ~(used & used[:, None]) | (own == own[:, None])
    nearest = overlap.affinity.masked_fill(barred, -torch.inf).topk(min(_CANDIDATES, count - 1))[1]
    pairs = torch.stack([own[:, None].expand_as(nearest), nearest], 2).flatten(0, 1).sort(1).values
    pairs = pairs.unique(dim=0) if focus.gathers else pairs
    left, right = pairs.unbind(1)
    sizes, evidence = stats.weight / context.power, model.posterior(stats, params).log_evidence()
    apart = log_split_prior(chain.alpha, sizes[left], sizes[right]) + evidence[pairs].sum(1)
    apart = apart + overlap.entropy[left, right] + overlap.entropy[right, left]
    pooled, at = model.pool(stats[left], params[left], stats[right], params[right])
    gain = (model.posterior(pooled, at).log_evidence() - apart).nan_to_num(nan=0.0)
    chosen = _match(pairs, gain.masked_fill(barred[left, right], 0), count)

    numbers = ((context.rows.arange(len(pairs)) + 1) * chosen).repeat_interleave(2)
    pair = torch.zeros_like(own).scatter_reduce(0, pairs.flatten(), numbers, "amax") - 1
    merging, target = pair >= 0, left[pair]
    pooled, at = pooled[pair], at[pair]
    if not model.sufficient and (not focus.gathers or merging.any()):
        # Pooled statistics only propose; the rows themselves decide.
        local, index = focus.rows(merging[chain.labels])
        pooled, at = refit_clusters(local, model, target[chain.labels[index]], at, 1)
        merging = merging & (model.posterior(pooled, at).log_evidence()[target] > apart[pair])
    stays = merging & (target == own)
    stats = pooled.where(stays, stats.where(~merging, stats.map(lambda field: field.new_zeros(()))))
    labels = target.where(merging, own)[chain.labels]
    return Chain(model, labels, at.where(stays, params), stats, chain.alpha).occupied(context)


def sweep_and_merge(context: FitContext, chain: Chain) -> Chain:
    """Fit the clusters, redraw the labels, and merge."""
    return merge(context, *refit_sweep(context, chain, survey=True))


def learn_prior(context: FitContext, chain: Chain) -> Chain:
    """Fit the prior to the clusters, which fill the first slots. An empty slot repeats one."""
    count = (chain.stats.weight > 0).sum()
    # A prior learned from one cluster would hold its parts to its own shape.
    if surely(count == 1):
        return chain
    repeated = context.rows.arange(len(chain)) % count
    stats, params = chain.stats[repeated], estimated(chain)[repeated]
    model = chain.model.update_prior(stats, params, context.streams.shared)
    return replace(
        chain, model=model if surely(count > 1) else where(count > 1, model, chain.model)
    )
