"""Elliptical clusters on any manifold that has a chart."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Generator, Tensor

from ... import nn
from ..._core.arguments import check_integer
from ..._core.geoopt import Manifold
from ..._core.limits import check_covariances
from ..._storage.registry import storable
from ...data import Batch, Points, Rows, Space
from ...distributions import BEAM, WrappedNormal
from ...manifolds import (
    SPD,
    Chart,
    OwnChart,
    Rotations,
    Sphere,
    Torus,
    chart_of,
    check_manifold,
    fixed,
    hyperbolic,
)
from .._base import ClusterModel
from .._em_steps import ModelMaximiser
from .._family import Family
from .._far_rows import without_far_rows
from .._maximiser import Maximiser
from .._precision import Precision
from .._sketch import leading_axes
from .flat_directions import flat_blur
from .full import LEAST_SCALE, FullTangentModel, TangentParams
from .low_rank import LowRankModel, LowRankParams
from .means import MeanSpace, TangentMoments, mean_tangent
from .spd import SPDTangentFamily
from .sphere import TangentGaussianFamily

#: The manifolds that have a name, which is also that of their family.
NAMED: dict[str, Callable[[], Manifold]] = {
    "poincare": partial(hyperbolic, "PoincareBall", 1.0),
    "lorentz": partial(hyperbolic, "Lorentz", 1.0),
    "torus": Torus,
    "rotation": Rotations,
}
# Budgets for speed: the rows' centre takes so many steps, from the most central of so many rows.
_CENTRING_STEPS = 4
_CANDIDATES = 32
_STEP_LENGTHS = 8
# Turns that can't come within so many nats of a row's best cluster are left out of its density.
_NEGLIGIBLE_TURNS = 12.0


@storable("WrappedNormalFamily")
class WrappedNormalFamily(Family):
    """Elliptical clusters on a manifold, each a :class:`~torchmix.distributions.WrappedNormal`.

    Args:
        manifold: any that the distribution takes, or "poincare", "lorentz" (both of curvature −1),
            "torus" or "rotation". Those are names of the family too. A fit keeps the curvature
            that it starts with. Rotations are matrices, or unit quaternions of either sign.
        rank: None for full covariances. With a number they are isotropic, plus that many
            directions of greater spread, which suits high dimensions.

    >>> import torchmix
    >>> angles = torch.tensor([[3.14, 0.0], [1.0, 2.0]]).repeat(50, 1) + 0.1 * torch.randn(100, 2)
    >>> torchmix.DPMixture("torus", n_samples=5, random_state=0).fit(angles).n_clusters_
    2
    """

    def __init__(self, manifold: Manifold | str, rank: int | None = None) -> None:
        self.manifold = manifold
        self.rank = rank

    def _fixed(self) -> Manifold:
        if not isinstance(self.manifold, str):
            check_manifold(self.manifold)
            return fixed(self.manifold)
        if self.manifold not in NAMED:
            raise ValueError(
                f"manifold must be a geoopt manifold or one of {list(NAMED)}, got {self.manifold!r}"
            )
        return NAMED[self.manifold]()

    def _special(self, manifold: Manifold) -> Family | None:
        """Return the family that scores these points without making every tangent, if one does."""
        special = {Sphere: TangentGaussianFamily, SPD: SPDTangentFamily}.get(type(manifold))
        return special(self.rank) if special else None

    def space(self) -> Space:
        check_integer("rank", self.rank, optional=True)
        return Points(self._fixed())

    def maximiser(self) -> Maximiser:
        if special := self._special(manifold := self._fixed()):
            return special.maximiser()
        return ModelMaximiser(self, partial(WrappedNormal, manifold))

    def bind(self, rows: Rows) -> ClusterModel:
        if special := self._special(manifold := self._fixed()):
            return special.bind(rows)
        chart = chart_of(manifold, rows.shape)
        rows = rows.map(lambda x: x.double())
        some = rows.take(rows._spread_out(_CANDIDATES, rows.count))
        costs = torch.linalg.vector_norm(chart.log(some.unsqueeze(1), some), dim=2).sum(1)
        centre = some.index_select(0, costs.argmin()[None])[0]
        centre = _nearer_the_mean(chart, centre, some)
        near = without_far_rows(rows, partial(chart.log, centre))
        for _ in range(_CENTRING_STEPS):
            mean, log_jacobian, variance = _moments(chart, centre, near)
            centre = chart.exp(centre, mean / _stiffness(log_jacobian, chart.size))
        variance, reach = (_moments(chart, centre, part)[2] for part in (near, rows))
        geometry = WrappedMeans(manifold, centre, reach)
        tangents = partial(chart.log, centre)
        if self.rank is not None and self.rank < chart.size - 1:
            precision = Precision(chart.size / 2, 1 / variance, 1 / reach, 1e10)
            axes = leading_axes(near.map(tangents), int(self.rank))
            return WrappedLowRankModel(precision, axes, geometry, blur=flat_blur(near, tangents))
        check_covariances(chart.size, rows.device, "use WrappedNormalFamily(manifold, rank=8)")
        squares = near.sum(lambda part, x: near.weights(part) @ tangents(x).square())
        # Factors are compared by the spread among near rows, or one of mere noise would swamp one
        # that holds clusters.
        gaps = chart.log(some.unsqueeze(1), some).square().flatten(0, 1).sort(0).values
        if (units := chart.units(gaps[len(gaps) // 4] + 1e-2 * squares / near.total)) is None:
            return WrappedFullModel(variance, reach, geometry, blur=flat_blur(near, tangents))
        blur = flat_blur(near, lambda x: tangents(x) / units)
        blur = None if blur is None else blur * units * units[:, None]
        return WrappedFullModel(variance, reach, geometry, blur=blur, units=units)


def _nearer_the_mean(chart: Chart, centre: Tensor, some: Tensor) -> Tensor:
    """Move a point towards the median of some rows, by the best of steps of many lengths.

    Near the rim of a hyperbolic space, every row is far from it, and safe steps are short.
    """
    lengths = 0.7 ** torch.arange(_STEP_LENGTHS, dtype=some.dtype, device=some.device)[:, None]
    for _ in range(_CENTRING_STEPS):
        step = chart.log(centre, some).mean(0)
        points = torch.cat([centre[None], chart.exp(centre[None], lengths * step)])
        costs = torch.linalg.vector_norm(chart.log(points.unsqueeze(1), some), dim=2).sum(1)
        centre = points.index_select(0, costs.nan_to_num(nan=math.inf).argmin()[None])[0]
    return centre


def _moments(chart: Chart, centre: Tensor, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
    """Return the mean tangent to the rows, its log Jacobian, and its square in one direction."""

    def sums(part: slice, x: Tensor) -> Tensor:
        v = chart.log(centre, x)
        extra = torch.stack([chart.log_jacobian(centre, v), v.square().mean(1)], 1)
        return rows.weights(part) @ torch.cat([v, extra], 1)

    means = rows.sum(sums, 4 * rows.shape.numel()) / rows.total
    return means[:-2], means[-2], means[-1].clamp_min(LEAST_SCALE)


def _stiffness(log_jacobian: Tensor, size: int) -> Tensor:
    """Return about the mean curvature of dist²/2, from the points' mean log Jacobian.

    Under negative curvature it is above 1, and a whole step to the mean tangent would overshoot.
    """
    return 1 + 2 * log_jacobian.clamp_min(0) / size


@storable("WrappedGeometry")
@dataclass(frozen=True)
class WrappedMeans(MeanSpace):
    """Means are points. Their prior is a round wrapped normal of this centre and variance."""

    manifold: Manifold
    centre: Tensor
    variance: Tensor

    @property
    def chart(self) -> Chart:
        return chart_of(self.manifold, self.centre.shape)

    def step(self, stats: TangentMoments, square: Tensor) -> Tensor:
        mean = mean_tangent(stats)
        size = mean.shape[1]
        offset = self.chart.log_jacobian(self.centre, mean).clamp_min(0)
        # The rest of the rows' Jacobian comes from their spread, and not from how far they lie.
        spread = (stats.log_jacobian / stats.weight.clamp_min(1e-300) - offset).clamp_min(1e-100)
        # Under negative curvature, far rows that are far apart too are seen in almost one
        # direction. A step must end where the geodesics to them part, at about −log(angle).
        parting = (offset / spread).log1p().clamp_min(1e-100) / 3
        return mean / _stiffness(spread, size).maximum(offset / size / parting)[:, None]

    def around_centre(self, extra: Tensor | float = 0.0) -> WrappedNormal:
        """Return the prior on means, with some ``extra`` variance."""
        scale = (self.variance + extra).sqrt()
        return WrappedNormal(self.manifold, self.centre, scale, validate_args=False)

    def sample_means(self, count: int, generator: Generator) -> Tensor:
        return self.around_centre().sample((count,), generator)

    def log_prior(self, loc: Tensor) -> Tensor:
        return self.around_centre().log_prob(loc)


class _OnChart(ClusterModel):
    """What the full and the low-rank model add to those of any geometry.

    A row is scored by its shortest tangent. Only :meth:`with_turns` adds the longer ones.
    """

    geometry: WrappedMeans
    slow_means = True  # That is so under negative curvature.

    @property
    def width(self) -> int:
        return 2 * self.geometry.centre.numel()

    def encode(self, rows: Rows) -> Rows:
        return rows.map(lambda x: x.double())

    def features(self, x: Tensor) -> Tensor:
        return self.geometry.chart.features(self.geometry.centre, x)

    def _every_tangent(self, x: Tensor, loc: Tensor) -> tuple[Tensor, Tensor]:
        """Return the tangents [K, n, size] from every mean to every row, and their Jacobians."""
        return self.geometry.chart.log_with_jacobian(loc.unsqueeze(1), x)

    def with_turns(self, x: Tensor, params: Batch, logits: Tensor, offset: Tensor) -> Tensor:
        chart = self.geometry.chart
        manifold = self.geometry.manifold
        if not chart.wraps:
            return logits
        loc, scale, factor = self.law_arguments(params)
        variances = scale.square()[:, None] + factor.square().sum(2)
        # Any longer tangent is longer than π, and in no coordinate shorter than the shortest.
        least = (chart.log(loc.unsqueeze(1), x).square() / variances[:, None]).amax(2).mT
        least = least.maximum(math.pi**2 / variances.sum(1))
        peak = WrappedNormal(manifold, loc, scale, factor, False).log_prob(loc) + offset
        doubtful = peak - least / 2 > logits.amax(1, keepdim=True) - _NEGLIGIBLE_TURNS
        own = any(isinstance(part, OwnChart) for part in getattr(chart, "factors", [chart]))
        pairs = (doubtful | own).nonzero()
        for _, some in Rows.of(pairs).chunks(BEAM * chart.size):
            row, k = some.unbind(1)
            law = WrappedNormal(manifold, loc[k], scale[k], factor[k], validate_args=False)
            logits[row, k] = law.log_prob(x[row]) + offset[k]
        return logits

    def module(self, params: Batch) -> nn.DistributionModule:
        manifold = fixed(self.geometry.manifold).to(self.geometry.centre.device)
        return nn.WrappedNormal(manifold, *self.law_arguments(params))


@storable("WrappedFullModel")
@dataclass(frozen=True)
class WrappedFullModel(_OnChart, FullTangentModel):
    is_plain_torch = True
    geometry: WrappedMeans

    def features(self, x: Tensor) -> Tensor:
        if self.units is None:
            return super().features(x)
        return self.geometry.chart.features_in(self.units, self.geometry.centre, x)

    def scores(self, x: Tensor, params: TangentParams) -> Tensor:
        v, jacobian = self._every_tangent(x, params.loc)
        square = (params.whitener.mT @ v.mT).square().sum(1)
        return (self.log_peak(params)[:, None] - jacobian - square / 2).mT.contiguous()

    def log_prior_predictive(self, x: Tensor) -> Tensor:
        return self.geometry.around_centre(self.scale).log_prob(x)


@storable("WrappedLowRankModel")
@dataclass(frozen=True)
class WrappedLowRankModel(_OnChart, LowRankModel):
    is_plain_torch = True
    geometry: WrappedMeans

    def scores(self, x: Tensor, params: LowRankParams) -> Tensor:
        v, jacobian = self._every_tangent(x, params.loc)
        relief = ((params.axes.mT @ v.mT).square() * self._relief(params)[:, :, None]).sum(1)
        square = params.precision[:, None] * v.square().sum(2) - relief
        return (self.log_peak(params)[:, None] - jacobian - square / 2).mT.contiguous()

    def log_prior_predictive(self, x: Tensor) -> Tensor:
        return self.geometry.around_centre(1 / self.precision.typical).log_prob(x)
