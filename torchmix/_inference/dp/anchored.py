"""Exact split and merge moves, anchored at pairs of rows (after Jain and Neal 2007).

Anchors are chosen without looking at the state. A pair acts only if no earlier pair touches its
clusters; no move changes which pairs those are, so all of them can run at once.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.draws import metropolis, uniform_like
from ..._core.groups import widen
from ...data import Batch
from ...families import ClusterModel, Statistics
from ..context import FitContext
from ..passes import measure
from .chain import Chain, log_split_prior
from .halves import log_division, nearer_second, second_half_odds

# With so many features the nearer anchor already tells the halves apart, and one refit is enough.
_WIDE = 24


def pair_up(
    context: FitContext, model: ClusterModel, pool: Tensor, pairs: int
) -> tuple[Tensor, Tensor]:
    """Return positions [M, 2] and rows [M, 2, ...] of anchors, more often near than far apart.

    ``pool`` holds the positions of random rows.
    """
    rows = context.rows
    x, pairs = rows.take(pool), min(pairs, len(pool))
    features = widen(model.features(x))
    distance = features.square().sum(1) - 2 * features[:pairs] @ features.mT
    distance.masked_fill_(pool[:pairs, None] == pool, math.inf)
    draws = uniform_like(rows.zeros(pairs, 1), context.streams.shared)
    rank = (len(pool) ** (1 - draws)).long() - 1
    chosen = torch.cat(
        [rows.arange(pairs)[:, None], distance.argsort(dim=1, stable=True).gather(1, rank)], 1
    )
    return pool[chosen], x[chosen]


def _choose_anchors(context: FitContext, chain: Chain, pairs: int) -> tuple[Tensor, Tensor]:
    rows, shared = context.rows, context.streams.shared
    size = 32 + 8 * pairs
    if rows.count <= size:
        pool = torch.randperm(rows.count, generator=shared, device=rows.device)
    else:
        pool = torch.randint(rows.count, (size,), generator=shared, device=rows.device)
    return pair_up(context, chain.model, pool, pairs)


def touching(pairs: Tensor) -> Tensor:
    """Tell which pairs of clusters [M, 2] have one in common, as [M, M]."""
    return (pairs[:, None, :, None] == pairs[None, :, None, :]).flatten(2).any(2)


def _free_pairs(owners: Tensor) -> Tensor:
    """Return the pairs whose clusters no earlier pair touches."""
    return (~touching(owners).tril(-1).any(1)).nonzero()[:, 0]


class Moves(NamedTuple):
    """M moves: the 2M halves and then the M unions, and each row's place among those."""

    params: Callable[[], Batch]  # Drawn only if they are needed, where that is exact.
    stats: Statistics
    target: Tensor  # [n]
    accepted: Tensor  # [M]


def judge_moves(
    local: FitContext, chain: Chain, x: Tensor, owners: Tensor, groups: Tensor, anchor: Tensor
) -> Moves:
    """Propose and judge the moves of anchors ``x`` [2M, ...], in clusters ``owners`` [M, 2].

    ``local`` has the rows of those clusters, with the ``chain``'s labels. Each is in one of
    ``groups`` [n], and ``anchor`` [n, 2] tells whether it is that move's first or second anchor.
    """
    model, count, (is_first, is_second) = chain.model, len(owners), anchor.unbind(1)
    splitting = owners[:, 0] == owners[:, 1]

    # Fit two halves to each union, blind to its present division.
    features = model.features(x).double()
    side = nearer_second(local, model, groups, features[0::2], features[1::2])
    halves = model.start(x)
    for _ in range(1 if features.shape[1] >= _WIDE else 2):
        launch = measure(local, model, 2 * groups + ((side | is_second) & ~is_first), halves)
        halves = model.rough_estimate(launch, halves)
        odds = second_half_odds(local, model, groups, halves, launch.weight)
        side = odds > 0
    whole = halves[0::2].where(launch.weight[0::2] >= launch.weight[1::2], halves[1::2])
    if not model.sufficient:
        whole = model.rough_estimate(measure(local, model, groups, whole), whole)
    odds = odds.masked_fill(is_first, -math.inf).masked_fill(is_second, math.inf)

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
        weight, finish = shortcut
    else:
        params = posterior.sample(local.streams.shared).where(proposed, present)
        stats = stats if model.sufficient else measure_all(params)
        weight = model.log_likelihood(stats, params) + posterior.log_ratio(params)
        finish = lambda: params  # noqa: E731
    sizes = stats.weight[: 2 * count].view(-1, 2) / local.power
    log_odds = log_split_prior(chain.alpha, *sizes.unbind(1)) - log_division(
        local, groups, count, odds, side
    )
    log_odds = log_odds + weight[: 2 * count].view(-1, 2).sum(1) - weight[2 * count :]
    accepted = metropolis(torch.where(splitting, log_odds, -log_odds), local.streams.shared)
    target = torch.where(splitting[groups], 2 * groups + side, 2 * count + groups)
    return Moves(finish, stats, target, accepted)


def split_or_merge(context: FitContext, chain: Chain, pairs: int) -> Chain:
    """Propose to split the cluster of each pair of anchors, or to merge their two clusters."""
    if context.rows.count < 2:
        return chain
    rows = context.rows
    anchors, x = _choose_anchors(context, chain, pairs)
    owners = rows.fetch(chain.labels, anchors.flatten()).view(-1, 2)
    if len(anchors) > 1:
        free = _free_pairs(owners)
        anchors, x, owners = anchors[free], x[free], owners[free]
    splitting, x = owners[:, 0] == owners[:, 1], x.flatten(0, 1)
    moves = rows.arange(2 * len(anchors)) // 2
    role = owners.new_full((len(chain),), -1).index_put_((owners.flatten(),), moves)[chain.labels]
    index = (role >= 0).nonzero()[:, 0]
    local, groups = context.on(index), role[index]
    anchor, old = (index + rows.offset)[:, None] == anchors[groups], chain.labels[index]
    params, stats, target, accepted = judge_moves(
        local, replace(chain, labels=old), x, owners, groups, anchor
    )
    accepted &= anchors[:, 0] != anchors[:, 1]
    if (room := context.max_clusters - len(chain)) < len(anchors):
        accepted &= ~splitting | ((accepted & splitting).cumsum(0) <= room)
    if not accepted.any():
        return chain
    labels = chain.labels.index_copy(
        0, index, torch.where(accepted[groups], len(chain) + target, old)
    )
    return replace(
        chain, labels=labels, params=chain.params.cat(params()), stats=chain.stats.cat(stats)
    ).occupied(context)
