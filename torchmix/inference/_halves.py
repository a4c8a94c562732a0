"""Dividing groups of rows in two. The halves of group g are clusters 2g and 2g + 1."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..data import Batch
from ..data._ops import paired_dot, tally
from ..families import ClusterModel
from ._passes import Task


def nearer_second(
    task: Task, model: ClusterModel, groups: Tensor, first: Tensor, second: Tensor
) -> Tensor:
    """Tell which rows are nearer to their group's ``second`` centre than to its ``first``."""
    normal = second - first
    level = ((second + first) * normal).sum(1) / 2
    along = task.rows.collect(lambda part, x: paired_dot(model.features(x), normal, groups[part]))
    return along > level[groups]


def second_half_odds(
    task: Task, model: ClusterModel, groups: Tensor, halves: Batch, sizes: Tensor
) -> Tensor:
    """Return each row's log odds of lying in the second half of its group."""

    def difference(part: slice, x: Tensor) -> Tensor:
        first = 2 * groups[part]
        return model.paired(x, halves, first + 1) - model.paired(x, halves, first)

    prior = sizes.clamp_min(1e-30).log().view(-1, 2).diff()[:, 0]
    odds = task.rows.collect(difference).double().nan_to_num(nan=0.0) * task.power + prior[groups]
    return odds * task.rows.weights().clamp_min(1)


def log_division(task: Task, groups: Tensor, count: int, odds: Tensor, side: Tensor) -> Tensor:
    """Return the log probability, for each group, of drawing these sides under these odds."""
    each = task.rows.weights().clamp_max(1) * logsigmoid(torch.where(side, odds, -odds))
    return task.rows.team.sum(tally(groups, each, count))
