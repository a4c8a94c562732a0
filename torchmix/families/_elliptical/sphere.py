"""Elliptical clusters of directions: the DP-TGMM of Straub et al. (2015), and a low-rank form."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ... import nn
from ..._core.arguments import check_integer
from ..._core.draws import uniform_directions
from ..._core.groups import project_all, similarities, widen
from ..._core.limits import check_covariances
from ..._core.vectors import unit
from ..._storage.registry import storable
from ...data import Directions, Rows, Space
from ...distributions import TangentGaussian
from ...manifolds import AmbientSphereChart, angle_over_sine
from ...special import log_sphere_area
from .._base import ClusterModel, IsotropicPriorModel
from .._em_steps import ModelMaximiser
from .._family import Family, mean_row, resolution
from .._far_rows import without_far_rows
from .._precision import Precision
from .._sketch import complete, leading_axes
from .flat_directions import flat_blur
from .full import LEAST_SCALE, FullTangentModel, TangentParams
from .low_rank import LowRankModel, LowRankParams, LowRankStats
from .means import MeanSpace, TangentMoments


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

    def maximiser(self) -> ModelMaximiser:
        return ModelMaximiser(self, TangentGaussian)

    def bind(self, rows: Rows) -> ClusterModel:
        dim = rows.shape[0]
        near = without_far_rows(rows, diameter=2)
        lengths = torch.stack([mean_row(rows), mean_row(near)]).norm(dim=1)
        broadest, variance = (2 * (1 - lengths) / (dim - 1)).clamp_min(LEAST_SCALE)
        if self.rank is not None and self.rank < dim - 2:
            limit = dim / (4 * resolution(near))
            precision = Precision((dim - 1) / 2, 1 / variance, 1 / broadest, limit)
            return LowRankTangentModel(precision, leading_axes(near, int(self.rank)))
        check_covariances(dim, rows.device, "use TangentGaussianFamily(rank=8) or 'vmf'")
        return TangentGaussianModel(variance, broadest, dim, blur=_blur_off_subspace(near))


def _blur_off_subspace(rows: Rows) -> Tensor | None:
    """Rows count with their opposites, or the normal of a tight cluster would pass for flat."""
    return flat_blur(rows, lambda x: torch.cat([x, -x]))


def _angles(x: Tensor, loc: Tensor) -> tuple[Tensor, Tensor]:
    """Return θ and θ / sin θ between every row and every mean."""
    least = 1e-8 if x.dtype == torch.float64 else 1e-4  # What a cosine can resolve.
    angle = similarities(x, loc).clamp(-1, 1).acos_().clamp(least, math.pi - 1e-4)
    return angle, angle / angle.sin()


@dataclass(frozen=True)
class _SphereMeans(MeanSpace):
    """Means are uniform unit vectors [K, dim] like ``like``."""

    dim: int
    like: Tensor

    @property
    def chart(self) -> AmbientSphereChart:
        return AmbientSphereChart((self.dim,))

    def locate(self, x: Tensor) -> Tensor:
        return unit(x.double())

    def tangents(self, x: Tensor, loc: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        x = widen(x)
        return super().tangents(x, loc.to(x.dtype), labels)

    def reached(self, loc: Tensor, v: Tensor) -> Tensor:
        shortest = v.norm(dim=1, keepdim=True) <= math.pi + 1e-6
        return self.chart.exp(loc, v.where(shortest, math.nan))

    def moved_jacobian(
        self, stats: TangentMoments, square: Tensor, loc: Tensor, offset: Tensor
    ) -> Tensor:
        mean_square = square.clamp_min(0) / stats.weight.clamp_min(1e-300) + offset.square().sum(1)
        typical = mean_square.sqrt().clamp_max(2.5)
        return stats.weight * self.chart.log_jacobian(loc, typical[:, None])

    def sample_means(self, count: int, generator: Generator) -> Tensor:
        return uniform_directions(self.like.expand(count, self.dim), generator)

    def log_prior(self, loc: Tensor) -> float:
        return -log_sphere_area(self.dim)

    def axes_at(self, loc: Tensor, axes: Tensor) -> Tensor:
        return complete(loc, axes)[:, :, 1:]


@storable("TangentGaussianModel")
@dataclass(frozen=True)
class TangentGaussianModel(IsotropicPriorModel, FullTangentModel):
    is_plain_torch = True
    dim: int

    @property
    def geometry(self) -> MeanSpace:
        return _SphereMeans(self.dim, self.scale)

    @property
    def width(self) -> int:
        return self.dim + 1

    def scores(self, x: Tensor, params: TangentParams) -> Tensor:
        angle, stretch = _angles(x, params.loc)
        square = project_all(x, params.whitener).pow_(2).sum(1).mul_(stretch).mul_(stretch)
        # The antipode has no tangent part, and would pass for the mean without this floor.
        far = angle.sub_(1e-3).clamp_min_(0).pow_(2).mul_(params.least.to(x.dtype))
        values = stretch.log_().mul_(self.dim - 2).sub_(torch.maximum(square, far), alpha=0.5)
        return values.add_(self.log_peak(params).to(x.dtype))

    def module(self, params: TangentParams) -> nn.DistributionModule:
        return nn.TangentGaussian(params.loc, *self.scale_and_factor(params))


@storable("LowRankTangentModel")
@dataclass(frozen=True)
class LowRankTangentModel(IsotropicPriorModel, LowRankModel):
    is_plain_torch = True

    @property
    def geometry(self) -> MeanSpace:
        return _SphereMeans(len(self.axes), self.precision.typical)

    @property
    def width(self) -> int:
        return self.axes.shape[1] + 3

    def scores(self, x: Tensor, params: LowRankParams) -> Tensor:
        angle, stretch = _angles(x, params.loc)
        relief = project_all(x, params.axes * self._relief(params).sqrt()[:, None]).pow_(2).sum(1)
        square = angle.pow_(2).mul_(params.precision.to(x.dtype))
        square = square.sub_(relief.mul_(stretch).mul_(stretch)).clamp_min_(0)
        values = stretch.log_().mul_(x.shape[1] - 2).sub_(square, alpha=0.5)
        return values.add_(self.log_peak(params).to(x.dtype))

    def dense_statistics(self, x: Tensor, shares: Tensor, params: LowRankParams) -> LowRankStats:
        """A tangent is θ / sin θ times the row's part across the mean, so none need be made."""
        x = x.double()
        shares = shares.double()
        loc = params.loc
        project = self.geometry.chart.tangent_part
        sine_square = (1 - (loc @ x.mT).square()).clamp_min(0)
        stretch = angle_over_sine(sine_square, loc @ x.mT).clamp_max(1e4)
        along = project_all(x, params.axes) * (shares * stretch.square()).mT[:, None]
        return LowRankStats(
            weight=shares.sum(1),
            sum=project(loc, ((shares * stretch) @ x)[:, :, None])[:, :, 0],
            log_jacobian=(2 - x.shape[1]) * (shares * stretch.log()).sum(1),
            sketch=project(loc, torch.einsum("nd,nrk->kdr", x, along)),
            square=(shares * stretch.square() * sine_square).sum(1),
        )

    def module(self, params: LowRankParams) -> nn.DistributionModule:
        return nn.TangentGaussian(params.loc, *self.scale_and_factor(params))
