"""The warm-up's label sweep, and the greedy merges that its by-products suggest."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.groups import group_sum
from ...data import Batch
from ...families import ClusterModel
from ..context import FitContext
from ..passes import draw_labels, measure, refit_clusters, row_terms, shortlisted_log_joint
from .chain import Chain, log_split_prior

_CANDIDATES = 3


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
    """Do as :func:`survey_labels`, and drop the clusters that are left empty."""
    labels, overlap = survey_labels(context, chain.model, params, sizes, survey)
    keep = context.counts(labels, len(params)).nonzero()[:, 0]
    stats = measure(context, chain.model, labels, params)
    if survey:
        overlap = Overlap(overlap.affinity[keep][:, keep], overlap.entropy[keep][:, keep])
    return replace(chain, labels=labels, params=params, stats=stats).kept(keep), overlap


def refit_sweep(context: FitContext, chain: Chain, survey: bool = False) -> tuple[Chain, Overlap]:
    """Fit the clusters to their rows, then redraw the labels."""
    params = chain.model.estimate(chain.stats, chain.params)
    return redraw_labels(context, chain, params, chain.stats.weight / context.power, survey)


def _match(pairs: Tensor, gain: Tensor) -> Tensor:
    """Return the best candidates with a positive gain, of which no two share a cluster."""
    order = gain.nan_to_num(nan=-1.0).argsort(descending=True, stable=True)[: int((gain > 0).sum())]
    used: set[int] = set()
    chosen = []
    for candidate, pair in zip(order.tolist(), pairs[order].tolist(), strict=True):
        if used.isdisjoint(pair):
            used.update(pair)
            chosen.append(candidate)
    return torch.tensor(chosen, dtype=torch.long, device=gain.device)


def evidence_apart(
    context: FitContext, chain: Chain, overlap: Overlap, left: Tensor, right: Tensor
) -> Tensor:
    """Return what the log evidence of each pair's union must beat, for the pair to merge."""
    sizes = chain.stats.weight / context.power
    evidence = chain.model.posterior(chain.stats, chain.params).log_evidence()
    apart = (
        log_split_prior(chain.alpha, sizes[left], sizes[right]) + evidence[left] + evidence[right]
    )
    return apart + overlap.entropy[left, right] + overlap.entropy[right, left]


def merge(context: FitContext, chain: Chain, overlap: Overlap) -> Chain:
    """Merge disjoint pairs of neighbouring clusters wherever the posterior prefers one."""
    model, stats, params, count = chain.model, chain.stats, chain.params, len(chain)
    if count == 1:
        return chain
    own = context.rows.arange(count)
    nearest = (
        overlap.affinity.clone()
        .fill_diagonal_(-torch.inf)
        .topk(min(_CANDIDATES, count - 1))
        .indices
    )
    pairs = (
        torch.stack([own[:, None].expand_as(nearest), nearest], 2)
        .flatten(0, 1)
        .sort(1)
        .values.unique(dim=0)
    )
    left, right = pairs.unbind(1)
    apart = evidence_apart(context, chain, overlap, left, right)
    pooled, at = model.pool(stats[left], params[left], stats[right], params[right])
    chosen = _match(pairs, model.posterior(pooled, at).log_evidence() - apart)
    if len(chosen) == 0:
        return chain

    left, right, apart, pooled, at = (
        left[chosen],
        right[chosen],
        apart[chosen],
        pooled[chosen],
        at[chosen],
    )
    if not model.sufficient:  # Pooled statistics only propose; the rows themselves decide.
        position = context.rows.arange(len(chosen))
        role = (
            torch.full_like(own, -1)
            .index_copy_(0, left, position)
            .index_copy_(0, right, position)[chain.labels]
        )
        index = (role >= 0).nonzero()[:, 0]
        pooled, at = refit_clusters(context.on(index), model, role[index], at, 1)
        good = model.posterior(pooled, at).log_evidence() > apart
        left, right, pooled, at = left[good], right[good], pooled[good], at[good]
    labels = own.index_copy(0, right, left)[chain.labels]
    return replace(
        chain, labels=labels, params=params.put(left, at), stats=stats.put(left, pooled)
    ).occupied(context)
