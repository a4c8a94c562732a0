"""Exact split and merge moves, anchored at pairs of rows (after Jain and Neal 2007).

Anchors are chosen without looking at the state. A pair acts only if no earlier pair touches its
clusters; no move changes which pairs those are, so all of them can run at once.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._core.draws import metropolis, uniform_like
from ...data import Batch
from ...families import Statistics
from ..context import FitContext
from ..passes import measure
from .chain import Chain, log_split_prior
from .halves import log_division, nearer_second, second_half_odds

_LAUNCH_STEPS = 2


def _choose_anchors(context: FitContext, chain: Chain, pairs: int) -> tuple[Tensor, Tensor]:
    """Return positions [M, 2] and rows [M, 2, ...] of anchors, more often near than far apart."""
    rows, shared = context.rows, context.streams.shared
    size = 32 + 8 * pairs
    if rows.count <= size:
        pool = torch.randperm(rows.count, generator=shared, device=rows.device)
    else:
        pool = torch.randint(rows.count, (size,), generator=shared, device=rows.device)
    x, pairs = rows.take(pool), min(pairs, len(pool))
    features = chain.model.features(x).double()
    distance = features.square().sum(1) - 2 * features[:pairs] @ features.mT
    distance.masked_fill_(pool[:pairs, None] == pool, math.inf)
    rank = (len(pool) ** (1 - uniform_like(distance[:, :1], shared))).long() - 1
    chosen = torch.cat(
        [rows.arange(pairs)[:, None], distance.argsort(dim=1, stable=True).gather(1, rank)], 1
    )
    return pool[chosen], x[chosen]


def _free_pairs(anchors: Tensor, owners: Tensor) -> Tensor:
    """Return the pairs of distinct rows whose clusters no earlier pair touches."""
    clash = (owners[:, None, :, None] == owners[None, :, None, :]).flatten(2).any(2)
    return (~clash.tril(-1).any(1) & (anchors[:, 0] != anchors[:, 1])).nonzero()[:, 0]


def split_or_merge(context: FitContext, chain: Chain, pairs: int) -> Chain:
    """Propose to split the cluster of each pair of anchors, or to merge their two clusters."""
    if context.rows.count < 2:
        return chain
    rows, model = context.rows, chain.model
    anchors, x = _choose_anchors(context, chain, pairs)
    owners = rows.fetch(chain.labels, anchors.flatten()).view(-1, 2)
    free = _free_pairs(anchors, owners)
    count = len(free)
    if count == 0:
        return chain
    anchors, x, owners = anchors[free], x[free].flatten(0, 1), owners[free]
    splitting = owners[:, 0] == owners[:, 1]
    moves = rows.arange(count).repeat_interleave(2)
    role = owners.new_full((len(chain),), -1).index_put_((owners.flatten(),), moves)[chain.labels]
    index = (role >= 0).nonzero()[:, 0]
    local, groups = context.on(index), role[index]
    is_first, is_second = ((index + rows.offset)[:, None] == anchors[groups]).unbind(1)

    # Fit two halves to each union, blind to its present division.
    features = model.features(x).double()
    side = nearer_second(local, model, groups, features[0::2], features[1::2])
    halves = model.start(x)
    for _ in range(_LAUNCH_STEPS):
        launch = measure(local, model, 2 * groups + ((side | is_second) & ~is_first), halves)
        at, halves = halves, model.estimate(launch, halves)
        odds = second_half_odds(local, model, groups, halves, launch.weight)
        side = odds > 0
    whole = model.pool(launch[0::2], at[0::2], launch[1::2], at[1::2])[1]
    odds = odds.masked_fill(is_first, -math.inf).masked_fill(is_second, math.inf)

    drawn = uniform_like(odds, context.streams.local) <= odds.sigmoid()
    side = torch.where(splitting[groups], drawn, chain.labels[index] == owners[groups, 1])

    def measure_all(params: Batch) -> Statistics:
        parts = measure(local, model, 2 * groups + side, params[: 2 * count])
        if model.sufficient:
            return parts.cat(parts[0::2] + parts[1::2])
        return parts.cat(measure(local, model, groups, params[2 * count :]))

    # The 2M halves, then the M unions: one side of each move exists, and the other is proposed.
    reference = halves.cat(whole)
    stats = measure_all(reference)
    posterior = model.posterior(stats, reference)
    proposed = torch.cat([splitting[moves], ~splitting])
    present = chain.params[torch.cat([owners.flatten(), owners[:, 0]])]
    params = posterior.sample(context.streams.shared).where(proposed, present)
    stats = stats if model.sufficient else measure_all(params)
    weight = model.log_likelihood(stats, params) + posterior.log_ratio(params)

    sizes = stats.weight[: 2 * count].view(-1, 2) / context.power
    log_odds = log_split_prior(chain.alpha, *sizes.unbind(1)) - log_division(
        local, groups, count, odds, side
    )
    log_odds = log_odds + weight[: 2 * count].view(-1, 2).sum(1) - weight[2 * count :]
    accepted = metropolis(torch.where(splitting, log_odds, -log_odds), context.streams.shared)
    accepted &= ~splitting | ((accepted & splitting).cumsum(0) <= context.max_clusters - len(chain))
    if not accepted.any():
        return chain

    target = len(chain) + torch.where(splitting[groups], 2 * groups + side, 2 * count + groups)
    labels = chain.labels.index_copy(
        0, index, torch.where(accepted[groups], target, chain.labels[index])
    )
    return replace(
        chain, labels=labels, params=chain.params.cat(params), stats=chain.stats.cat(stats)
    ).occupied(context)
