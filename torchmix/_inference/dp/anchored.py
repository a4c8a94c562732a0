"""Exact split and merge moves, anchored at pairs of rows (after Jain and Neal 2007).

Anchors are chosen without looking at the state. A pair acts only if no earlier pair touches its
clusters; no move changes which pairs those are, so all of them can run at once.

A guide is a partition of the rows that is independent of the state, such as another chain's,
numbered with no gaps. Anchors are then taken from two of its clusters, and the halves start as it
divides them.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.draws import metropolis, uniform_like
from ..._core.groups import count_labels, widen
from ...data import Batch
from ...families import ClusterModel, Statistics
from ..context import FitContext, Focus
from ..passes import measure
from .chain import Chain, log_split_prior
from .halves import log_division, nearer_second, second_half_odds

# With so many features the nearer anchor already tells the halves apart, and one refit is enough.
_WIDE = 24
_REFITS = 2
# Halves that were fitted to so few rows are too sure of them, so their odds are flattened.
_FEW_ROWS = 64


def _anchors(
    context: FitContext, model: ClusterModel, pairs: int, guide: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return positions [M, 2] and rows [M, 2, ...] of anchors, more often near than far apart."""
    rows = context.rows
    shared = context.streams.shared
    size = 8 * pairs + min(rows.count // 16, 32)
    draws = 1 - uniform_like(rows.zeros(size + pairs), shared)
    if guide is None:
        pool = (draws[:size] * (rows.total if context.padded else rows.count)).long()
    else:  # Its clusters get equal turns, or a small one would seldom be made or removed.
        turns = count_labels(guide, len(guide))[guide].reciprocal().cumsum(0)
        pool = torch.searchsorted(turns, draws[:size] * turns[-1])
    x = rows.take(pool)
    features = widen(model.features(x))
    distance = torch.addmm(features.square().sum(1), features[:pairs], features.mT, alpha=-2)
    kind = pool if guide is None else guide[pool]
    distance = distance.masked_fill(kind[:pairs, None] == kind, math.inf)
    # The partner's rank is log-uniform within the nearest quarter of the pool.
    rank = ((size / 4) ** draws[size:, None]).long() - 1
    partner = distance.argsort(stable=True).gather(1, rank)
    chosen = torch.cat([rows.arange(pairs)[:, None], partner], 1)
    return pool[chosen], x[chosen]


def _untouched(owners: Tensor) -> Tensor:
    """Mark the pairs of clusters [M, 2] that have none in common with an earlier pair."""
    touching = (owners[:, None, :, None] == owners[None, :, None, :]).flatten(2).any(2)
    return ~touching.tril(-1).any(1)


def _first(marked: Tensor) -> tuple[Tensor, Tensor]:
    """Tell which columns have a mark, and in which row. Inductor can't take a boolean maximum."""
    top, row = marked.float().max(0)
    return top > 0, row


class Moves(NamedTuple):
    """M moves: the 2M halves and then the M unions, and each row's place among those."""

    params: Batch
    stats: Statistics
    target: Tensor  # [n]
    accepted: Tensor  # [M]


def _judged(
    local: FitContext,
    chain: Chain,
    x: Tensor,
    owners: Tensor,
    groups: Tensor,
    anchor: Tensor,
    guided: Tensor | None,
) -> Moves:
    """Propose and judge the moves of anchors ``x`` [2M, ...], in clusters ``owners`` [M, 2].

    ``local`` has the rows of those clusters, with the ``chain``'s labels. Each is in one of
    ``groups`` [n], and ``anchor`` [n, 2] tells whether it is that move's first or second anchor.
    ``guided`` [n, 2] tells whether the guide has it in the cluster of either.
    """
    model = chain.model
    count = len(owners)
    is_first, is_second = anchor.unbind(1)
    splitting = owners[:, 0] == owners[:, 1]

    # Fit two halves to each union, blind to its present division.
    features = model.features(x).double()
    side = nearer_second(local, model, groups, features[0::2], features[1::2])
    if guided is not None:
        side = (side | guided[:, 1]) & ~guided[:, 0]
    halves = model.start(x)
    for _ in range(1 if features.shape[1] >= _WIDE else _REFITS):
        launch = measure(local, model, 2 * groups + ((side | is_second) & ~is_first), halves)
        halves = model.rough_estimate(launch, halves)
        odds = second_half_odds(local, model, groups, halves, launch.weight)
        side = odds > 0
    whole = halves[0::2].where(launch.weight[0::2] >= launch.weight[1::2], halves[1::2])
    if not model.sufficient:
        whole = model.rough_estimate(measure(local, model, groups, whole), whole)
    trust = (1 + _FEW_ROWS / launch.weight.view(-1, 2).sum(1).clamp_min(1)).rsqrt()
    odds = (odds * trust[groups]).masked_fill(is_first, -math.inf).masked_fill(is_second, math.inf)

    drawn = uniform_like(odds, local.streams.local) <= odds.sigmoid()
    side = torch.where(splitting[groups], drawn, chain.labels == owners[groups, 1])

    def measure_all(params: Batch) -> Statistics:
        parts = measure(local, model, 2 * groups + side, params[: 2 * count])
        if model.sufficient:
            return parts.cat(parts[0::2] + parts[1::2])
        return parts.cat(measure(local, model, groups, params[2 * count :]))

    # The 2M halves, then the M unions: one side of each move exists, and the other is proposed.
    reference = halves.cat(whole)
    stats = measure_all(reference)
    posterior = model.posterior(stats, reference)
    proposed = torch.cat([splitting.repeat_interleave(2), ~splitting])
    present = chain.params[torch.cat([owners.flatten(), owners[:, 0]])]
    if shortcut := posterior.weigh(present, proposed, local.streams.shared):
        weight = shortcut[0]
        params = shortcut[1]()
    else:
        params = posterior.sample(local.streams.shared).where(proposed, present)
        stats = stats if model.sufficient else measure_all(params)
        weight = model.log_likelihood(stats, params) + posterior.log_ratio(params)
    sizes = stats.weight[: 2 * count].view(-1, 2) / local.power
    log_odds = log_split_prior(chain.alpha, *sizes.unbind(1))
    log_odds = log_odds - log_division(local, groups, count, odds, side)
    log_odds = log_odds + weight[: 2 * count].view(-1, 2).sum(1) - weight[2 * count :]
    accepted = metropolis(torch.where(splitting, log_odds, -log_odds), local.streams.shared)
    target = torch.where(splitting[groups], 2 * groups + side, 2 * count + groups)
    return Moves(params, stats, target, accepted)


def split_or_merge(
    context: FitContext, chain: Chain, used: Tensor, pairs: int, guide: Tensor | None = None
) -> tuple[Chain, Tensor]:
    """Propose to split the cluster of each pair of anchors, or to merge their two clusters.

    At least ``pairs`` slots aren't ``used`` [S]. Also count the splits that were tried and made,
    and then the merges. The clusters' parameters must be resampled afterwards.
    """
    rows = context.rows
    focus = Focus(context, not chain.model.sufficient)
    anchors, x = _anchors(context, chain.model, pairs, guide)
    owners = rows.fetch(chain.labels, anchors.flatten()).view(-1, 2)
    acts = anchors[:, 0] != anchors[:, 1]
    if pairs > 1:
        free = _untouched(owners)
        acts = acts & free
        if focus.gathers:
            kept = focus.among(free)
            anchors, x, owners, acts = (v[kept] for v in (anchors, x, owners, acts))
        named = owners.where(acts[:, None], -1)
    else:
        named = owners
    count = len(anchors)
    slots = rows.arange(len(chain))
    inside, role = _first((named[:, :, None] == slots).any(1))
    local, index = focus.rows(inside[chain.labels])
    old = chain.labels[index]
    groups = role[old]
    anchor = (index + rows.offset)[:, None] == anchors[groups]
    guided = None if guide is None else guide[index, None] == guide[anchors][groups]
    moves = _judged(
        local, replace(chain, labels=old), x.flatten(0, 1), owners, groups, anchor, guided
    )

    splitting = owners[:, 0] == owners[:, 1]
    accepted = moves.accepted & acts
    if len(chain) > context.max_clusters:
        room = context.max_clusters - used.sum()
        accepted = accepted & (~splitting | ((accepted & splitting).cumsum(0) <= room))
    # A split's second half takes an empty slot, and a union takes the first of its two.
    second = used.argsort(stable=True)[:count].where(splitting, owners[:, 1])
    home = torch.cat([torch.stack([owners[:, 0], second], 1).flatten(), owners[:, 0]])
    made = torch.cat([(accepted & splitting).repeat_interleave(2), accepted & ~splitting])
    written, source = _first(home.where(made, -1)[:, None] == slots)
    changed = inside & accepted[role]
    labels = focus.put(chain.labels, index, home[moves.target].where(changed[old], old))
    stats = chain.stats.where(~changed, chain.stats.map(lambda field: field.new_zeros(())))
    stats = moves.stats[source].where(written, stats)
    params = moves.params[source].where(written, chain.params)
    kinds = torch.stack([splitting, ~splitting])[:, None] & torch.stack([acts, accepted])
    return replace(chain, labels=labels, params=params, stats=stats), kinds.sum(2).flatten()
