"""A local geodesic regression with Gaussian covariates, as a kind of cluster."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor

from .._core.draws import metropolis, normal_like, symmetric_normal_like
from .._core.groups import group_sum, tally
from .._core.linalg import congruence, eigh, eye_like, frame, symmetrize
from .._core.vectors import column_medians
from .._storage.registry import storable
from ..data import Rows
from ..distributions import SPDNormal
from ..families import (
    ClusterModel,
    Precision,
    PrecisionPosterior,
    centring,
    entries,
    log_spectrum,
    split_trace,
    square_norm,
    standardisation,
    stiffness,
    without_far_matrices,
    without_far_values,
)
from ..manifolds import expm, transported_frame
from ..special import spd_log_normalizer, spd_scale
from ._clusters import (
    CENTRE_VARIANCE,
    LOG_VARIANCE,
    LOG_VARIANCE_VARIANCE,
    RegressionParams,
    RegressionStats,
    RegressionTerms,
    cluster,
)
from ._dynamics import Hamiltonian, Point, combine_blocks
from ._posterior import RegressionPosterior

_LEAPFROGS = 3


def _blur(x: Tensor) -> Tensor:
    """Return the variance of rounding to each column's typical gap between distinct values."""
    gaps = x.sort(0).values.diff(dim=0)
    typical = torch.nn.functional.pad(
        gaps.where(gaps > 1e-9, math.nan), (0, 0, 0, 1), value=math.nan
    )
    return (column_medians(typical).nan_to_num(nan=3.0).square() / 12).clamp_min(1e-4)


