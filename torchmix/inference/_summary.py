"""Summaries of a run: one clean clustering, and the posterior predictive density."""

import math

import torch
from torch import Tensor

from ..data import Batch, Rows
from ..data._ops import tally
from ._chain import Chain
from ._merges import merge, refit_sweep
from ._passes import Task, assign, expectation, log_density, log_joint, relative_mass
from ._sampler import Draw

# A cluster stays if it beats giving its rows to larger ones by these log odds (20 to 1).
_SUPPORT = 3.0
_MERGE_ROUNDS = 10
_EM_STEPS = 3


def _supported(task: Task, chain: Chain) -> Tensor:
    """Tell which clusters, sorted by falling size, the larger ones can't do without."""
    rows, model, count = task.rows, chain.model, len(chain)
    sizes, order = chain.stats.weight / task.power, rows.arange(count)

    def elsewhere(part: slice, x: Tensor) -> Tensor:
        labels = chain.labels[part]
        barred = order[1:] >= labels[:, None]
        mass, top = relative_mass(
            log_joint(model, x, chain.params, sizes.log(), task.power, barred=barred)
        )
        return tally(labels, rows.weights(part) * (mass.sum(1).log() + top[:, 0]), count)

    own = (
        chain.alpha.log()
        + sizes.lgamma()
        + model.posterior(chain.stats, chain.params).log_evidence()
    )
    return (own > rows.sum(elsewhere, count * model.width) + _SUPPORT) | (order == 0)


def point_estimate(task: Task, chain: Chain) -> tuple[Batch, Tensor]:
    """Return the parameters and log weights of the clusters that the posterior really holds."""
    for _ in range(_MERGE_ROUNDS):
        swept, overlap = refit_sweep(task, chain, survey=True)
        chain = merge(task, swept, overlap)
        if len(chain) == len(swept):
            break
    chain = chain.kept(chain.stats.weight.argsort(descending=True, stable=True))
    keep, model = _supported(task, chain), chain.model
    stats, params = chain.stats[keep], chain.params[keep]
    for _ in range(_EM_STEPS):
        params = model.estimate(stats, params)
        stats = expectation(task, model, params, stats.weight.clamp_min(1e-300).log())[0]
    params, log_weights = model.estimate(stats, params), stats.weight.clamp_min(1e-300).log()
    labels = assign(task.rows, model, params, log_weights, task.power)[0]
    sizes, order = task.counts(labels, len(params)).sort(descending=True, stable=True)
    order = order[sizes > 0]
    return params[order], log_weights[order].log_softmax(0)


def log_predictive(rows: Rows, draws: list[Draw]) -> Tensor:
    """Return each row's log-density, averaged over draws, with the chance of a new cluster."""
    result = rows.zeros(len(rows)).fill_(-math.inf)
    for draw in draws:
        known = log_density(rows, draw.model, draw.params, draw.sizes.log())
        new = rows.collect(lambda _, x: draw.model.log_prior_predictive(x))
        value = (
            torch.logaddexp(known, new + draw.alpha.log()) - (draw.sizes.sum() + draw.alpha).log()
        )
        result = torch.logaddexp(result, value)
    return result - math.log(len(draws))
