"""Tangent Gaussian clusters with full covariances: the DP-TGMM of Straub et al. (2015)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor

from .. import nn
from .._core.arguments import check_integer
from .._core.draws import normal_like, uniform_directions
from .._core.groups import Blocks, paired_project, project_all
from .._core.limits import check_covariances
from .._core.linalg import cholesky, eigh, eye_like, invert_lower, log_diagonal
from .._core.vectors import unit
from .._storage.registry import storable
from ..data import Batch, Directions, Rows, Space
from ..manifolds import SPHERE, tangent_frame
from ..special import log_gamma, log_sphere_area, sample_wishart, wishart_log_prob
from ._base import LOG_TWO_PI, ClusterModel, Family, IsotropicPriorModel, Posterior, mean_row
from ._far_rows import without_far_rows
from ._low_rank_tangent import LowRankTangentModel
from ._sphere_maximisers import TangentMaximiser
from ._tangent import (
    TangentMoments,
    angles,
    carry,
    first_moments,
    log_jacobian,
    mean_tangent,
    moved_moments,
    tangents,
)

_LEAST_SCALE = 1e-10


class TangentParams(Batch):
    loc: Tensor  # [K, D], of unit length
    whitener: Tensor  # [K, D, D − 1], tangent at loc; the precision is whitener·whitenerᵀ
    log_det: Tensor  # [K], of the whitener
    least: Tensor  # [K], a floor under the precision in every direction


class TangentStats(TangentMoments):
    scatter: Tensor  # [K, D, D], Σ v·vᵀ of the tangents


@storable("TangentGaussianFamily")
class TangentGaussianFamily(Family):
    """Elliptical clusters of directions.

    Args:
        rank: None for full covariances. With a number they are isotropic, plus that many
            directions of greater spread, which costs O(D·rank) a row and suits high dimensions.
    """

    def __init__(self, rank: int | None = None) -> None:
        self.rank = rank

    def space(self) -> Space:
        check_integer("rank", self.rank, optional=True)
        return Directions()

    def maximiser(self) -> TangentMaximiser:
        return TangentMaximiser(self.rank)

    def bind(self, rows: Rows) -> ClusterModel:
        dim = rows.shape[0]
        near = without_far_rows(rows, diameter=2)
        lengths = torch.stack([mean_row(rows), mean_row(near)]).norm(dim=1)
        broadest, variance = (2 * (1 - lengths) / (dim - 1)).clamp_min(_LEAST_SCALE)
        if self.rank is not None and self.rank < dim - 2:
            return LowRankTangentModel.for_rows(near, int(self.rank), variance, broadest)
        check_covariances(dim, rows.device, "use TangentGaussianFamily(rank=8) or 'vmf'")
        return TangentGaussianModel(dim, variance, broadest)


@storable("TangentGaussianModel")
@dataclass(frozen=True)
class TangentGaussianModel(IsotropicPriorModel[TangentParams, TangentStats]):
    """Means are uniform, and covariances inverse-Wishart(scale·I, D + 1) in their tangent space.

    ``scale`` is learned, under an exponential hyperprior with mean ``broadest``.
    """

    dim: int
    scale: Tensor
    broadest: Tensor

    @property
    def width(self) -> int:
        return self.dim + 1

    @property
    def n_parameters(self) -> int:
        return (self.dim - 1) * (self.dim + 2) // 2

    def params(self, loc: Tensor, frame: Tensor, factor: Tensor, log_det: Tensor) -> TangentParams:
        """Return clusters whose precision in ``frame`` has this factor."""
        # 1/trace(covariance) is a floor under the precision in every direction.
        least = 1 / torch.linalg.inv_ex(factor).inverse.square().sum((1, 2))
        return TangentParams(loc=loc, whitener=frame @ factor, log_det=log_det, least=least)

    def _from_covariance(self, loc: Tensor, frame: Tensor, covariance: Tensor) -> TangentParams:
        root = cholesky(covariance)
        return self.params(loc, frame, invert_lower(root).mT, -log_diagonal(root))

    def prior(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the prior's degrees of freedom [count] and the root of its scale matrix."""
        eye = torch.eye(self.dim - 1, dtype=self.scale.dtype, device=self.scale.device)
        return self.scale.new_full((count,), self.dim + 1), self.scale.sqrt() * eye

    def start(self, x: Tensor) -> TangentParams:
        loc = unit(x.double())
        covariance = (self.prior(0)[1] ** 2 / (self.dim + 1)).expand(len(x), -1, -1)
        return self._from_covariance(loc, tangent_frame(loc), covariance)

    def _log_peak(self, params: TangentParams) -> Tensor:
        return params.log_det - (self.dim - 1) / 2 * LOG_TWO_PI

    def scores(self, x: Tensor, params: TangentParams) -> Tensor:
        angle, stretch = angles(x, params.loc)
        square = project_all(x, params.whitener).pow_(2).sum(1).mul_(stretch).mul_(stretch)
        # The antipode has no tangent part, and would pass for the mean without this floor.
        far = angle.sub_(1e-3).clamp_min_(0).pow_(2).mul_(params.least.to(x.dtype))
        values = stretch.log_().mul_(self.dim - 2).sub_(torch.maximum(square, far), alpha=0.5)
        return values.add_(self._log_peak(params).to(x.dtype))

    def paired(self, x: Tensor, params: TangentParams, labels: Tensor) -> Tensor:
        v, jacobian = tangents(x, params.loc[labels])
        square = paired_project(v, params.whitener, labels).square().sum(1)
        return self._log_peak(params)[labels] + jacobian - square / 2

    def statistics(
        self, x: Tensor, labels: Tensor, weight: Tensor, params: TangentParams
    ) -> TangentStats:
        v, jacobian = tangents(x, params.loc[labels])
        scatter = Blocks(labels, len(params), self.dim).outer_sum(v, v, weight)
        return TangentStats(
            **vars(first_moments(v, jacobian, labels, weight, len(params))), scatter=scatter
        )

    def centred_scatter(self, stats: TangentStats) -> Tensor:
        """Return the scatter about the mean tangent, made safely positive against rounding."""
        trace = stats.scatter.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
        slack = (1e-12 if self.dim <= 16 else 1e-7) * trace * eye_like(stats.scatter)
        return stats.scatter - stats.sum[:, :, None] * mean_tangent(stats)[:, None] + slack

    def rebase(self, stats: TangentStats, at: TangentParams, to: TangentParams) -> TangentStats:
        centre, scatter = SPHERE.expmap(at.loc, mean_tangent(stats)), self.centred_scatter(stats)
        moved, offset = moved_moments(
            stats, centre, to.loc, scatter.diagonal(dim1=1, dim2=2).sum(1)
        )
        scatter = carry(at.loc, to.loc, carry(at.loc, to.loc, scatter).mT)
        return TangentStats(
            **vars(moved), scatter=scatter + moved.sum[:, :, None] * offset[:, None]
        )

    def log_likelihood(self, stats: TangentStats, params: TangentParams) -> Tensor:
        square = (stats.scatter @ params.whitener * params.whitener).sum((1, 2))
        return stats.weight * self._log_peak(params) + stats.jacobian - square / 2

    def estimate(self, stats: TangentStats, at: TangentParams, prior: float = 1.0) -> TangentParams:
        frame = tangent_frame(at.loc)
        scatter = frame.mT @ self.centred_scatter(stats) @ frame + prior * self.scale * eye_like(
            frame
        )
        covariance = scatter / (stats.weight + prior * (self.dim + 1))[:, None, None]
        loc = unit(SPHERE.expmap(at.loc, mean_tangent(stats)))
        return self._from_covariance(loc, carry(at.loc, loc, frame), covariance)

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
        frame = tangent_frame(params.loc)
        dof, root = self.prior(len(params))
        centred = self.centred_scatter(stats) + stats.sum[:, :, None] * mean_tangent(stats)[:, None]
        root = cholesky(root**2 + frame.mT @ centred @ frame)
        return stats, self.params(
            params.loc, frame, *sample_wishart(dof + stats.weight, root, generator)
        )

    def sample_prior(self, count: int, generator: Generator) -> TangentParams:
        loc = uniform_directions(self.scale.expand(count, self.dim), generator)
        return self.params(loc, tangent_frame(loc), *sample_wishart(*self.prior(count), generator))

    def update_prior(
        self, stats: TangentStats, params: TangentParams, generator: Generator
    ) -> Self:
        shape = torch.full_like(self.scale, 1 + len(params) * (self.dim**2 - 1) / 2)
        rate = 1 / self.broadest + params.whitener.square().sum() / 2
        return replace(
            self, scale=(log_gamma(shape, generator).exp() / rate).clamp_min(_LEAST_SCALE)
        )

    def module(self, params: TangentParams) -> nn.DistributionModule:
        precisions, rotation = eigh(params.whitener.mT @ params.whitener)
        axes = params.whitener @ rotation * precisions.rsqrt()[:, None]
        noise = 0.5 / precisions[:, -1]
        factor = axes * (1 / precisions - noise[:, None]).sqrt()[:, None]
        return nn.TangentGaussian(params.loc, noise.sqrt(), factor)


