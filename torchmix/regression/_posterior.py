"""The proposal for a local geodesic regression."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Generator, Tensor

from ..data import Batch
from ..families import Posterior
from ..families._spd_geometry import entries
from ..inference._hmc import mix
from ..manifolds._spd import congruence, log_exp_jacobian, transported_frame
from ..manifolds._spectral import cholesky, expm, invert_lower, log_diagonal
from ..special._draws import normal_like, symmetric_normal_like
from ..special._scalar import ScalarProposal

if TYPE_CHECKING:
    from ._model import RegressionModel

# The normal priors of a cluster's centre and log variance, in standardised covariates.
CENTRE_VARIANCE, LOG_VARIANCE, LOG_VARIANCE_VARIANCE = 1.0, math.log(0.25), 2.0


def cluster(centre: Tensor, variance: Tensor, root: Tensor, slopes: Tensor) -> Batch:
    """Return the parameters of clusters."""
    return Batch(
        centre=centre,
        variance=variance,
        root=root,
        inverse=torch.linalg.inv_ex(root).inverse,
        slopes=slopes,
    )


def _log_normal(x: Tensor, mean: Tensor | float, variance: Tensor | float) -> Tensor:
    variance = variance + torch.zeros_like(x)
    return -((x - mean) ** 2 / variance + (2 * math.pi * variance).log()) / 2


class RegressionPosterior(Posterior):
    """Covariates from nearly their exact posterior, and the line by one Gauss-Newton step."""

    def __init__(self, model: "RegressionModel", stats: Batch, at: Batch) -> None:
        self.model, self.stats, self.at = model, stats, at
        offset, square = model.covariate_moments(stats)
        self.mean, self.weight = at.centre + offset, stats.weight[:, None].expand_as(offset)
        mean, weight, square = (part.reshape(-1, 1) for part in (self.mean, self.weight, square))

        def log_density(t: Tensor) -> Tensor:
            variance = t.exp()
            marginal = _log_normal(mean, 0, CENTRE_VARIANCE + variance / weight) - weight.log() / 2
            marginal = (
                marginal - (weight - 1) / 2 * (t + math.log(2 * math.pi)) - square / (2 * variance)
            )
            return marginal + _log_normal(t, LOG_VARIANCE, LOG_VARIANCE_VARIANCE)

        self.log_variance = ScalarProposal(
            log_density, torch.full_like(mean[:, 0], LOG_VARIANCE), 10.0
        )
        self.root = cholesky(model.noise * stats.curvature + model.prior_precision())
        self.inverse = invert_lower(self.root)
        pull = model.noise * stats.gradient + model.line_prior(at.root, at.slopes)[1]
        self.line = torch.nn.functional.pad(at.slopes, (0, 0, 0, 0, 1, 0)) + mix(
            self.inverse.mT @ self.inverse, pull
        )

    def _centre(self, variance: Tensor) -> tuple[Tensor, Tensor]:
        spread = 1 / (1 / CENTRE_VARIANCE + self.weight / variance)
        return spread * self.weight / variance * self.mean, spread

    def sample(self, generator: Generator) -> Batch:
        variance = self.log_variance.sample(generator).view_as(self.mean).exp()
        mean, spread = self._centre(variance)
        centre = mean + spread.sqrt() * normal_like(mean, generator)
        line = self.line + mix(self.inverse.mT, symmetric_normal_like(self.line, generator))
        step = line[:, 0] + mix((centre - self.at.centre)[:, None], line[:, 1:])[:, 0]
        return cluster(centre, variance, self.at.root @ expm(step / 2), line[:, 1:])

    def _line_ratio(self, params: Batch) -> Tensor:
        step, logs, inverse = transported_frame(self.at.inverse, params.root @ params.root.mT)
        slopes = congruence((inverse @ params.root)[:, None], params.slopes)
        intercept = step - mix((params.centre - self.at.centre)[:, None], slopes)[:, 0]
        error = mix(self.root.mT, torch.cat([intercept[:, None], slopes], 1) - self.line)
        log_q = log_diagonal(self.root) - self.root.shape[1] / 2 * math.log(2 * math.pi)
        log_q = (
            entries(self.model.size) * log_q
            - error.square().sum((1, 2, 3)) / 2
            - log_exp_jacobian(logs)
        )
        return self.model.line_prior(params.root, params.slopes)[0] - log_q

    def log_ratio(self, params: Batch) -> Tensor:
        t = params.variance.log()
        log_prior = _log_normal(params.centre, 0, CENTRE_VARIANCE) + _log_normal(
            t, LOG_VARIANCE, LOG_VARIANCE_VARIANCE
        )
        log_q = _log_normal(
            params.centre, *self._centre(params.variance)
        ) + self.log_variance.log_prob(t.flatten()).view_as(t)
        return (log_prior - log_q).sum(1) + self._line_ratio(params)

    def response_evidence(self) -> Tensor:
        """Return the log marginal likelihood of the responses alone, given their covariates."""
        return self.model.response_log_likelihood(self.stats) + self._line_ratio(self.at)

    def log_evidence(self) -> Tensor:
        return self.response_evidence() + self.log_variance.log_integral.view_as(self.mean).sum(1)
