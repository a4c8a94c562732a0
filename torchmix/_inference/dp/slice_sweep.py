"""The exact label sweep: a slice sampler (Ge et al. 2015; Kalli, Griffin and Walker 2011).

Each row draws u ~ U(0, level of its cluster), and then a label among the clusters whose level is
at least u, by weight·likelihood/level. Levels are the weights capped at one row's share, so all
clusters of any size are open to every row, and only the last few columns need a mask.
"""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..._core.arguments import warn
from ..._core.draws import uniform_like
from ...data import Batch
from ...families import ClusterModel
from ...special import log_dirichlet
from ..centres.nearest import screens_well
from ..context import FitContext
from ..passes import MARGIN, compact, draw_labels, log_joint, remeasure, row_terms
from .chain import Chain

# About α·log N sticks are broken. Above this α·N, showing them all to every row costs more than
# the faster mixing is worth, and the cap on levels is raised to this many rows' share.
_CROWDED, _REACH = 5e5, 32
# Each stick costs a cluster's parameters, so the cap on clusters also caps them.
_STICKS_A_SLOT, _FEW_SLOTS = 4, 32


def _break_sticks(
    log_rest: Tensor, log_least: Tensor, alpha: Tensor, most: int, generator: Generator
) -> Tensor:
    """Break Beta(1, α) pieces off the rest until it's below the least slice; keep those above."""
    pieces = [log_rest.new_zeros(0)]
    while (needed := float((log_rest - log_least) * alpha)) > 0:
        if most <= 0:
            warn(
                "alpha is so high that a sweep would propose far more clusters than max_clusters "
                "allows; it proposes fewer, and is not exact. Lower alpha, or raise max_clusters"
            )
            break
        count = min(int(needed + 6 * math.sqrt(needed)) + 8, most)
        log_left = uniform_like(alpha.expand(count), generator).log() / alpha
        log_after = log_rest + log_left.cumsum(0)
        pieces.append(log_after - log_left + (-log_left.expm1()).log())
        log_rest, most = log_after[-1], most - count
    sticks = torch.cat(pieces)
    return sticks[sticks >= log_least]


def _draw(
    context: FitContext,
    model: ClusterModel,
    params: Batch,
    log_weights: Tensor,
    log_cap: float,
    log_slices: Tensor,
) -> Tensor:
    """Draw labels among clusters that are sorted by falling weight."""
    log_levels = log_weights.clamp_max(log_cap)
    small = log_levels[int((log_weights >= log_cap).sum()) :]

    def chunk(part: slice, x: Tensor) -> Tensor:
        offset, power = row_terms(context, part, log_weights)
        barred = small < log_slices[part, None]
        return draw_labels(
            log_joint(model, x, params, offset - log_levels, power, barred=barred),
            context.streams.local,
        )

    return context.rows.collect(chunk, len(params) * model.width)


def _sure_to_stay(
    context: FitContext,
    model: ClusterModel,
    params: Batch,
    log_weights: Tensor,
    log_cap: float,
    labels: Tensor,
) -> Tensor | None:
    """Tell, from rough scores, which rows have less chance of moving than a draw can resolve.

    Returns None where such screening would not pay.
    """
    rows, count = context.rows, len(params)
    if rows.weight is not None or not screens_well(rows, count):
        return None
    offset = ((log_weights - log_cap).clamp_min(0) / context.power).float()

    def chunk(part: slice, x: Tensor) -> Tensor:
        rough = model.rough_scores(x, params)
        if rough is None:
            return torch.zeros_like(labels[part], dtype=torch.bool)
        (scores, error), own = rough, labels[part, None].clamp_max(count - 1)
        least = scores.add_(offset + error).gather(1, own) - 2 * error[own]
        rival = scores.scatter_(1, own, -math.inf).amax(1)
        return (context.power * (least[:, 0] - rival) > MARGIN + math.log(count)) & (
            labels[part] < count
        )

    probe = slice(0, 1024)
    return (
        rows.collect(chunk, count) if chunk(probe, rows.read(probe)).float().mean() > 0.4 else None
    )


def slice_sweep(context: FitContext, chain: Chain, may_open: bool = True) -> Chain:
    """Redraw every label at once; clusters may open and close."""
    rows, model, shared = context.rows, chain.model, context.streams.shared
    counts = context.counts(chain.labels, len(chain))
    log_weights = log_dirichlet(torch.cat([counts, chain.alpha[None]]), shared)
    log_weights, log_rest = log_weights[:-1], log_weights[-1]
    crowded = float(chain.alpha) * rows.count > _CROWDED
    log_cap = math.log((_REACH if crowded else 1) / max(rows.count, 64))
    log_slices = log_weights.clamp_max(log_cap)[chain.labels]
    log_slices = log_slices + uniform_like(log_slices, context.streams.local).log()

    params, stats = chain.params, chain.stats
    if may_open and len(chain) < context.max_clusters:
        log_least = -rows.team.max(torch.cat([-log_slices, log_rest.new_zeros(1)]).max())
        most = _STICKS_A_SLOT * max(context.max_clusters, _FEW_SLOTS)
        sticks = _break_sticks(log_rest, log_least, chain.alpha, most, shared)
        if len(sticks):
            log_weights = torch.cat([log_weights, sticks])
            params = params.cat(model.sample_prior(len(sticks), shared))
            stats = stats.cat(
                stats.map(lambda field: field.new_zeros(len(sticks), *field.shape[1:]))
            )

    log_weights, order = log_weights.sort(descending=True, stable=True)
    params, stats, old = params[order], stats[order], compact(chain.labels, order, len(order))
    # Most sticks are so short that only the few rows with the lowest slices can reach them.
    log_deep = log_cap - math.log(_REACH) if crowded else -math.inf
    shallow = max(1, int((log_weights >= log_deep).sum()))
    near, deep = (params[:shallow], log_weights[:shallow]), log_slices < log_deep
    staying = _sure_to_stay(context, model, *near, log_cap, old)
    if staying is None:
        labels, pending = _draw(context, model, *near, log_cap, log_slices), []
    else:
        labels, pending = old.clone(), [(~staying & ~deep, near)]
    if crowded:
        pending.append((deep, (params, log_weights)))
    for wanted, clusters in pending:
        index = wanted.nonzero()[:, 0]
        alone = replace(context, rows=rows.local(index))  # Ranks differ in whether they screen.
        labels[index] = _draw(alone, model, *clusters, log_cap, log_slices[index])

    stats = remeasure(context, model, old, labels, stats, params)
    moved = replace(chain, labels=labels, params=params, stats=stats).occupied(context)
    return (
        moved
        if len(moved) <= max(context.max_clusters, len(chain))
        else slice_sweep(context, chain, False)
    )
