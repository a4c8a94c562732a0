"""Greedy splits of all clusters at once, by sub-clusters (after Chang and Fisher 2013).

Halving a group of many true clusters often gains nothing although quartering it would. So large
clusters are halved several levels deep, and each tree is then pruned to its best cut.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum

import torch
from torch import Tensor

from ..._core.draws import normal_like, uniform_like
from ..._core.groups import count_labels, group_sum, paired_dot, tally
from ..._core.indices import flatnonzero
from ...data import Batch
from ...families import ClusterModel, Statistics
from ..context import FitContext
from ..copies import distinct
from ..passes import measure
from .chain import Chain, log_evidences, log_split_prior
from .halves import log_division, nearer_second, second_half_odds

_DEPTH = 7
_POWER_STEPS = 4
_REFINEMENTS = 3
# Linear clusters part along a plane, which the first cut has nearly found.
_LINEAR_REFINEMENTS = 2
# Splits are judged on at most about this many rows of a cluster, or in all, whichever is more.
_ROWS_EACH = 2048
_ROWS_IN_ALL = 32768


class Cut(Enum):
    """How a cluster is first divided."""

    PRINCIPAL = "across its principal direction"
    OUTLIER = "around its worst-fitting row"
    CORE = "into a core and a halo"


def _feature_sums(
    context: FitContext, model: ClusterModel, groups: Tensor, count: int, weight: Tensor
) -> Tensor:
    return context.rows.sum(
        lambda part, x: group_sum(model.features(x), groups[part], weight[part], count)
    )


def _feature_means(context: FitContext, model: ClusterModel, groups: Tensor, count: int) -> Tensor:
    sums = _feature_sums(context, model, groups, count, context.rows.weights())
    return sums / context.counts(groups, count).clamp_min(1e-300)[:, None]


def _first_sides(
    context: FitContext, model: ClusterModel, groups: Tensor, params: Batch, cut: Cut
) -> Tensor:
    rows = context.rows
    count = len(params)
    weight = context.rows.weights()

    sizes = context.counts(groups, count)

    def centred(values: Tensor) -> Tensor:
        sums = rows.team.sum(tally(groups, weight * values, count))
        return values - (sums / sizes)[groups]

    if cut is Cut.PRINCIPAL:
        along = centred(normal_like(weight, context.streams.local))
        for _ in range(_POWER_STEPS):
            sums = _feature_sums(context, model, groups, count, weight * along)
            axis = torch.nn.functional.normalize(sums, eps=1e-300)
            along = rows.collect(lambda part, x: paired_dot(model.features(x), axis, groups[part]))
            along = centred(along)
        if model.linear_form(params):  # Its refinements are steps of 2-means already.
            return along > 0
        means = _feature_means(context, model, 2 * groups + (along > 0), 2 * count)
        return nearer_second(context, model, groups, means[0::2], means[1::2])
    misfit = -rows.collect(lambda part, x: model.paired(x, params, groups[part])).double()
    if cut is Cut.CORE:
        return centred(misfit) > 0
    worst = model.features(rows.take(rows.argmax(misfit, groups, count))).double()
    means = _feature_means(context, model, groups, count)
    return nearer_second(context, model, groups, means, worst)


@dataclass
class Level:
    """One level of the trees: ``nodes`` index the halves of the level above."""

    nodes: Tensor
    halves: Batch
    sizes: Tensor
    stats: Statistics
    gain: Tensor  # Log odds of each node's split, to which :meth:`credit` adds the evidence.

    def credit(self, halves: Tensor, whole: Tensor) -> None:
        """Add the evidence of the ``halves`` [2M], less that of each node as a ``whole`` [M]."""
        gain = self.gain + halves.view(-1, 2).sum(1) - whole
        self.gain = gain.nan_to_num(nan=-math.inf, posinf=-math.inf, neginf=-math.inf)


def halve(
    context: FitContext, chain: Chain, groups: Tensor, nodes: Tensor, params: Batch, cut: Cut
) -> tuple[Level, Tensor]:
    model = chain.model
    count = len(params)
    side = _first_sides(context, model, groups, params, cut)
    rows = context.rows
    if model.slow_means:
        halves = model.start(rows.take(rows.argmax(rows.weights(), 2 * groups + side, 2 * count)))
    else:
        halves = params[rows.arange(count).repeat_interleave(2)]
    sides = torch.add(side, groups, alpha=2)
    if not model.sufficient:
        halves = model.rough_estimate(measure(context, model, sides, halves), halves)
    stats = measure(context, model, sides, halves)
    for _ in range(_LINEAR_REFINEMENTS if model.linear_form(halves) else _REFINEMENTS):
        halves = model.rough_estimate(stats, halves)
        odds = second_half_odds(context, model, groups, halves, stats.weight)
        side = uniform_like(odds, context.streams.local) <= odds.sigmoid()
        sides = torch.add(side, groups, alpha=2)
        stats = measure(context, model, sides, halves)
    sizes = stats.weight / context.power
    # Dividing by the probability of the sides credits halves that overlap.
    gain = log_split_prior(chain.alpha, sizes[0::2], sizes[1::2])
    gain = gain - log_division(context, groups, count, odds, side)
    gain = gain.where((sizes.view(-1, 2) > 0).all(1), -math.inf)
    return Level(nodes, halves, sizes, stats, gain), sides


def halve_where_better(context: FitContext, chain: Chain, cut: Cut) -> Chain:
    """Make one level of splits, into as many new slots. No shape depends on the result."""
    model = chain.model
    own = context.rows.arange(len(chain))
    level, halves = halve(context, chain, chain.labels, own, chain.params, cut)
    level.credit(*log_evidences(model, (level.stats, level.halves), (chain.stats, chain.params)))
    room = context.max_clusters - (chain.stats.weight > 0).sum()
    chosen = (level.gain > 0) & (level.gain.argsort(descending=True).argsort() < room)
    labels = torch.where(chosen[chain.labels], len(own) + halves, chain.labels)
    params = chain.params.cat(level.halves)
    return Chain(model, labels, params, measure(context, model, labels, params), chain.alpha)


def _grow(
    context: FitContext, chain: Chain, labels: Tensor, cut: Cut, deepest: int
) -> tuple[list[Level], Tensor]:
    """Return the levels, with complete gains, and the size of each cluster among these rows."""
    params = chain.params
    stats = measure(context, chain.model, labels, params)
    roots = sizes = stats.weight / context.power
    levels: list[Level] = []
    for depth in range(deepest):
        members = context.rows.team.sum(count_labels(labels, len(params)))
        wanted = members >= (2 if depth == 0 else 8)
        if depth:
            wanted &= levels[-1].gain.isfinite().repeat_interleave(2)
        if depth >= 2:
            wanted &= sizes >= roots.sum() / 96
        nodes = flatnonzero(wanted)
        if len(nodes) == 0:
            break
        if len(nodes) < len(wanted):
            index = flatnonzero(wanted[labels])
            context = context.on(index)
            labels = (wanted.cumsum(0) - 1)[labels[index]]
        level, labels = halve(context, chain, labels, nodes, params[nodes], cut)
        levels.append(level)
        params = level.halves
        sizes = level.sizes
    halves = [(level.stats, level.halves) for level in levels]
    evidence = log_evidences(chain.model, (stats, chain.params), *halves)
    for level, above, below in zip(levels, evidence, evidence[1:], strict=False):
        level.credit(below, above[level.nodes])
    return levels, roots


def discount_copies(context: FitContext, model: ClusterModel) -> FitContext:
    """Scale the weights so that they add up to no more than the number of distinct rows.

    Copies of a row would else look like a perfectly tight cluster, and be split off one by one.
    """
    rows = context.rows
    first = distinct(rows, model.features, tolerance=1e-13)[0]
    scale = float(rows.team.sum(rows.zeros().fill_(len(first)))) / rows.total
    return context if scale >= 1 else replace(context, rows=rows.reweighted(scale * rows.weights()))


def propose_splits(
    context: FitContext, chain: Chain, cut: Cut, depth: int = _DEPTH
) -> tuple[Batch, Tensor]:
    """Return the clusters that the best splits leave, and their sizes."""
    counts = context.counts(chain.labels, len(chain))
    room = context.max_clusters - len(chain)
    if room <= 0:
        return chain.params, counts
    members = context.rows.team.sum(count_labels(chain.labels, len(chain)))
    share = max(_ROWS_EACH, _ROWS_IN_ALL / len(chain)) / min(context.power, 1) / members
    labels = chain.labels
    if (share < 1).any():
        draws = uniform_like(context.rows.weights(), context.streams.local)
        index = flatnonzero(draws <= share[labels])
        context = context.on(index)
        labels = labels[index]
    levels, sizes = _grow(
        discount_copies(context, chain.model),
        chain,
        labels,
        cut,
        depth if cut is Cut.PRINCIPAL else 1,
    )

    for level, below in zip(levels[-2::-1], levels[:0:-1], strict=True):
        best = torch.zeros_like(level.sizes).index_copy_(0, below.nodes, below.gain.clamp_min(0))
        level.gain = level.gain + best[0::2] + best[1::2]

    leaves = []
    weights = []
    params = chain.params
    scale = counts / sizes.clamp_min(1e-300)
    alive = torch.ones_like(counts, dtype=torch.bool)
    sizes = counts
    for level in levels:
        gain = torch.where(alive[level.nodes], level.gain, -math.inf)
        split = (gain > 0) & (gain.argsort(descending=True).argsort() < room)
        room -= int(split.sum())
        leaf = alive.index_copy(0, level.nodes, alive[level.nodes] & ~split)
        leaves.append(params[leaf])
        weights.append(sizes[leaf])
        scale = scale[level.nodes].repeat_interleave(2)
        alive = split.repeat_interleave(2)
        params = level.halves
        sizes = level.sizes * scale
    return params[alive].cat(*leaves), torch.cat([sizes[alive], *weights])
