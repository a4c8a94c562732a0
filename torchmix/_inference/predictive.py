"""Posterior draws, and the predictive density that they give."""

import math
from dataclasses import dataclass
from typing import Generic

import torch
from torch import Tensor

from .._storage.registry import storable
from ..data import Rows
from ..families import ClusterModel, Params
from .passes import log_density

KEPT_DRAWS = 50


@storable("Draw")
@dataclass(frozen=True)
class Draw(Generic[Params]):
    """One posterior sample, as much of it as prediction needs."""

    model: ClusterModel
    params: Params
    sizes: Tensor
    alpha: Tensor


def log_predictive(rows: Rows, draws: list[Draw]) -> Tensor:
    """Return each row's log-density, averaged over draws, with the chance of a new cluster."""
    result = rows.zeros(len(rows)).fill_(-math.inf)
    for draw in draws:
        known = log_density(rows, draw.model, draw.params, draw.sizes.log())
        new = rows.collect(lambda _, x: draw.model.log_prior_predictive(x))
        log_total = (draw.sizes.sum() + draw.alpha).log()
        value = torch.logaddexp(known, new + draw.alpha.log()) - log_total
        result = torch.logaddexp(result, value)
    return result - math.log(len(draws))
