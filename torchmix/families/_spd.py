"""Riemannian Gaussian clusters of SPD matrices."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor

from .. import nn
from .._core.arguments import check_number
from .._core.draws import symmetric_normal_like
from .._core.groups import group_sum, tally
from .._core.linalg import congruence, eigvalsh, frame, invert_lower, symmetrize
from .._storage.registry import storable
from ..data import Batch, Covariances, Rows, Space
from ..distributions import SPDNormal
from ..manifolds import expm, log_exp_jacobian, transported_frame
from ..special import check_spd_size, spd_log_normalizer, spd_mean_squared_distance, spd_scale
from ._base import ClusterModel, Posterior, Statistics
from ._em_steps import ModelMaximiser
from ._family import Family
from ._precision import Precision, PrecisionPosterior
from ._spd_geometry import (
    entries,
    log_normal,
    log_spectrum,
    logarithm,
    newton_step,
    reach_of,
    split_trace,
    square_norm,
    with_logarithms,
)


class SPDParams(Batch):
    loc: Tensor  # [K, n, n], in whitened units
    inverse: Tensor  # [K, n, n], of the Cholesky factor of loc
    log: Tensor  # [K, n, n], the logarithm of loc
    precision: Tensor  # [K], 1/σ²
    log_normalizer: Tensor  # [K]


class SPDStats(Statistics):
    sum: Tensor  # [K, n, n], of the whitened tangents from loc to the rows
    square: Tensor  # [K], the sum of their squared lengths


@storable("SPDFamily")
class SPDFamily(Family):
    """Clusters of covariance matrices under the affine-invariant distance.

    Args:
        scale: the σ of every cluster, or None to infer one for each.
        shrinkage: in [0, 1]; each matrix moves that far towards the identity of the same trace,
            which makes singular ones usable.
    """

    def __init__(self, scale: float | None = None, shrinkage: float = 0.0) -> None:
        self.scale = scale
        self.shrinkage = shrinkage

    def space(self) -> Space:
        check_number("scale", self.scale, optional=True)
        check_number("shrinkage", self.shrinkage, zero=True, most=1)
        return Covariances(float(self.shrinkage))

    def maximiser(self) -> ModelMaximiser:
        return ModelMaximiser(self, SPDNormal)

    def bind(self, rows: Rows) -> "SPDModel":
        check_spd_size(rows.shape[0])
        # The prior on means must reach the far rows too.
        size = rows.shape[0]
        _, whitener, variance, reach = reach_of(rows)
        typical, broadest = spd_scale(size, entries(size) * torch.stack([variance, reach])) ** -2
        if self.scale is not None:
            typical = broadest = torch.full_like(typical, float(self.scale) ** -2)
            reach = torch.maximum(reach, 1 / typical)
        precision = Precision(entries(size) / 2, typical, broadest, 1e10, self.scale is not None)
        return SPDModel(precision, whitener, reach)


@storable("SPDModel")
@dataclass(frozen=True)
class SPDModel(ClusterModel[SPDParams, SPDStats]):
    """Rows are whitened by their centre, where the log-Euclidean bound is tightest, and held
    with their logarithm. A mean's logarithm there is normal with ``variance`` beforehand."""

    is_plain_torch = True
    precision: Precision
    whitener: Tensor
    variance: Tensor
    bounded = True

    @property
    def size(self) -> int:
        return len(self.whitener)

    @property
    def width(self) -> int:
        return 4

    @property
    def n_parameters(self) -> int:
        return entries(self.size) + (not self.precision.known)

    def encode(self, rows: Rows) -> Rows:
        return rows.map(lambda x: with_logarithms(x, self.whitener))

    def features(self, x: Tensor) -> Tensor:
        return x[:, 1].flatten(1)

    def params(self, loc: Tensor, precision: Tensor) -> SPDParams:
        """Return clusters with these means, in whitened units, and these values of 1/σ²."""
        loc = symmetrize(loc)
        log_normalizer = spd_log_normalizer(self.size, precision.rsqrt())
        return SPDParams(
            loc=loc,
            inverse=frame(loc)[1],
            log=log_spectrum(loc)[0],
            precision=precision,
            log_normalizer=log_normalizer,
        )

    def stepped(self, at: SPDParams, step: Tensor, precision: Tensor) -> SPDParams:
        """Return clusters whose means have moved by a whitened tangent."""
        return self.params(congruence(invert_lower(at.inverse), expm(step)), precision)

    def start(self, x: Tensor) -> SPDParams:
        return self.params(x[:, 0], self.precision.typical.expand(len(x)))

    def scores(self, x: Tensor, params: SPDParams) -> Tensor:
        logs = self.features(x)
        lengths = logs.square().sum(1, keepdim=True) + square_norm(params.log)
        square = lengths - 2 * logs @ params.log.flatten(1).mT
        return -params.precision / 2 * square.clamp_min(0) - params.log_normalizer

    def paired(self, x: Tensor, params: SPDParams, labels: Tensor) -> Tensor:
        values = eigvalsh(congruence(params.inverse[labels], x[:, 0]))
        square = torch.maximum(values, 1e-17 * values[:, -1:]).log().square().sum(1)
        return -params.precision[labels] / 2 * square - params.log_normalizer[labels]

    def statistics(self, x: Tensor, labels: Tensor, weight: Tensor, params: SPDParams) -> SPDStats:
        v = logarithm(congruence(params.inverse[labels], x[:, 0]))
        # A cluster that holds NaN must not spoil the sums of the others.
        return SPDStats(
            weight=tally(labels, weight, len(params)),
            sum=group_sum(v.nan_to_num(), labels, weight, len(params)),
            square=tally(labels, weight * square_norm(v), len(params)),
        )

    def newton(self, stats: SPDStats) -> tuple[Tensor, Tensor, Tensor]:
        """Return the step to the Karcher mean, the sum of squares there, and the curvature."""
        weight = stats.weight.clamp_min(1e-300)
        mean = stats.sum / weight[:, None, None]
        step, curvature = newton_step(mean, stats.square / weight - square_norm(mean))
        return step, (stats.square - (step * stats.sum).sum((1, 2))).clamp_min(0), curvature

    def rebase(self, stats: SPDStats, at: SPDParams, to: SPDParams) -> SPDStats:
        step, square, curvature = self.newton(stats)
        centre = congruence(to.inverse @ invert_lower(at.inverse), expm(step))
        level, shape = split_trace(log_spectrum(centre)[0])
        total = stats.weight[:, None, None] * (level + shape * curvature[:, None, None])
        square = square + (total * (level + shape)).sum((1, 2))
        return SPDStats(weight=stats.weight, sum=total, square=square)

    def log_likelihood(self, stats: SPDStats, params: SPDParams) -> Tensor:
        return -params.precision / 2 * stats.square - stats.weight * params.log_normalizer

    def estimate(self, stats: SPDStats, at: SPDParams, prior: float = 1.0) -> SPDParams:
        step, square, _ = self.newton(stats)
        precision = self.precision.typical.expand(len(stats))
        if not self.precision.known:
            typical = spd_mean_squared_distance(self.size, self.precision.typical.rsqrt())
            mean_square = (square + prior * typical) / (stats.weight + prior)
            precision = spd_scale(self.size, mean_square, 2) ** -2
        return self.stepped(at, step, precision.clamp_max(self.precision.limit))

    def rough_estimate(self, stats: SPDStats, at: SPDParams) -> SPDParams:
        if self.precision.known:
            return self.estimate(stats, at)
        step, square, _ = self.newton(stats)
        return self.stepped(at, step, self.guess(stats, square).clamp_max(self.precision.limit))

    def guess(self, stats: SPDStats, square: Tensor) -> Tensor:
        """Return about the likeliest 1/σ² for this sum of squares, with one more typical row."""
        typical = 2 * self.precision.shape / self.precision.typical
        return spd_scale(self.size, (square + typical) / (stats.weight + 1), 0) ** -2

    def posterior(self, stats: SPDStats, at: SPDParams) -> "_Posterior":
        return _Posterior(self, stats, at)

    def sample_prior(self, count: int, generator: Generator) -> SPDParams:
        noise = symmetric_normal_like(self.whitener.expand(count, -1, -1), generator)
        loc = expm(self.variance.sqrt() * noise)
        return self.params(loc, self.precision.sample(count, generator))

    def update_prior(self, stats: SPDStats, params: SPDParams, generator: Generator) -> Self:
        precision = self.precision.updated(params.precision, stats.weight, generator)
        return replace(self, precision=precision)

    def log_prior_predictive(self, x: Tensor) -> Tensor:
        # Log-normal, with the variances of a mean and of a row around it added.
        return log_normal(eigvalsh(x[:, 1]), self.variance + 1 / self.precision.typical)

    def law_arguments(self, params: SPDParams) -> tuple[Tensor, ...]:
        loc = congruence(torch.linalg.inv_ex(self.whitener).inverse, params.loc)
        return symmetrize(loc), params.precision.rsqrt()

    def module(self, params: SPDParams) -> nn.DistributionModule:
        return nn.SPDNormal(*self.law_arguments(params))


