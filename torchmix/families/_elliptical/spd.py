"""Elliptical clusters of SPD matrices: tangent Gaussians under the affine-invariant metric."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ... import nn
from ..._core.arguments import check_integer, check_number
from ..._core.draws import normal_like
from ..._core.groups import project_all
from ..._core.limits import check_covariances
from ..._core.linalg import congruence, eigvalsh, symmetrize
from ..._core.mapping import mapped
from ..._core.spectral import log_spectrum, polar
from ..._storage.registry import storable
from ...data import Batch, Covariances, Rows, Space
from ...distributions import SPDTangentGaussian
from ...manifolds import LogSPDChart, coordinates, from_coordinates, log_exp_jacobian
from .._base import ClusterModel
from .._em_steps import ModelMaximiser
from .._family import Family
from .._precision import Precision
from .._sketch import leading_axes
from .._spd_geometry import (
    entries,
    log_normal,
    newton_step,
    reach_of,
    with_logarithms,
)
from .flat_directions import flat_blur
from .full import FullTangentModel, TangentParams
from .low_rank import LowRankModel, LowRankParams
from .means import (
    MeanSpace,
    TangentMoments,
    mean_tangent,
)

# By default covariances are full up to the first dimension, or up to the second if the table has
# so many rows for each. Else they have this rank: beyond it, clusters seldom have rows enough.
_ALWAYS_FULL = 10
_EVER_FULL = 15
_ROWS_EACH = 10
_RANK = 8


def _low_rank(rank: int | None, dim: int, rows: float) -> int:
    """Return the rank of the covariances, or 0 for full ones."""
    if rank is None:
        return 0 if dim <= min(max(rows / _ROWS_EACH, _ALWAYS_FULL), _EVER_FULL) else _RANK
    return int(rank) if rank < dim - 1 else 0


@storable("SPDTangentFamily")
class SPDTangentFamily(Family):
    """Elliptical clusters of covariance matrices, whose tangents have m = n(n + 1)/2 dimensions.

    Args:
        rank: a cluster is isotropic, plus that many directions of greater spread; m or more gives
            full covariances. None gives full ones up to 4 × 4 matrices, and for 5 × 5 if there
            are 150 rows or the fit is one of ``functional``'s; else rank 8.
        shrinkage: in [0, 1]; each matrix moves that far towards the identity of the same trace,
            which makes singular ones usable.
    """

    def __init__(self, rank: int | None = None, shrinkage: float = 0.0) -> None:
        self.rank = rank
        self.shrinkage = shrinkage

    def space(self) -> Space:
        check_integer("rank", self.rank, optional=True)
        check_number("shrinkage", self.shrinkage, zero=True, most=1)
        return Covariances(float(self.shrinkage))

    def maximiser(self) -> ModelMaximiser:
        return ModelMaximiser(self, SPDTangentGaussian)

    def bind(self, rows: Rows) -> ClusterModel:
        dim = entries(rows.shape[0])
        near, whitener, variance, reach = reach_of(rows)
        # A head's shapes must not depend on the size of its sample.
        geometry = SPDMeans(whitener, reach, _low_rank(self.rank, dim, math.inf) or dim)

        def locate(x: Tensor) -> Tensor:
            return geometry.locate(with_logarithms(x, whitener))

        blur = flat_blur(near, locate)
        # Problems that are fitted together share their shapes, so their sizes have no say.
        if rank := _low_rank(self.rank, dim, math.inf if mapped() else rows.count):
            logs = near.map(locate)
            precision = Precision(dim / 2, 1 / variance, 1 / reach, 1e10)
            return SPDLowRankModel(precision, leading_axes(logs, rank), geometry, blur=blur)
        check_covariances(dim, rows.device, "use SPDTangentFamily(rank=8) or 'spd'")
        return SPDFullModel(variance, reach, geometry, blur=blur)


@storable("SPDGeometry")
@dataclass(frozen=True)
class SPDMeans(MeanSpace):
    """Rows are whitened by their centre, and a mean is held as the coordinates of its logarithm.

    Those are normal with ``variance`` beforehand. A mean's symmetric root whitens its tangents,
    which is parallel transport from the centre. Modules have factors of so many ``columns``.
    """

    whitener: Tensor
    variance: Tensor
    columns: int

    @property
    def chart(self) -> LogSPDChart:
        return LogSPDChart(self.whitener.shape)

    def locate(self, x: Tensor) -> Tensor:
        return coordinates(x[:, 1])

    def tangents(self, x: Tensor, loc: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        v, logs = log_spectrum(congruence(self.chart.power(loc, -0.5)[labels], x[:, 0]))
        return coordinates(v), log_exp_jacobian(logs)

    def law_arguments(self, loc: Tensor, scale: Tensor, factor: Tensor) -> tuple[Tensor, ...]:
        root = torch.linalg.inv_ex(self.whitener).inverse @ self.chart.power(loc, 0.5)
        # In the user's units, the symmetric root is another by a rotation.
        factor = coordinates(congruence(polar(root)[:, None], from_coordinates(factor.mT))).mT
        factor = torch.nn.functional.pad(factor, (0, self.columns - factor.shape[2]))
        return symmetrize(root @ root.mT), scale, factor

    def step(self, stats: TangentMoments, square: Tensor) -> Tensor:
        mean = mean_tangent(stats)
        spread = square / stats.weight.clamp_min(1e-300)
        return coordinates(newton_step(from_coordinates(mean), spread)[0])

    def sample_means(self, count: int, generator: Generator) -> Tensor:
        return self.variance.sqrt() * normal_like(self.variance.expand(count, self.size), generator)

    def log_prior(self, loc: Tensor) -> Tensor:
        return log_normal(eigvalsh(from_coordinates(loc)), self.variance)


class _OnMatrices(ClusterModel):
    """What the full and the low-rank model add to those of any manifold."""

    geometry: SPDMeans
    bounded = True

    @property
    def width(self) -> int:
        return 4

    def encode(self, rows: Rows) -> Rows:
        return rows.map(lambda x: with_logarithms(x, self.geometry.whitener))

    def features(self, x: Tensor) -> Tensor:
        return self.geometry.locate(x)

    def _bounds(self, x: Tensor, loc: Tensor, least: Tensor, peak: Tensor) -> Tensor:
        """The log-Euclidean distance never exceeds the true one, nor the log Jacobian 0."""
        logs = self.features(x)
        square = logs.square().sum(1, keepdim=True) + loc.square().sum(1) - 2 * logs @ loc.mT
        return peak - least / 2 * square.clamp_min(0)

    def _flat_squares(self, x: Tensor, loc: Tensor, columns: Tensor) -> Tensor:
        """Return the squared lengths [n, K] of log-Euclidean tangents times columns [K, m, r]."""
        at_means = (loc[:, None] @ columns)[:, 0].mT
        return Rows.of(self.features(x)).collect(
            lambda _, logs: project_all(logs, columns).sub_(at_means).square_().sum(1),
            at_means.numel(),
        )

    def _log_normal(self, x: Tensor, variance: Tensor) -> Tensor:
        return log_normal(eigvalsh(x[:, 1]), self.geometry.variance + variance)

    def module(self, params: Batch) -> nn.DistributionModule:
        return nn.SPDTangentGaussian(*self.law_arguments(params))


@storable("SPDFullModel")
@dataclass(frozen=True)
class SPDFullModel(_OnMatrices, FullTangentModel):
    is_plain_torch = True
    geometry: SPDMeans

    def scores(self, x: Tensor, params: TangentParams) -> Tensor:
        return self._bounds(x, params.loc, params.least, self.log_peak(params))

    def likely_scores(self, x: Tensor, params: TangentParams) -> Tensor:
        return self.log_peak(params) - self._flat_squares(x, params.loc, params.whitener) / 2

    def log_prior_predictive(self, x: Tensor) -> Tensor:
        return self._log_normal(x, self.scale)


@storable("SPDLowRankModel")
@dataclass(frozen=True)
class SPDLowRankModel(_OnMatrices, LowRankModel):
    is_plain_torch = True
    geometry: SPDMeans

    def scores(self, x: Tensor, params: LowRankParams) -> Tensor:
        return self._bounds(x, params.loc, 1 / params.variances.amax(1), self.log_peak(params))

    def likely_scores(self, x: Tensor, params: LowRankParams) -> Tensor:
        axes = params.axes * self._relief(params).sqrt()[:, None]
        round_scores = self._bounds(x, params.loc, params.precision, self.log_peak(params))
        return round_scores + self._flat_squares(x, params.loc, axes) / 2

    def log_prior_predictive(self, x: Tensor) -> Tensor:
        return self._log_normal(x, 1 / self.precision.typical)
