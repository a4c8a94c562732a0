"""Passes over the rows: scoring them, labelling them, and summing their statistics."""

import math

import torch
from torch import Tensor

from .._core.draws import uniform_like
from .._core.indices import arange_like, flatnonzero
from .._core.labelling import (
    best_two_linear,
    draw_from_logits,
    draw_linear,
    relative_mass,
    scores_width,
)
from .._core.mapping import mapped, surely
from .._core.precision import as_dtype
from ..data import Batch, Rows
from ..families import ClusterModel, Params, Statistics, Stats
from .context import FitContext

# A cluster this many nats behind a row's best one has a share below any draw's resolution.
MARGIN = 20.0
# So few pairs of rows and clusters are scored exactly sooner than bounds could rule them out.
_FEW_PAIRS = 64
_FEW_ROWS = 64  # A budget for speed.
SHORTLIST = 4


def _tempered(context: FitContext, part: slice) -> Tensor:
    weight = context.rows.weights(part)
    untempered = isinstance(context.power, float) and context.power == 1
    return weight if untempered else context.power * weight


def measure(
    context: FitContext, model: ClusterModel[Params, Stats], labels: Tensor, params: Params
) -> Stats:
    """Return each cluster's statistics at ``params``, under the tempered likelihood."""
    rows = context.rows
    return rows.sum(
        lambda part, x: model.statistics(x, labels[part], _tempered(context, part), params),
    )


def remeasure(
    context: FitContext,
    model: ClusterModel[Params, Stats],
    old: Tensor,
    new: Tensor,
    stats: Stats,
    params: Params,
) -> Stats:
    """Return the statistics of ``new`` labels, from those of ``old`` ones if few rows moved."""
    # A model that gives bounds does so because each row is costly.
    if model.bounded or (model.sufficient and context.rows.count > 4096):
        changed = old != new
        if surely(context.rows.team.sum(changed.sum()) < context.rows.count / 8):
            index = flatnonzero(changed)
            moved = context.on(index)
            gained = measure(moved, model, new[index], params)
            lost = measure(moved, model, old[index], params)
            return stats + gained - lost
    return measure(context, model, new, params)


def refit_clusters(
    context: FitContext,
    model: ClusterModel[Params, Stats],
    labels: Tensor,
    params: Params,
    passes: int,
    prior: float = 1.0,
) -> tuple[Stats, Params]:
    """Fit clusters to fixed labels; return their statistics and the parameters those are at."""
    stats = measure(context, model, labels, params)
    for _ in range(1 if model.sufficient else passes):
        params = model.estimate(stats, params, prior)
        stats = stats if model.sufficient else measure(context, model, labels, params)
    return stats, params


def fit_labels(
    context: FitContext,
    model: ClusterModel[Params, Stats],
    labels: Tensor,
    count: int,
    prior: float = 1.0,
) -> tuple[Stats, Params]:
    """Fit clusters to labels from nothing, starting each at one of its rows."""
    members = context.rows.argmax(context.rows.weights(), labels, count)
    return refit_clusters(context, model, labels, model.start(context.rows.take(members)), 6, prior)


