"""A local geodesic regression: its parameters, its statistics, and the terms of its density."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..data import Batch
from ..families import Statistics, entries, log_spectrum, square_norm
from ..special import spd_log_normalizer
from ._dynamics import combine_blocks

# The normal priors of a cluster's centre and log variance, in standardised covariates.
CENTRE_VARIANCE = 1.0
LOG_VARIANCE = math.log(0.25)
LOG_VARIANCE_VARIANCE = 2.0


class RegressionParams(Batch):
    centre: Tensor  # [K, d], of the standardised covariates
    variance: Tensor  # [K, d], of the same
    root: Tensor  # [K, n, n]; the base is root·rootᵀ
    inverse: Tensor  # [K, n, n], of root
    slopes: Tensor  # [K, d, n, n], whitened by root


class RegressionStats(Statistics):
    """A row's design is 1, followed by its covariates' offset from the centre."""

    square: Tensor  # [K], the sum of squared distances from predictions to responses
    moments: Tensor  # [K, 1 + d, 1 + d], Σ design·designᵀ
    tangents: Tensor  # [K, 1 + d, n, n], Σ design·Log(base, response)
    gradient: Tensor  # [K, 1 + d, n, n], of −square/2 in the base and the slopes
    curvature: Tensor  # [K, 1 + d, 1 + d], Gauss and Newton's Hessian of square/2


def cluster(centre: Tensor, variance: Tensor, root: Tensor, slopes: Tensor) -> RegressionParams:
    """Return the parameters of clusters."""
    return RegressionParams(
        centre=centre,
        variance=variance,
        root=root,
        inverse=torch.linalg.inv_ex(root).inverse,
        slopes=slopes,
    )


@dataclass(frozen=True)
class RegressionTerms:
    """What all clusters share, and the terms that both the model and its proposal are made of."""

    shift: Tensor  # [d], the mean of the covariates
    scale: Tensor  # [d], their standard deviation
    blur: Tensor  # [d], the variance of their rounding
    whitener: Tensor  # [n, n], of the responses' centre
    base_scale: Tensor  # The σ of the prior on a base.
    slope_variance: Tensor  # Of the prior on a slope.
    noise: Tensor  # The 1/σ² of the responses.

    @property
    def size(self) -> int:
        return len(self.whitener)

    def _log_response(self, square: Tensor, weight: Tensor | float = 1.0) -> Tensor:
        return -self.noise / 2 * square - weight * self._log_normalizer

    @cached_property
    def _log_normalizer(self) -> Tensor:
        return spd_log_normalizer(self.size, self.noise.rsqrt())

    def covariate_moments(self, stats: RegressionStats) -> tuple[Tensor, Tensor]:
        """Return the covariates' mean offset from the centre, and their blurred sum of squares."""
        mean = stats.moments[:, 0, 1:] / stats.weight.clamp_min(1e-300)[:, None]
        square = stats.moments.diagonal(dim1=1, dim2=2)[:, 1:] - stats.weight[:, None] * mean**2
        return mean, square.clamp_min(0) + stats.weight[:, None] * self.blur

    def prior_precision(self) -> Tensor:
        """Return the prior precision of the base and of each slope, as a diagonal matrix."""
        of_slopes = (1 / self.slope_variance).expand(len(self.shift))
        return torch.cat([self.base_scale[None] ** -2, of_slopes]).diag()

    def response_log_likelihood(self, stats: RegressionStats) -> Tensor:
        """Return the total log-likelihood of the responses, given their covariates."""
        return self._log_response(stats.square, stats.weight)

    def line_prior(self, root: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """Return the prior of Kim et al.'s eq. 12 and its whitened gradient."""
        log, values = log_spectrum(root.mT @ root)
        free = len(self.shift) * entries(self.size)
        value = values.square().sum(1) / self.base_scale**2
        value = value + square_norm(slopes).sum(1) / self.slope_variance
        constant = self._log_base_normalizer + free / 2 * (2 * math.pi * self.slope_variance).log()
        line = torch.cat([log[:, None], slopes], 1)
        return -value / 2 - constant, -combine_blocks(self.prior_precision(), line)

    @cached_property
    def _log_base_normalizer(self) -> Tensor:
        return spd_log_normalizer(self.size, self.base_scale)