class _Posterior(Posterior[TangentParams, TangentStats]):
    """The flat-space posterior in the tangent space of the statistics, carried along by Exp."""

    model: TangentGaussianModel

    def __init__(self, model: TangentGaussianModel, stats: TangentStats, at: TangentParams) -> None:
        super().__init__(model, stats, at)
        self.frame, self.mean = tangent_frame(at.loc), mean_tangent(stats)
        dof, root = model.prior(len(at))
        self.weight = stats.weight.clamp_min(1)
        self.dof = dof + self.weight - 1
        self.root = cholesky(root**2 + self.frame.mT @ model.centred_scatter(stats) @ self.frame)

    def sample(self, generator: Generator) -> TangentParams:
        factor, log_det = sample_wishart(self.dof, self.root, generator)
        noise = torch.linalg.solve_ex(factor.mT, normal_like(factor[:, :, :1], generator)).result
        step = self.mean + (self.frame @ noise)[:, :, 0] * self.weight.rsqrt()[:, None]
        # Past π the map is no longer one to one, and log_ratio would miss this route.
        step = torch.where(step.norm(dim=1, keepdim=True) < math.pi, step, math.nan)
        loc = unit(SPHERE.expmap(self.at.loc, step))
        return self.model.params(loc, carry(self.at.loc, loc, self.frame), factor, log_det)

    def log_ratio(self, params: TangentParams) -> Tensor:
        dim = self.model.dim
        whitener = carry(params.loc, self.at.loc, params.whitener)
        factor, step = self.frame.mT @ whitener, SPHERE.logmap(self.at.loc, params.loc)
        square = ((step - self.mean)[:, None] @ whitener).square().sum((1, 2))
        log_q = (
            params.log_det
            + (dim - 1) / 2 * (self.weight.log() - LOG_TWO_PI)
            - self.weight * square / 2
        )
        log_q = log_q + log_jacobian(step.norm(dim=1), dim)
        log_q = log_q + wishart_log_prob(self.dof, self.root, factor, params.log_det)
        log_prior = wishart_log_prob(*self.model.prior(len(params)), factor, params.log_det)
        return log_prior - log_sphere_area(dim) - log_q