def _all_pairs(model: ClusterModel, x: Tensor, params: Batch) -> Tensor:
    """Return exact scores [n, K] from a model whose own are bounds."""
    pair = torch.arange(len(x) * len(params), device=x.device)
    scores = model.paired(x[pair // len(params)], params, pair % len(params))
    return scores.view(len(x), len(params))


def log_joint(
    model: ClusterModel,
    x: Tensor,
    params: Batch,
    offset: Tensor,
    power: Tensor | float = 1.0,
    *,
    margin: float = MARGIN,
    barred: Tensor | None = None,
) -> Tensor:
    """Return power·log-likelihood + offset, [n, K]; ``barred`` masks the last few clusters.

    A model that gives bounds is evaluated exactly only within ``margin`` of each row's best.
    """
    bounded = model.bounded and not mapped() and x.shape[0] * len(params) > _FEW_PAIRS
    bounds = model.scores(x, params) if bounded == model.bounded else _all_pairs(model, x, params)
    logits = bounds.clone() if bounded else bounds
    if isinstance(power, Tensor) or power != 1:
        logits.mul_(power)
    logits.add_(as_dtype(offset, logits.dtype))
    if barred is not None:
        logits[:, len(params) - barred.shape[1] :].masked_fill_(barred, -math.inf)
    if not bounded:
        return logits

    def sharpen(row: Tensor, column: Tensor) -> None:
        for some, owner in zip(row.split(len(x) + 1), column.split(len(x) + 1), strict=True):
            error = model.paired(x[some], params, owner) - bounds[some, owner]
            error = error * (power[some, 0] if isinstance(power, Tensor) else power)
            logits[some, owner] += error.nan_to_num(nan=-math.inf, neginf=-math.inf)

    row = arange_like(x)
    likeliest = logits.argmax(1)
    sharpen(row, likeliest)
    doubtful = logits > logits.gather(1, likeliest[:, None]) - margin
    sharpen(*doubtful.scatter_(1, likeliest[:, None], False).nonzero().unbind(1))
    return logits


def shortlisted_log_joint(
    model: ClusterModel, x: Tensor, params: Batch, offset: Tensor, power: Tensor | float
) -> Tensor:
    """Do as :func:`log_joint`, but give −inf beyond each row's few likeliest, if the model guesses.

    The lists don't depend on labels, so a draw within one is a Gibbs step for a row that is in it.
    """
    crowded = model.bounded and not mapped() and len(params) > SHORTLIST
    if not crowded or (guesses := model.likely_scores(x, params)) is None:
        return log_joint(model, x, params, offset, power)
    listed = (guesses * power + offset).nan_to_num(nan=-math.inf).topk(SHORTLIST).indices
    exact = torch.stack([model.paired(x, params, labels) for labels in listed.mT], 1)
    exact = exact.nan_to_num(nan=-math.inf, neginf=-math.inf)
    return torch.full_like(guesses, -math.inf).scatter_(1, listed, exact) * power + offset


def row_terms(
    context: FitContext, part: slice, log_weights: Tensor
) -> tuple[Tensor, Tensor | float]:
    """Return the offset and power of :func:`log_joint` for rows that each stand for several.

    A row of weight below 1 draws its label as a whole row does, and then counts for its weight.
    Flattening its odds instead would reward every split with entropy that no likelihood pays for.
    """
    if context.rows.weight is None:
        return log_weights, context.power
    weight = context.rows.weight[part, None].clamp_min(1)
    return weight * log_weights, weight * context.power


def _folded(
    rows: Rows, model: ClusterModel, params: Batch, log_weights: Tensor, power: float
) -> tuple[Tensor, Tensor] | None:
    """Return a linear model's vectors and constants, with the weights and the power folded in."""
    form = model.linear_form(params)
    if form is None:
        return None
    vectors, constants = form
    if isinstance(power, Tensor) or power != 1:
        vectors = vectors * power
        constants = constants * power
    return vectors.to(rows.like.dtype), (constants + log_weights).to(rows.like.dtype)


def row_draws(context: FitContext) -> Tensor:
    """Return a uniform number for each row, from which its label is drawn."""
    like = context.rows.zeros(len(context.rows), dtype=context.rows.like.dtype)
    return uniform_like(like, context.streams.local)


def draw_clusters(
    context: FitContext,
    model: ClusterModel,
    params: Batch,
    log_weights: Tensor,
    draws: Tensor,
    present: Tensor | None = None,
) -> Tensor:
    """Draw each row's cluster, by :func:`row_draws`.

    Given the ``present`` labels this is a Gibbs step: a row that is off its shortlist stays.
    """
    rows = context.rows
    if rows.weight is None and (form := _folded(rows, model, params, log_weights, context.power)):
        width = scores_width(rows.like, len(params))
        return rows.collect(lambda part, x: draw_linear(x, *form, draws[part]), width)

    def chunk(part: slice, x: Tensor) -> Tensor:
        logits = shortlisted_log_joint(model, x, params, *row_terms(context, part, log_weights))
        if present is None or not model.bounded:
            return draw_from_logits(logits, draws[part])
        unlisted = logits.gather(1, present[part, None])[:, 0].isneginf()
        return present[part].where(unlisted, draw_from_logits(logits, draws[part]))

    return rows.collect(chunk, len(params) * model.width)


def assign(
    rows: Rows, model: ClusterModel, params: Batch, log_weights: Tensor, power: float = 1.0
) -> tuple[Tensor, Tensor]:
    """Return each row's likeliest cluster, and its log joint density with that cluster."""
    labels = rows.zeros(len(rows), dtype=torch.long)
    best = rows.zeros(len(rows))
    if not mapped() and (form := _folded(rows, model, params, log_weights, power)):
        for part, x in rows.chunks(scores_width(rows.like, len(params))):
            labels[part], best[part], _ = best_two_linear(x, *form)
        return labels, best
    for part, x in rows.chunks(len(params) * model.width):
        logits = log_joint(model, x, params, log_weights, power, margin=0.0)
        best[part], labels[part] = logits.max(1)
    return labels, best


def predict(
    rows: Rows, model: ClusterModel, params: Batch, log_weights: Tensor, power: float
) -> Tensor:
    """Return the labels of :func:`assign`. For a few rows it spares the set-up."""
    if len(rows) > _FEW_ROWS:
        return assign(rows, model, params, log_weights, power)[0]
    return rows.collect(
        lambda _, x: log_joint(model, x, params, log_weights, power, margin=0.0).argmax(1),
        len(params) * model.width,
    )


def log_density(rows: Rows, model: ClusterModel, params: Batch, log_weights: Tensor) -> Tensor:
    """Return each row's log-density under the mixture, in float64."""

    def chunk(_: slice, x: Tensor) -> Tensor:
        logits = log_joint(model, x, params, log_weights)
        mass, top = relative_mass(model.with_turns(x, params, logits, log_weights))
        return mass.sum(1).double().log() + top[:, 0]

    return rows.collect(chunk, len(params) * model.width)


def expectation(
    context: FitContext, model: ClusterModel, params: Batch, log_weights: Tensor
) -> tuple[Statistics, Tensor]:
    """Return statistics under the responsibilities, and the total log-likelihood."""
    rows = context.rows
    objective = context.rows.zeros()

    def chunk(part: slice, x: Tensor) -> Statistics:
        mass, top = relative_mass(log_joint(model, x, params, log_weights, context.power))
        norm = mass.sum(1, keepdim=True)
        weight = rows.weights(part)
        objective.add_(weight @ (norm.double().log() + top)[:, 0])
        return model.soft_statistics(x, mass.mul_(context.power * weight[:, None] / norm), params)

    return rows.sum(chunk, len(params) * model.width), rows.team.sum(objective)


def compact(labels: Tensor, keep: Tensor, count: int) -> Tensor:
    """Renumber labels so that cluster ``keep[j]`` becomes j."""
    position = arange_like(keep)
    return keep.new_full((count,), -1).scatter_(0, keep, position)[labels]
