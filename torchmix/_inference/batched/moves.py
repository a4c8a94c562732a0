"""The moves of ``dp`` in fixed shapes. Each is written for one problem, and mapped over all."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._core.draws import uniform_like
from ..._core.mapping import where
from ..context import FitContext
from ..dp.anchored import judge_moves, pair_up, touching
from ..dp.chain import log_partition_prior
from ..dp.merges import evidence_apart, survey_labels
from ..dp.slice_sweep import draw_above_floor
from ..dp.splits import Cut, halve
from ..dp.summary import supported
from ..passes import fit_labels, log_joint, measure, refit_clusters
from .slots import Slots, as_chain, estimated

_CANDIDATES, _POOL = 2, 8


def refit(context: FitContext, slots: Slots, alpha: Tensor, count: int) -> Slots:
    """Fit ``count`` slots to the labels, from nothing."""
    return replace(slots, params=fit_labels(context, slots.model, slots.labels, count)[1])


def split(context: FitContext, slots: Slots, alpha: Tensor, cut: Cut) -> Slots:
    """Halve every cluster that the posterior prefers in two, as far as there is room."""
    chain, own = as_chain(context, slots, alpha), context.rows.arange(len(slots.params))
    level, halves = halve(context, chain, slots.labels, own, slots.params, cut)
    gain = level.gain - slots.model.posterior(chain.stats, slots.params).log_evidence()
    gain = gain.nan_to_num(nan=-math.inf, neginf=-math.inf)
    room = context.max_clusters - (chain.stats.weight > 0).sum()
    chosen = (gain > 0) & (gain.argsort(descending=True).argsort() < room)
    labels = torch.where(chosen[slots.labels], len(own) + halves, slots.labels)
    return replace(slots, labels=labels, params=slots.params.cat(level.halves))


def merge(context: FitContext, slots: Slots, alpha: Tensor) -> Slots:
    """Fit the clusters, redraw the labels, and merge the pairs that gain most from each other."""
    chain, model, count = as_chain(context, slots, alpha), slots.model, len(slots.params)
    params = estimated(chain)
    labels, overlap = survey_labels(context, model, params, chain.stats.weight, True)
    slots = replace(slots, labels=labels, params=params)
    if count == 1:
        return slots
    chain, own = as_chain(context, slots, alpha), context.rows.arange(count)
    stats, used = chain.stats, chain.stats.weight > 0
    apart = ~(used & used[:, None]) | (own == own[:, None])
    right = overlap.affinity.masked_fill(apart, -math.inf).topk(min(_CANDIDATES, count - 1)).indices
    left, right = own[:, None].expand_as(right).flatten(), right.flatten()
    to_beat = evidence_apart(context, chain, overlap, left, right)
    pooled, at = model.pool(stats[left], params[left], stats[right], params[right])
    gain = (model.posterior(pooled, at).log_evidence() - to_beat).nan_to_num(nan=0.0)
    gain = gain.masked_fill(apart[left, right], 0)

    # A pair merges if no other that touches it gains more. Two passes match most of them.
    ends = torch.stack([left, right], 1)
    touches = touching(ends)
    rank, chosen = gain.argsort(descending=True).argsort(), torch.zeros_like(gain, dtype=torch.bool)
    for _ in range(2):
        free = (gain > 0) & ~(touches & chosen).any(1)
        chosen = chosen | (free & ~(touches & free & (rank < rank[:, None])).any(1))
    merging, pair = (chosen & (ends == own[:, None, None]).any(2)).max(1)
    target = torch.where(merging, left[pair], own)
    joined = at[pair].where(merging, params)
    if not model.sufficient:  # Pooled statistics only propose; the rows themselves decide.
        measured, joined = refit_clusters(context, model, target[labels], joined, 1)
        merging = merging & (
            model.posterior(measured, joined).log_evidence()[target] > to_beat[pair]
        )
    labels = torch.where(merging, target, own)[labels]
    return replace(slots, labels=labels, params=joined.where(merging, params))


def learn_prior(context: FitContext, slots: Slots, alpha: Tensor) -> Slots:
    """Fit the prior to the clusters, for the warm-up. An empty slot repeats one of them."""
    chain = as_chain(context, slots, alpha)
    count = (chain.stats.weight > 0).sum()
    repeated = context.rows.arange(len(chain)) % count
    stats, params = chain.stats[repeated], estimated(chain)[repeated]
    learned = slots.model.update_prior(stats, params, context.streams.shared)
    # A prior learned from one cluster would hold its parts to its own shape.
    return replace(slots, model=where(count > 1, learned, slots.model))


def sweep(
    context: FitContext,
    slots: Slots,
    alpha: Tensor,
    log_weights: Tensor,
    count: Tensor,
    fewest: int,
) -> Slots:
    """Draw labels among the ``count`` clusters and the new ones, and then the hyperparameters.

    Empty slots are drawn from the prior first. They are then clusters like the others, given
    which the hyperparameters can be drawn exactly. No problem has under ``fewest`` clusters.
    """
    model, params, shared = slots.model, slots.params, context.streams.shared
    own = context.rows.arange(len(log_weights))
    if len(own) > fewest:
        fresh = model.sample_prior(len(own) - fewest, shared)
        params = params.cat(fresh)[torch.where(own < count, own, len(params) + own - fewest)]
    draws = uniform_like(context.rows.weights(), context.streams.local)
    labels = draw_above_floor(context, model, params, log_weights, slots.labels, draws)
    within = (context.counts(labels, len(params)) > 0).sum() <= context.max_clusters
    labels = labels.where(within, slots.labels)
    stats = measure(context, model, labels, params)
    return Slots(model.update_prior(stats, params, shared), labels, params, stats)


def resample_and_jump(context: FitContext, slots: Slots, alpha: Tensor) -> Slots:
    """Draw the clusters' parameters, then try one anchored split or merge."""
    rows, model, labels, shared = context.rows, slots.model, slots.labels, context.streams.shared
    chain = as_chain(context, slots, alpha)
    stats, params = model.resample(
        chain.stats, chain.params, lambda at: measure(context, model, labels, at), shared
    )
    pool = ((1 - uniform_like(rows.zeros(_POOL), shared)) * rows.total).long()
    anchors, x = pair_up(context, model, pool, 1)
    owners = labels[anchors]
    inside = (labels[:, None] == owners).any(1)
    local = replace(context, rows=rows.reweighted(rows.weights() * inside))
    anchor = rows.arange(len(rows))[:, None] == anchors
    moves = judge_moves(
        local, replace(chain, params=params), x[0], owners, torch.zeros_like(labels), anchor
    )
    room = (owners[0, 0] != owners[0, 1]) | ((stats.weight > 0).sum() < context.max_clusters)
    accepted = moves.accepted & room & (anchors[0, 0] != anchors[0, 1])
    labels = torch.where(accepted & inside, len(params) + moves.target, labels)
    return Slots(model, labels, params.cat(moves.params()))


def log_posterior(context: FitContext, slots: Slots, alpha: Tensor) -> Tensor:
    """Return the log probability of the partition, but for a constant."""
    stats = as_chain(context, slots, alpha).stats
    evidence = slots.model.posterior(stats, slots.params).log_evidence()
    return evidence.where(stats.weight > 0, 0).sum() + log_partition_prior(alpha, stats.weight)


def settle(context: FitContext, slots: Slots, alpha: Tensor, prune: bool) -> Slots:
    """Give each row to its likeliest cluster; with ``prune``, among those that are needed.

    Clusters must be sorted by falling size.
    """
    chain = as_chain(context, slots, alpha)
    sizes, params = chain.stats.weight, estimated(chain)
    sizes = sizes * supported(context, chain) if prune else sizes
    x = context.rows.read(slice(None))
    labels = log_joint(slots.model, x, params, sizes.log()).argmax(1)
    return replace(slots, labels=labels, params=params)
