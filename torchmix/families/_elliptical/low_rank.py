"""Tangent Gaussian clusters whose covariance is isotropic plus low rank, on any manifold.

The axes and their variances are estimated, not sampled, and pay an Occam factor in splits and
merges. So with this model the sampler is an approximation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

from torch import Generator, Tensor

from ..._core.groups import Blocks, paired_project, tally
from ..._core.vectors import safe_sqrt
from ...data import Batch
from ...special import log_kummer_laplace
from .._base import LOG_TWO_PI, ClusterModel, Posterior
from .._maximiser import RIDGE
from .._precision import Precision, PrecisionPosterior
from .._sketch import resketch, sketched_eigenpairs
from .means import MeanSpace, TangentMoments, first_moments, mean_tangent, supported_noise


class LowRankParams(Batch):
    loc: Tensor  # [K, D]
    axes: Tensor  # [K, D, r], orthonormal and tangent at loc
    variances: Tensor  # [K, r], along the axes
    precision: Tensor  # [K], in every other direction


class LowRankStats(TangentMoments):
    sketch: Tensor  # [K, D, r], Σ v·vᵀ·axes of the tangents
    square: Tensor  # [K], the sum of their squared lengths


def _believed(seen: Tensor, aspect: Tensor) -> Tensor:
    """Return the variance that new rows have along sample axes, in units of the noise.

    With ``aspect`` dimensions for each row, an axis partly follows noise, and one that is ``seen``
    to spread less than noise can wholly does (Donoho, Gavish and Johnstone 2018).
    """
    over = (seen - 1 - aspect).maximum(2 * aspect.sqrt())
    spike = (over + safe_sqrt(over.square() - 4 * aspect)) / 2
    return 1 + (spike.square() - aspect).clamp_min(0) / (spike + aspect).clamp_min(1e-300)


@dataclass(frozen=True)
class LowRankModel(ClusterModel[LowRankParams, LowRankStats]):
    """``axes`` [D, r] are the leading ones of all rows, from which a new cluster starts.

    ``blur`` [D, D] is a covariance that every row adds, in directions where none of them vary.
    """

    precision: Precision
    axes: Tensor
    blur: Tensor | None = field(default=None, kw_only=True)

    if TYPE_CHECKING:  # A subclass has it as a field, or works it out.

        @property
        def geometry(self) -> MeanSpace: ...

    @property
    def n_parameters(self) -> int:
        size = self.geometry.size
        rank = self.axes.shape[1]
        return size + 1 + size * rank - rank * (rank - 1) // 2

    def _round(self, loc: Tensor, precision: Tensor) -> LowRankParams:
        variances = (1 / precision)[:, None].expand(-1, self.axes.shape[1])
        axes = self.geometry.axes_at(loc, self.axes)
        return LowRankParams(loc=loc, axes=axes, variances=variances, precision=precision)

    def start(self, x: Tensor) -> LowRankParams:
        return self._round(self.geometry.locate(x), self.precision.typical.expand(len(x)))

    def log_peak(self, params: LowRankParams) -> Tensor:
        """Return each cluster's log-density at its mean."""
        stretch = (params.variances * params.precision[:, None]).log().sum(1)
        return (self.geometry.size * (params.precision.log() - LOG_TWO_PI) - stretch) / 2

    def _relief(self, params: LowRankParams) -> Tensor:
        """Return how far the precision along each axis falls short of the isotropic one."""
        return (params.precision[:, None] - 1 / params.variances).clamp_min(0)

    def paired(self, x: Tensor, params: LowRankParams, labels: Tensor) -> Tensor:
        v, jacobian = self.geometry.tangents(x, params.loc, labels)
        along = paired_project(v, params.axes, labels)
        relief = (along.square() * self._relief(params)[labels]).sum(1)
        square = params.precision[labels] * v.square().sum(1) - relief
        return self.log_peak(params)[labels] - jacobian - square / 2

    def statistics(
        self, x: Tensor, labels: Tensor, weight: Tensor, params: LowRankParams
    ) -> LowRankStats:
        v, jacobian = self.geometry.tangents(x, params.loc, labels)
        blocks = Blocks(labels, len(params), self.axes.shape[1])
        moments = first_moments(v, jacobian, labels, weight, len(params))
        sketch = blocks.outer_sum(v, blocks.project(v, params.axes), weight)
        square = tally(labels, weight * v.square().sum(1), len(params))
        if self.blur is not None:
            sketch = sketch + moments.weight[:, None, None] * (self.blur @ params.axes)
            square = square + moments.weight * self.blur.diagonal().sum()
        return LowRankStats(**vars(moments), sketch=sketch, square=square)

    def spectrum(self, stats: LowRankStats, at: LowRankParams) -> tuple[Tensor, Tensor, Tensor]:
        """Return the centred scatter's leading eigenvalues, their axes, and the sum of the rest."""
        mean = mean_tangent(stats)
        sketch = stats.sketch - stats.sum[:, :, None] * (mean[:, None] @ at.axes)
        sketch = self.geometry.chart.tangent_part(at.loc, sketch)
        values, axes = sketched_eigenpairs(sketch, at.axes, stats.square)
        rest = stats.square - (stats.sum * mean).sum(1) - values.sum(1)
        return values, axes, rest.clamp_min(0)

    def rebase(self, stats: LowRankStats, at: LowRankParams, to: LowRankParams) -> LowRankStats:
        geometry = self.geometry
        values, axes, rest = self.spectrum(stats, at)
        square = values.sum(1) + rest
        others = geometry.size - axes.shape[2]
        moved, offset = geometry.moved(stats, square, at.loc, to.loc)
        sketch = resketch(
            values, geometry.chart.carry(at.loc, to.loc, axes), rest / others, to.axes
        )
        sketch = sketch + moved.sum[:, :, None] * (offset[:, None] @ to.axes)
        square = square + (moved.sum * offset).sum(1)
        return LowRankStats(**vars(moved), sketch=sketch, square=square)

    def log_likelihood(self, stats: LowRankStats, params: LowRankParams) -> Tensor:
        relief = ((stats.sketch * params.axes).sum(1) * self._relief(params)).sum(1)
        square = params.precision * stats.square - relief
        return stats.weight * self.log_peak(params) - stats.log_jacobian - square / 2

    def estimate(self, stats: LowRankStats, at: LowRankParams, prior: float = 1.0) -> LowRankParams:
        geometry = self.geometry
        rank = self.axes.shape[1]
        values, axes, rest = self.spectrum(stats, at)
        typical = prior / self.precision.typical
        doubt = min(prior, 1)
        others = geometry.size - rank
        # The mean and the axes use up rows, which would else make a small cluster look tight.
        free, spare = ((stats.weight - doubt * k).clamp_min(0) + prior for k in (1, rank + 1))
        least = 1 / self.precision.limit
        bulk = ((rest / others + typical) / spare).clamp_min(least)[:, None]
        seen = (values + typical) / free[:, None]
        variances = bulk * _believed(seen / bulk, doubt * geometry.size / free[:, None])
        unexplained = (rest / others + typical) / free + (seen - variances).sum(1) / others
        # EM's pull is a hundredth of a row, whatever a row weighs.
        rows = stats.weight / min(prior / RIDGE, 1)
        weight = stats.weight + prior
        vouched = supported_noise(values / weight[:, None], rest / weight, rows, geometry.size)
        noise = unexplained.maximum(vouched).clamp_min(least)
        variances = variances.maximum(noise[:, None])
        loc = geometry.reached(at.loc, geometry.step(stats, values.sum(1) + rest))
        return LowRankParams(
            loc=loc,
            axes=geometry.chart.carry(at.loc, loc, axes),
            variances=variances,
            precision=1 / noise,
        )

    def posterior(self, stats: LowRankStats, at: LowRankParams) -> "_Posterior":
        return _Posterior(self, stats, at)

    def resample(
        self,
        stats: LowRankStats,
        params: LowRankParams,
        measure: Callable[[LowRankParams], LowRankStats],
        generator: Generator,
    ) -> tuple[LowRankStats, LowRankParams]:
        params = self.estimate(stats, params)
        return measure(params), params

    def sample_prior(self, count: int, generator: Generator) -> LowRankParams:
        loc = self.geometry.sample_means(count, generator)
        return self._round(loc, self.precision.sample(count, generator))

    def update_prior(
        self, stats: LowRankStats, params: LowRankParams, generator: Generator
    ) -> Self:
        precision = self.precision.updated(params.precision, stats.weight, generator)
        return replace(self, precision=precision)

    def law_arguments(self, params: LowRankParams) -> tuple[Tensor, ...]:
        return self.geometry.law_arguments(params.loc, *self.scale_and_factor(params))

    def scale_and_factor(self, params: LowRankParams) -> tuple[Tensor, Tensor]:
        """Return the covariances as a distribution takes them."""
        excess = params.variances - 1 / params.precision[:, None]
        return params.precision.rsqrt(), params.axes * safe_sqrt(excess)[:, None]


