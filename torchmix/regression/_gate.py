"""Which local regression speaks for a value of the covariates.

The model's own answer is weight·N(x; centre, variance). That blurs borders between regions that
abut or nest, so it can be refitted to predict the training rows' clusters from x alone.
"""

from typing import cast

import torch
from torch import Tensor

from .._inference.passes import log_joint
from .._inference.predictive import Draw
from ..data import Rows
from ._model import RegressionModel

# The prior standard deviation of a correction to a cluster's log odds.
_CORRECTION = 3.0


def _terms(draw: Draw, z: Tensor) -> tuple[Tensor, Tensor]:
    """Return the model's log odds [N, K], and the terms [N, K, 1 + 2d] that can correct them."""
    model = cast(RegressionModel, draw.model)
    params = draw.params
    odds = model.covariate_scores(z[:, None], params.centre, params.variance) + draw.sizes.log()
    u = (z[:, None] - params.centre) * params.variance.rsqrt()
    # Corrections level off outside a cluster's region, so that it can't claim distant ground.
    u = 3 * (u / 3).tanh()
    return odds, torch.cat([torch.ones_like(u[..., :1]), u, u**2 - 1], 2)


def gate_odds(draw: Draw, correction: Tensor | None, z: Tensor) -> Tensor:
    """Return the log odds [N, K] of a draw's clusters at standardised covariates."""
    odds, terms = _terms(draw, z)
    return odds if correction is None else odds + (terms * correction).sum(2)


def fit_correction(draw: Draw, rows: Rows) -> Tensor:
    """Return the correction [K, 1 + 2d] that best predicts the rows' responsibilities."""
    x = rows.read(slice(None))
    weight = rows.weights()[:, None]
    shares = log_joint(draw.model, x, draw.params, draw.sizes.log()).softmax(1)
    odds, terms = _terms(draw, x[:, : draw.params.centre.shape[1]])
    correction = torch.zeros_like(terms[0])
    optimizer = torch.optim.LBFGS(
        [correction], max_iter=25, tolerance_change=1e-3, line_search_fn="strong_wolfe"
    )

    def loss() -> Tensor:
        predicted = (odds + (terms * correction).sum(2)).log_softmax(1)
        error = weight * (predicted.exp() - shares)
        correction.grad = (error[..., None] * terms).sum(0) + correction / _CORRECTION**2
        penalty = correction.square().sum() / (2 * _CORRECTION**2)
        return penalty - (weight * shares * predicted).sum()

    optimizer.step(loss)
    correction.grad = None
    return correction
