"""Dividing groups of rows in two. The halves of group g are clusters 2g and 2g + 1."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..._core.groups import paired_dot, tally
from ...data import Batch
from ...families import ClusterModel
from ..context import FitContext

# Budgets for speed: a few small rows are scored under all of a few halves sooner than paired.
_FEW = 16
_SMALL = 2**12


def nearer_second(
    context: FitContext, model: ClusterModel, groups: Tensor, first: Tensor, second: Tensor
) -> Tensor:
    """Tell which rows are nearer to their group's ``second`` centre than to its ``first``."""
    normal = second - first
    level = ((second + first) * normal).sum(1) / 2
    rows = context.rows
    along = rows.collect(lambda part, x: paired_dot(model.features(x), normal, groups[part]))
    return along > level[groups]


def second_half_odds(
    context: FitContext, model: ClusterModel, groups: Tensor, halves: Batch, sizes: Tensor
) -> Tensor:
    """Return each row's log odds of lying in the second half of its group."""

    form = model.linear_form(halves)
    if form:
        normal, level = (field[1::2] - field[0::2] for field in form)

    def difference(part: slice, x: Tensor) -> Tensor:
        if form:
            return paired_dot(x, normal, groups[part]) + level[groups[part]]
        if len(halves) == 2 and not model.bounded:
            return model.scores(x, halves).diff()[:, 0]
        if len(halves) <= _FEW and x.numel() <= _SMALL and not model.bounded:
            scores = model.scores(x, halves)
            return (scores[:, 1::2] - scores[:, 0::2]).gather(1, groups[part, None])[:, 0]
        first = 2 * groups[part]
        return model.paired(x, halves, first + 1) - model.paired(x, halves, first)

    prior = sizes.clamp_min(1e-30).log().view(-1, 2).diff()[:, 0]
    odds = context.rows.collect(difference).double().nan_to_num(nan=0.0)
    odds = odds * context.power + prior[groups]
    return odds if context.rows.weight is None else odds * context.rows.weight.clamp_min(1)


def log_division(
    context: FitContext, groups: Tensor, count: int, odds: Tensor, side: Tensor
) -> Tensor:
    """Return the log probability, for each group, of drawing these sides under these odds."""
    each = logsigmoid(torch.where(side, odds, -odds))
    if context.rows.weight is not None:
        each = each * context.rows.weight.clamp_max(1)
    return context.rows.team.sum(tally(groups, each, count))
