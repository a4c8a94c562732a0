"""Tangent Gaussian clusters with full covariances, on any manifold (Straub et al. 2015)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import torch
from torch import Generator, Tensor

from ..._core.draws import normal_like
from ..._core.groups import Blocks, paired_project
from ..._core.linalg import cholesky, eigh, eye_like, invert_lower, log_diagonal
from ...data import Batch
from ...special import log_gamma, sample_wishart, wishart_log_prob
from .._base import LOG_TWO_PI, ClusterModel, Posterior
from .means import MeanSpace, TangentMoments, first_moments, mean_tangent

LEAST_SCALE = 1e-10


class TangentParams(Batch):
    loc: Tensor  # [K, D]
    whitener: Tensor  # [K, D, size], tangent at loc; the precision is whitener·whitenerᵀ
    log_det: Tensor  # [K], of the whitener
    least: Tensor  # [K], a floor under the precision in every direction


class TangentStats(TangentMoments):
    scatter: Tensor  # [K, D, D], Σ v·vᵀ of the tangents


@dataclass(frozen=True)
class FullTangentModel(ClusterModel[TangentParams, TangentStats]):
    """Covariances are inverse-Wishart(scale·I, size + 2) in their tangent space.

    ``scale`` is learned, under an exponential hyperprior with mean ``broadest``. ``blur`` [D, D] is
    a covariance that every row adds, in directions where none of them vary. On a product, each
    factor has its own ``units`` [size], whose squares take the place of I.
    """

    scale: Tensor
    broadest: Tensor
    blur: Tensor | None = field(default=None, kw_only=True)
    units: Tensor | None = field(default=None, kw_only=True)

    if TYPE_CHECKING:  # A subclass has it as a field, or works it out.

        @property
        def geometry(self) -> MeanSpace: ...

    @property
    def n_parameters(self) -> int:
        return self.geometry.size * (self.geometry.size + 3) // 2

    def params(self, loc: Tensor, frame: Tensor, factor: Tensor, log_det: Tensor) -> TangentParams:
        """Return clusters whose precision in ``frame`` has this upper triangular factor."""
        # 1/trace(covariance) is a floor under the precision in every direction.
        least = 1 / invert_lower(factor.mT).square().sum((1, 2))
        return TangentParams(loc=loc, whitener=frame @ factor, log_det=log_det, least=least)

    def _from_covariance(self, loc: Tensor, frame: Tensor, covariance: Tensor) -> TangentParams:
        root = cholesky(covariance)
        return self.params(loc, frame, invert_lower(root).mT, -log_diagonal(root))

    def prior(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the prior's degrees of freedom [count] and the root of its scale matrix."""
        size = self.geometry.size
        eye = torch.eye(size, dtype=self.scale.dtype, device=self.scale.device)
        eye = eye if self.units is None else eye * self.units
        return self.scale.new_full((count,), size + 2), self.scale.sqrt() * eye

    def start(self, x: Tensor) -> TangentParams:
        loc = self.geometry.locate(x)
        covariance = (self.prior(0)[1] ** 2 / (self.geometry.size + 2)).expand(len(x), -1, -1)
        return self._from_covariance(loc, self.geometry.chart.frame(loc), covariance)

    def log_peak(self, params: TangentParams) -> Tensor:
        """Return each cluster's log-density at its mean."""
        return params.log_det - self.geometry.size / 2 * LOG_TWO_PI

    def paired(self, x: Tensor, params: TangentParams, labels: Tensor) -> Tensor:
        v, jacobian = self.geometry.tangents(x, params.loc, labels)
        square = paired_project(v, params.whitener, labels).square().sum(1)
        return self.log_peak(params)[labels] - jacobian - square / 2

    def statistics(
        self, x: Tensor, labels: Tensor, weight: Tensor, params: TangentParams
    ) -> TangentStats:
        v, jacobian = self.geometry.tangents(x, params.loc, labels)
        scatter = Blocks(labels, len(params), v.shape[1]).outer_sum(v, v, weight)
        moments = first_moments(v, jacobian, labels, weight, len(params))
        if self.blur is not None:
            scatter = scatter + moments.weight[:, None, None] * self.blur
        return TangentStats(**vars(moments), scatter=scatter)

    def centred_scatter(self, stats: TangentStats) -> Tensor:
        """Return the scatter about the mean tangent, made safely positive against rounding."""
        share = 1e-12 if stats.sum.shape[1] <= 16 else 1e-7
        slack = share * _trace(stats.scatter)[:, None, None] * eye_like(stats.scatter)
        return stats.scatter - stats.sum[:, :, None] * mean_tangent(stats)[:, None] + slack

    def rebase(self, stats: TangentStats, at: TangentParams, to: TangentParams) -> TangentStats:
        scatter = self.centred_scatter(stats)
        carry = self.geometry.chart.carry
        moved, offset = self.geometry.moved(stats, _trace(scatter), at.loc, to.loc)
        scatter = carry(at.loc, to.loc, carry(at.loc, to.loc, scatter).mT)
        scatter = scatter + moved.sum[:, :, None] * offset[:, None]
        return TangentStats(**vars(moved), scatter=scatter)

    def log_likelihood(self, stats: TangentStats, params: TangentParams) -> Tensor:
        square = (stats.scatter @ params.whitener * params.whitener).sum((1, 2))
        return stats.weight * self.log_peak(params) - stats.log_jacobian - square / 2

    def estimate(self, stats: TangentStats, at: TangentParams, prior: float = 1.0) -> TangentParams:
        geometry = self.geometry
        centred = self.centred_scatter(stats)
        frame = geometry.chart.frame(at.loc)
        scatter = frame.mT @ centred @ frame + prior * self.prior(0)[1] ** 2
        covariance = scatter / (stats.weight + prior * (geometry.size + 2))[:, None, None]
        loc = geometry.reached(at.loc, geometry.step(stats, _trace(centred)))
        return self._from_covariance(loc, geometry.chart.carry(at.loc, loc, frame), covariance)

    def posterior(self, stats: TangentStats, at: TangentParams) -> "_Posterior":
        return _Posterior(self, stats, at)

    def resample(
        self,
        stats: TangentStats,
        params: TangentParams,
        measure: Callable[[TangentParams], TangentStats],
        generator: Generator,
    ) -> tuple[TangentStats, TangentParams]:
        stats, params = super().resample(stats, params, measure, generator)
        frame = self.geometry.chart.frame(params.loc)
        dof, root = self.prior(len(params))
        centred = self.centred_scatter(stats) + stats.sum[:, :, None] * mean_tangent(stats)[:, None]
        root = cholesky(root**2 + frame.mT @ centred @ frame)
        factor, log_det = sample_wishart(dof + stats.weight, root, generator)
        return stats, self.params(params.loc, frame, factor, log_det)

    def sample_prior(self, count: int, generator: Generator) -> TangentParams:
        loc = self.geometry.sample_means(count, generator)
        frame = self.geometry.chart.frame(loc)
        return self.params(loc, frame, *sample_wishart(*self.prior(count), generator))

    def update_prior(
        self, stats: TangentStats, params: TangentParams, generator: Generator
    ) -> Self:
        size = self.geometry.size
        shape = torch.full_like(self.scale, 1 + len(params) * size * (size + 2) / 2)
        whitener = params.whitener if self.units is None else params.whitener * self.units[:, None]
        rate = 1 / self.broadest + whitener.square().sum() / 2
        drawn = log_gamma(shape, generator).exp() / rate
        return replace(self, scale=drawn.clamp_min(LEAST_SCALE))

    def law_arguments(self, params: TangentParams) -> tuple[Tensor, ...]:
        return self.geometry.law_arguments(params.loc, *self.scale_and_factor(params))

    def scale_and_factor(self, params: TangentParams) -> tuple[Tensor, Tensor]:
        """Return the covariances as a distribution takes them."""
        precisions, rotation = eigh(params.whitener.mT @ params.whitener)
        axes = params.whitener @ rotation * precisions.rsqrt()[:, None]
        noise = 0.5 / precisions[:, -1]
        return noise.sqrt(), axes * (1 / precisions - noise[:, None]).sqrt()[:, None]


