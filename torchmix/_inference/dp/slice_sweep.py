"""The exact label sweep: a slice sampler (Ge et al. 2015) whose slice is the same for all rows.

Given the process's weights, a row may take any cluster whose weight is above a floor, and one that
is in a lighter cluster stays. That is a Gibbs step, for which only a few sticks need be broken.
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
from ..context import FitContext
from ..passes import draw_labels, remeasure, row_terms, shortlisted_log_joint
from .chain import Chain
from .leads import Leads

# The floor, as a part of one row's share. About that part of the lone rows stay in a sweep.
_FLOOR = 0.3
# Each stick costs a cluster's parameters, so the cap on clusters also caps them.
_STICKS_A_SLOT, _FEW_SLOTS = 4, 32


def _break_sticks(
    log_rest: Tensor, log_floor: Tensor, alpha: Tensor, most: int, generator: Generator
) -> Tensor:
    """Break Beta(1, α) pieces off each rest [..., 1], until all are below their floors."""
    pieces = [log_rest[..., :0]]
    while (needed := float(((log_rest - log_floor) * alpha).max())) > 0:
        if most <= 0:
            warn(
                "alpha is so high that a sweep would propose far more clusters than max_clusters "
                "allows; it proposes fewer, and is not exact. Lower alpha, or raise max_clusters"
            )
            break
        count = min(int(needed + 6 * math.sqrt(needed)) + 8, most)
        log_left = uniform_like(alpha.expand(*alpha.shape[:-1], count), generator).log() / alpha
        log_after = log_rest + log_left.cumsum(-1)
        pieces.append(log_after - log_left + (-log_left.expm1()).log())
        log_rest, most = log_after[..., -1:], most - count
    return torch.cat(pieces, -1)


def draw_weights(
    counts: Tensor, alpha: Tensor, max_clusters: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Return the log weights of clusters of sizes [..., K], and those of some new ones.

    Any that is below the floor, or empty, has −inf.
    """
    alpha = alpha[..., None]
    shares = torch.cat([counts.clamp_min(1e-300), alpha], -1)
    log_floor = (_FLOOR / shares.sum(-1, keepdim=True).clamp_min(1)).log()
    log_weights = log_dirichlet(shares, generator)
    most = _STICKS_A_SLOT * max(max_clusters, _FEW_SLOTS)
    sticks = _break_sticks(log_weights[..., -1:], log_floor, alpha, most, generator)
    old, new = (v.masked_fill(v < log_floor, -math.inf) for v in (log_weights[..., :-1], sticks))
    return old, new


def draw_above_floor(
    context: FitContext,
    model: ClusterModel,
    params: Batch,
    log_weights: Tensor,
    labels: Tensor,
    draws: Tensor,
) -> Tensor:
    """Return new labels, from uniform ``draws`` [n], for rows whose clusters have a weight."""
    closed = log_weights.isneginf()

    def chunk(part: slice, x: Tensor) -> Tensor:
        logits = shortlisted_log_joint(model, x, params, *row_terms(context, part, log_weights))
        if not model.bounded:
            return draw_labels(logits, draws[part])
        unlisted = logits.gather(1, labels[part, None])[:, 0].isneginf()
        return labels[part].where(unlisted, draw_labels(logits, draws[part]))

    return labels.where(closed[labels], context.rows.collect(chunk, len(params) * model.width))


def slice_sweep(
    context: FitContext, chain: Chain, log_weights: Tensor, leads: Leads | None = None
) -> tuple[Chain, Tensor]:
    """Redraw every label at once, and return the slots' sizes too; clusters may open and close."""
    rows, model, params, old = context.rows, chain.model, chain.params, chain.labels
    # Every row has its own draw, so that skipping some changes nothing for the others.
    draws = uniform_like(rows.zeros(len(rows), dtype=rows.like.dtype), context.streams.local)
    staying = leads.sure(context, model, params, log_weights, old) if leads else None
    if staying is None:
        labels = draw_above_floor(context, model, params, log_weights, old, draws)
    else:
        index = (~staying).nonzero()[:, 0]
        alone = replace(context, rows=rows.local(index))  # Ranks differ in whether they screen.
        drawn = draw_above_floor(alone, model, params, log_weights, old[index], draws[index])
        labels = old.index_copy(0, index, drawn)
    counts = context.counts(labels, len(chain))
    if len(chain) > context.max_clusters:
        within = (counts > 0).sum() <= context.max_clusters
        labels, counts = (
            labels.where(within, old),
            counts.where(within, context.counts(old, len(chain))),
        )
    stats = remeasure(context, model, old, labels, chain.stats, params)
    return replace(chain, labels=labels, stats=stats), counts