class _Posterior(Posterior[LowRankParams, LowRankStats]):
    """A point estimate, whose ratio is the Occam factor of Laplace's approximation."""

    model: LowRankModel

    def __init__(self, model: LowRankModel, stats: LowRankStats, at: LowRankParams) -> None:
        super().__init__(model, stats, at)
        self.best = model.estimate(stats, at)

    def sample(self, generator: Generator) -> LowRankParams:
        return self.best

    def log_ratio(self, params: LowRankParams) -> Tensor:
        model = self.model
        stats = self.stats
        evidence = self.log_evidence()
        return evidence - model.log_likelihood(model.rebase(stats, self.at, params), params)

    def log_evidence(self) -> Tensor:
        size = self.model.geometry.size
        half = (size - self.model.axes.shape[1]) / 2
        values, _, rest = self.model.spectrum(self.stats, self.at)
        weight = self.stats.weight.clamp_min(1)[:, None]
        gaps = (values - rest[:, None] / (2 * half)).clamp_min(0)[:, None]
        total = (values.sum(1) + rest)[:, None]

        def log_marginal(precision: Tensor) -> Tensor:
            log_peaks = (weight - 1) * size / 2 * (precision.log() - LOG_TWO_PI)
            round_part = log_peaks - precision * total / 2
            # Each axis may stretch by a ratio, at the price of saying where it points.
            ratio = (precision[..., None] * values[:, None] / weight[..., None]).clamp_min(1)
            tilt = precision[..., None] * (1 - 1 / ratio) / 2
            gain = tilt * values[:, None] - (weight[..., None] - 1) / 2 * ratio.log()
            gain = gain + log_kummer_laplace(half, half + 0.5, -tilt * gaps)
            gain = gain - weight[..., None].log() / 2
            return round_part + gain.clamp_min(0).sum(-1)

        posterior = PrecisionPosterior(self.model.precision, log_marginal, self.best.precision)
        evidence = posterior.log_evidence()
        occam = self.model.geometry.log_prior(self.best.loc) - size / 2 * weight[:, 0].log()
        return evidence - self.stats.log_jacobian + occam