def _trace(scatter: Tensor) -> Tensor:
    return scatter.diagonal(dim1=1, dim2=2).sum(1)


class _Posterior(Posterior[TangentParams, TangentStats]):
    """The flat-space posterior in the tangent space of the statistics, carried along by Exp."""

    model: FullTangentModel

    def __init__(self, model: FullTangentModel, stats: TangentStats, at: TangentParams) -> None:
        super().__init__(model, stats, at)
        centred = model.centred_scatter(stats)
        self.frame = model.geometry.chart.frame(at.loc)
        self.mean = model.geometry.step(stats, _trace(centred))
        dof, root = model.prior(len(at))
        self.weight = stats.weight.clamp_min(1)
        self.dof = dof + self.weight - 1
        self.root = cholesky(root**2 + self.frame.mT @ centred @ self.frame)

    def sample(self, generator: Generator) -> TangentParams:
        geometry = self.model.geometry
        factor, log_det = sample_wishart(self.dof, self.root, generator)
        noise = normal_like(factor[:, :, :1], generator)
        noise = torch.linalg.solve_triangular(factor.mT, noise, upper=False)
        step = self.mean + (self.frame @ noise)[:, :, 0] * self.weight.rsqrt()[:, None]
        loc = geometry.reached(self.at.loc, step)
        frame = geometry.chart.carry(self.at.loc, loc, self.frame)
        return self.model.params(loc, frame, factor, log_det)

    def log_ratio(self, params: TangentParams) -> Tensor:
        geometry = self.model.geometry
        whitener = geometry.chart.carry(params.loc, self.at.loc, params.whitener)
        factor = self.frame.mT @ whitener
        step = geometry.chart.log(self.at.loc, params.loc)
        square = ((step - self.mean)[:, None] @ whitener).square().sum((1, 2))
        narrowing = (geometry.size * self.weight.log() - self.weight * square) / 2
        log_q = self.model.log_peak(params) + narrowing
        log_q = log_q - geometry.chart.log_jacobian(self.at.loc, step)
        log_q = log_q + wishart_log_prob(self.dof, self.root, factor, params.log_det)
        log_prior = wishart_log_prob(*self.model.prior(len(params)), factor, params.log_det)
        return log_prior + geometry.log_prior(params.loc) - log_q
