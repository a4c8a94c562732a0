"""The proposal for a local geodesic regression."""

import math

import torch
from torch import Generator, Tensor

from .._core.draws import normal_like, symmetric_normal_like
from .._core.linalg import cholesky, congruence, invert_lower, log_diagonal
from ..families import Posterior, entries
from ..manifolds import expm, log_exp_jacobian, transported_frame
from ..special import ScalarProposal
from ._clusters import (
    CENTRE_VARIANCE,
    LOG_VARIANCE,
    LOG_VARIANCE_VARIANCE,
    RegressionParams,
    RegressionStats,
    RegressionTerms,
    cluster,
)
from ._dynamics import combine_blocks

# Between bases whose ratio has a log condition number over this, rounding swamps the proposal's
# density. Such a move is rejected, in either direction.
_FARTHEST = 16.0


def _log_normal(x: Tensor, mean: Tensor | float, variance: Tensor | float) -> Tensor:
    variance = variance + torch.zeros_like(x)
    return -((x - mean) ** 2 / variance + (2 * math.pi * variance).log()) / 2


class RegressionPosterior(Posterior[RegressionParams, RegressionStats]):
    """Covariates from nearly their exact posterior, and the line by one Gauss-Newton step."""

    def __init__(
        self, terms: RegressionTerms, stats: RegressionStats, at: RegressionParams
    ) -> None:
        self.terms = terms
        self.stats = stats
        self.at = at
        offset, square = terms.covariate_moments(stats)
        self.mean = at.centre + offset
        self.weight = stats.weight[:, None].expand_as(offset)
        mean, weight, square = (part.reshape(-1, 1) for part in (self.mean, self.weight, square))

        def log_density(t: Tensor) -> Tensor:
            variance = t.exp()
            marginal = _log_normal(mean, 0, CENTRE_VARIANCE + variance / weight) - weight.log() / 2
            marginal = marginal - (weight - 1) / 2 * (t + math.log(2 * math.pi))
            marginal = marginal - square / (2 * variance)
            return marginal + _log_normal(t, LOG_VARIANCE, LOG_VARIANCE_VARIANCE)

        usual = torch.full_like(mean[:, 0], LOG_VARIANCE)
        self.log_variance = ScalarProposal(log_density, usual, 10.0)
        self.root = cholesky(terms.noise * stats.curvature + terms.prior_precision())
        self.inverse = invert_lower(self.root)
        pull = terms.noise * stats.gradient + terms.line_prior(at.root, at.slopes)[1]
        present = torch.nn.functional.pad(at.slopes, (0, 0, 0, 0, 1, 0))
        self.line = present + combine_blocks(self.inverse.mT @ self.inverse, pull)

    def _centre(self, variance: Tensor) -> tuple[Tensor, Tensor]:
        spread = 1 / (1 / CENTRE_VARIANCE + self.weight / variance)
        return spread * self.weight / variance * self.mean, spread

    def sample(self, generator: Generator) -> RegressionParams:
        variance = self.log_variance.sample(generator).view_as(self.mean).exp()
        mean, spread = self._centre(variance)
        centre = mean + spread.sqrt() * normal_like(mean, generator)
        standard = symmetric_normal_like(self.line, generator)
        line = self.line + combine_blocks(self.inverse.mT, standard)
        step = line[:, 0] + combine_blocks((centre - self.at.centre)[:, None], line[:, 1:])[:, 0]
        return cluster(centre, variance, self.at.root @ expm(step / 2), line[:, 1:])

    def _line_ratio(self, params: RegressionParams) -> Tensor:
        step, logs, inverse = transported_frame(self.at.inverse, params.root @ params.root.mT)
        slopes = congruence((inverse @ params.root)[:, None], params.slopes)
        intercept = step - combine_blocks((params.centre - self.at.centre)[:, None], slopes)[:, 0]
        error = combine_blocks(self.root.mT, torch.cat([intercept[:, None], slopes], 1) - self.line)
        log_q = log_diagonal(self.root) - self.root.shape[1] / 2 * math.log(2 * math.pi)
        log_q = entries(self.terms.size) * log_q - error.square().sum((1, 2, 3)) / 2
        log_q = log_q - log_exp_jacobian(logs)
        ratio = self.terms.line_prior(params.root, params.slopes)[0] - log_q
        return ratio.where(logs.amax(1) - logs.amin(1) < _FARTHEST, math.nan)

    def log_ratio(self, params: RegressionParams) -> Tensor:
        t = params.variance.log()
        log_prior = _log_normal(params.centre, 0, CENTRE_VARIANCE)
        log_prior = log_prior + _log_normal(t, LOG_VARIANCE, LOG_VARIANCE_VARIANCE)
        log_q = _log_normal(params.centre, *self._centre(params.variance))
        log_q = log_q + self.log_variance.log_prob(t.flatten()).view_as(t)
        return (log_prior - log_q).sum(1) + self._line_ratio(params)

    def response_evidence(self) -> Tensor:
        """Return the log marginal likelihood of the responses alone, given their covariates."""
        return self.terms.response_log_likelihood(self.stats) + self._line_ratio(self.at)

    def log_evidence(self) -> Tensor:
        return self.response_evidence() + self.log_variance.log_integral.view_as(self.mean).sum(1)