class _Posterior(Posterior[SPDParams, SPDStats]):
    """1/σ² from its approximate marginal, then a Gaussian step for the mean."""

    model: SPDModel

    def __init__(self, model: SPDModel, stats: SPDStats, at: SPDParams) -> None:
        self.model = model
        self.at = at
        self.weight = stats.weight
        self.step, self.square, self.curvature = model.newton(stats)
        self.to_prior = -symmetrize(congruence(at.inverse, at.log @ at.loc))
        guess = model.guess(stats, self.square)
        self.precision = PrecisionPosterior(model.precision, self._log_marginal, guess, near=True)

    def _log_marginal(self, precision: Tensor) -> Tensor:
        model = self.model
        sharpness = (self.weight * self.curvature)[:, None] * precision
        apart = square_norm(self.to_prior - self.step)[:, None] / (model.variance + 1 / sharpness)
        occam = entries(model.size) * (sharpness * model.variance).log1p()
        log_normalizer = spd_log_normalizer(model.size, precision.rsqrt())
        energy = (precision * self.square[:, None] + apart + occam) / 2
        return -self.weight[:, None] * log_normalizer - energy

    def _gaussian(self, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the step's mean, and its precision along the identity and across it."""
        pull = 1 / self.model.variance
        along = (self.weight * precision)[:, None, None] + pull
        across = (self.weight * precision * self.curvature)[:, None, None] + pull
        level, shape = split_trace(pull * (self.to_prior - self.step))
        return self.step + level / along + shape / across, along, across

    def sample(self, generator: Generator) -> SPDParams:
        precision = self.precision.sample(generator)
        mean, along, across = self._gaussian(precision)
        level, shape = split_trace(symmetric_normal_like(mean, generator))
        step = mean + level * along.rsqrt() + shape * across.rsqrt()
        return self.model.stepped(self.at, step, precision)

    def log_ratio(self, params: SPDParams) -> Tensor:
        count = entries(self.model.size)
        mean, along, across = self._gaussian(params.precision)
        step, logs, _ = transported_frame(self.at.inverse, params.loc)
        level, shape = split_trace(step - mean)
        square = (along * level**2 + across * shape**2).sum((1, 2))
        log_det = (along.log() + (count - 1) * across.log())[:, 0, 0]
        log_q = (log_det - square - count * math.log(2 * math.pi)) / 2 - log_exp_jacobian(logs)
        log_prior = log_normal(eigvalsh(params.log), self.model.variance)
        return self.precision.log_ratio(params.precision) + log_prior - log_q

    def log_evidence(self) -> Tensor:
        return self.precision.log_evidence()