@storable("RegressionModel")
@dataclass(frozen=True)
class RegressionModel(RegressionTerms, ClusterModel[RegressionParams, RegressionStats]):
    """x ~ N(centre, variance) and y ~ SPDNormal(Exp(base, slopes·(x − centre)), σ).

    A row is its standardised covariates, its response whitened by the responses' centre, and
    that matrix's logarithm. Covariates are blurred by their rounding, so that no cluster gains
    by sitting on one value of a discrete or constant one.
    """

    noise_prior: Precision
    step_size: Tensor
    bounded = True

    @classmethod
    def for_pairs(cls, x: Rows, y: Rows, scale: float | None) -> Self:
        """Return the model scaled to these covariates and responses; ``scale`` is σ if known."""
        shift, spread = standardisation(without_far_values(x))
        whitener, variance = centring(without_far_matrices(y))
        if scale is not None:
            variance = variance.clamp_min(scale**2)
        base_scale = spd_scale(len(whitener), entries(len(whitener)) * variance)
        noise = base_scale**-2 if scale is None else torch.full_like(variance, scale**-2)
        # The prior on 1/σ² is as good as flat up to a millionth of the responses' variance.
        prior = Precision(
            0.5, noise * (1e6 if scale is None else 1), noise, math.inf, scale is not None
        )
        blur = _blur((x.read(slice(None)) - shift) / spread)
        return cls(
            shift,
            spread,
            blur,
            whitener,
            base_scale,
            4 * variance,
            noise,
            prior,
            torch.full_like(noise, 0.4),
        )

    @property
    def width(self) -> int:
        return self.size**2

    @property
    def n_parameters(self) -> int:
        return (1 + len(self.shift)) * entries(self.size) + 2 * len(self.shift)

    def pack(self, x: Tensor, y: Tensor) -> Tensor:
        """Return covariates and responses as rows."""
        y = symmetrize(congruence(self.whitener, y))
        logs = log_spectrum(y)[0]
        return torch.cat([(x - self.shift) / self.scale, y.flatten(1), logs.flatten(1)], 1)

    def _unpack(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, y, log = rows.split([len(self.shift), self.size**2, self.size**2], 1)
        return x, y.unflatten(1, self.whitener.shape), log.unflatten(1, self.whitener.shape)

    def features(self, x: Tensor) -> Tensor:
        covariates, _, log = self._unpack(x)
        spread = (entries(self.size) * self.slope_variance / 4).sqrt()
        return torch.cat([covariates / math.sqrt(len(self.shift)), log.flatten(1) / spread], 1)

    def start(self, x: Tensor) -> RegressionParams:
        covariates, y, _ = self._unpack(x)
        slopes = y.new_zeros(*covariates.shape, *y.shape[1:])
        variance = torch.full_like(covariates, math.exp(LOG_VARIANCE))
        return cluster(covariates, variance, frame(y)[0], slopes)

    def covariate_scores(self, x: Tensor, centre: Tensor, variance: Tensor) -> Tensor:
        """Return the log-density of standardised covariates."""
        square = ((x - centre).square() + self.blur) / variance
        return -(square + (2 * math.pi * variance).log()).sum(-1) / 2

    def scores(self, x: Tensor, params: RegressionParams) -> Tensor:
        # The distance is at least that between log-determinants, which are linear in x.
        covariates, _, log = self._unpack(x)
        growth = params.slopes.diagonal(dim1=2, dim2=3).sum(2)
        level = 2 * torch.linalg.slogdet(params.root).logabsdet - (growth * params.centre).sum(1)
        gap = log.diagonal(dim1=1, dim2=2).sum(1, keepdim=True) - level - covariates @ growth.mT
        bound = self._log_response(gap.square() / self.size)
        return bound + self.covariate_scores(covariates[:, None], params.centre, params.variance)

    def _residuals(
        self, x: Tensor, params: RegressionParams, labels: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return responses whitened by the base and then by their prediction, and the
        eigenvalues and eigenvectors of the tangent that leads from one to the other."""
        covariates, y, _ = self._unpack(x)
        y = congruence(params.inverse[labels], y)
        offset = covariates - params.centre[labels]
        values, vectors = eigh(combine_blocks(offset[:, None], params.slopes[labels])[:, 0])
        return y, congruence((vectors * (-values / 2).exp()[:, None]).mT, y), values, vectors

    def paired(self, x: Tensor, params: RegressionParams, labels: Tensor) -> Tensor:
        square = log_spectrum(self._residuals(x, params, labels)[1])[1].square().sum(1)
        covariates = self._unpack(x)[0]
        own = self.covariate_scores(covariates, params.centre[labels], params.variance[labels])
        return own + self._log_response(square)

    def statistics(
        self, x: Tensor, labels: Tensor, weight: Tensor, params: RegressionParams
    ) -> RegressionStats:
        y, relative, values, vectors = self._residuals(x, params, labels)
        residual, logs = log_spectrum(relative)
        offset = self._unpack(x)[0] - params.centre[labels]
        design = torch.nn.functional.pad(offset, (1, 0), value=1.0)
        # Jacobi fields: how a move of the base, or of a slope, is stretched at the prediction.
        half_gap = ((values[:, :, None] - values[:, None]).abs() / 2).clamp(1e-9, 30)
        stretch = torch.stack([half_gap.cosh(), half_gap.sinh() / half_gap], 1)
        kind = (torch.arange(design.shape[1], device=x.device) > 0).long()
        pulls = congruence(vectors[:, None], stretch * residual[:, None])[:, kind]
        stretched = design * stretch.square().mean((2, 3)).sqrt()[:, kind]
        tangent = log_spectrum(y)[0]

        def summed(values: Tensor) -> Tensor:
            finite = values.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)
            return group_sum(finite, labels, weight, len(params))

        return RegressionStats(
            weight=tally(labels, weight, len(params)),
            square=tally(labels, weight * logs.square().sum(1), len(params)),
            moments=summed(design[:, :, None] * design[:, None]),
            tangents=summed(design[:, :, None, None] * tangent[:, None]),
            gradient=summed(design[:, :, None, None] * pulls),
            curvature=summed(stretched[:, :, None] * stretched[:, None]),
        )

    def _line(self, stats: RegressionStats) -> Tensor:
        """Return the intercept and slopes of linear regression in the base's tangent space."""
        ridge = self.prior_precision() / self.noise
        ridge[0, 0] = 1e-9
        return combine_blocks(torch.linalg.inv_ex(stats.moments + ridge).inverse, stats.tangents)

    def estimate(
        self, stats: RegressionStats, at: RegressionParams, prior: float = 1.0
    ) -> RegressionParams:
        mean, square = self.covariate_moments(stats)
        variance = (square + prior * math.exp(LOG_VARIANCE)) / (stats.weight + prior)[:, None]
        line = self._line(stats)
        level, shape = split_trace(line[:, 0] + combine_blocks(mean[:, None], line[:, 1:])[:, 0])
        # Rows spread along the line stiffen the base across it, but not along it.
        spread = (square * square_norm(split_trace(line[:, 1:])[1])).sum(1) / (stats.weight + 1e-9)
        damping = 2 / (1 + stiffness(spread, self.size))
        root = at.root @ expm((level + shape * damping[:, None, None]) / 2)
        return cluster(at.centre + mean, variance, root, line[:, 1:])

    def rebase(
        self, stats: RegressionStats, at: RegressionParams, to: RegressionParams
    ) -> RegressionStats:
        # Take the rows to lie along the line that fits them, and space to be flat around it.
        line = self._line(stats)
        step, _, inverse = transported_frame(to.inverse, at.root @ at.root.mT)
        own = torch.nn.functional.pad(at.slopes, (0, 0, 0, 0, 1, 0))
        move = line - own
        explained = (move * combine_blocks(stats.moments, move)).sum((1, 2, 3))
        square = (stats.square - explained).clamp_min(0)
        line = congruence((inverse @ at.root)[:, None], line)
        shift = eye_like(stats.moments).repeat(len(stats), 1, 1)
        shift[:, 1:, 0] = at.centre - to.centre
        moments = congruence(shift, stats.moments)
        intercept = step + line[:, 0] - combine_blocks(shift[:, None, 1:, 0], line[:, 1:])[:, 0]
        line = torch.cat([intercept[:, None], line[:, 1:]], 1)
        error = line - torch.nn.functional.pad(to.slopes, (0, 0, 0, 0, 1, 0))
        gradient = combine_blocks(moments, error)
        square = square + (error * gradient).sum((1, 2, 3))
        return RegressionStats(
            weight=stats.weight,
            square=square,
            moments=moments,
            tangents=combine_blocks(moments, line),
            gradient=gradient,
            curvature=moments,
        )

    def log_likelihood(self, stats: RegressionStats, params: RegressionParams) -> Tensor:
        weight = stats.weight[:, None]
        square = stats.moments.diagonal(dim1=1, dim2=2)[:, 1:] + weight * self.blur
        covariates = square / params.variance + weight * (2 * math.pi * params.variance).log()
        return self.response_log_likelihood(stats) - covariates.sum(1) / 2

    def posterior(self, stats: RegressionStats, at: RegressionParams) -> RegressionPosterior:
        return RegressionPosterior(self, stats, at)

    def dynamics(
        self,
        stats: RegressionStats,
        params: RegressionParams,
        measure: Callable[[RegressionParams], RegressionStats],
    ) -> tuple[Hamiltonian, Point]:
        """Return the dynamics of bases and slopes given all else, and their present point."""

        def log_posterior(
            at: RegressionStats, root: Tensor, slopes: Tensor
        ) -> tuple[Tensor, Tensor]:
            value, gradient = self.line_prior(root, slopes)
            return value - self.noise / 2 * at.square, gradient + self.noise * at.gradient

        def target(root: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
            moved = cluster(params.centre, params.variance, root, slopes)
            return log_posterior(measure(moved), root, slopes)

        dynamics = Hamiltonian(
            target, self.noise * stats.moments + self.prior_precision(), _LEAPFROGS
        )
        at_the_start = log_posterior(stats, params.root, params.slopes)
        return dynamics, Point(params.root, params.slopes, *at_the_start)

    def resample(
        self,
        stats: RegressionStats,
        params: RegressionParams,
        measure: Callable[[RegressionParams], RegressionStats],
        generator: Generator,
    ) -> tuple[RegressionStats, RegressionParams]:
        stats, params = super().resample(stats, params, measure, generator)
        dynamics, point = self.dynamics(stats, params, measure)
        point = dynamics.step(point, self.step_size, generator)[0]
        params = cluster(params.centre, params.variance, point.root, point.tangents)
        return measure(params), params

    def sample_prior(self, count: int, generator: Generator) -> RegressionParams:
        like = self.shift.expand(count, -1)
        deviation = math.sqrt(LOG_VARIANCE_VARIANCE)
        variance = (LOG_VARIANCE + deviation * normal_like(like, generator)).exp()
        of_bases = SPDNormal(eye_like(self.whitener), self.base_scale, validate_args=False)
        base = of_bases.sample((count,), generator)
        slopes = symmetric_normal_like(self.whitener.expand(*like.shape, -1, -1), generator)
        centre = math.sqrt(CENTRE_VARIANCE) * normal_like(like, generator)
        return cluster(centre, variance, frame(base)[0], self.slope_variance.sqrt() * slopes)

    def update_prior(
        self, stats: RegressionStats, params: RegressionParams, generator: Generator
    ) -> Self:
        if self.noise_prior.known:
            return self
        weight = stats.weight.sum()
        square = stats.square.sum()

        def log_likelihood(noise: Tensor) -> Tensor:
            return -noise / 2 * square - weight * spd_log_normalizer(self.size, noise.rsqrt())

        guess = (weight * entries(self.size) + 1) / (square + 1 / self.noise_prior.typical)
        proposal = PrecisionPosterior(self.noise_prior, log_likelihood, guess[None])
        both = torch.cat([proposal.sample(generator), self.noise[None]])
        new, old = log_likelihood(both) + proposal.log_ratio(both)
        return replace(self, noise=torch.where(metropolis(new - old, generator), both[0], both[1]))
