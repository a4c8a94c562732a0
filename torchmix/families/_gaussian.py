"""Gaussian clusters in flat space, under hierarchical priors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor
from torch.distributions import MultivariateNormal

from .. import nn
from .._core.arguments import check_choice
from .._core.draws import normal_like
from .._core.groups import Blocks, added, group_sum, paired_project, tally
from .._core.limits import check_covariances
from .._core.linalg import cholesky, eye_like, invert_lower, invert_spd, log_diagonal
from .._core.precision import as_dtype
from .._core.vectors import safe_sqrt
from .._storage.registry import storable
from ..data import Rows, Space, Vectors
from ..special import sample_wishart, wishart_log_normalizer, wishart_log_prob
from ._base import LOG_TWO_PI, ClusterModel, Posterior, Statistics
from ._em_steps import ModelMaximiser
from ._family import Family
from ._far_rows import without_far_values
from ._gaussian_priors import ROUNDING, GaussianParams, GaussianPrior, gaussian_from_natural

# Each row is blurred by this variance, in standardised units. Without it, a constant column or
# a cluster of duplicates would have no posterior.
_BLUR = 1e-9
# Beyond this, in standardised units, features grow with the logarithm.
_FEATURE_REACH = 1e3
# Up to so many numbers, dense products with every cluster cost less than sorting the rows.
_DENSE = 2**15


class GaussianStats(Statistics):
    sum: Tensor  # [K, D], of the rows
    scatter: Tensor  # [K, D, D], Σ x·xᵀ


@storable("GaussianFamily")
class GaussianFamily(Family):
    """Gaussian clusters with full covariances, for rows that aren't directions.

    Args:
        prior: ``"half_t"``, ``"conjugate"`` or ``"conditional"`` (Lee and Kim 2023).
    """

    def __init__(self, prior: str = "half_t") -> None:
        self.prior = prior

    def space(self) -> Space:
        check_choice("prior", self.prior, ("half_t", "conjugate", "conditional"))
        return Vectors()

    def maximiser(self) -> ModelMaximiser:
        return ModelMaximiser(self, _normal)

    def bind(self, rows: Rows) -> "GaussianModel":
        dim = rows.shape[0]
        advice = "reduce the dimension, or use 'vmf' or TangentGaussianFamily(rank=8)"
        check_covariances(dim, rows.device, advice)
        near = without_far_values(rows)
        shift, scale = standardisation(near)

        def spread(some: Rows) -> Tensor:
            def scatter(part: slice, x: Tensor) -> Tensor:
                x = (x - shift) / scale
                return (some.weights(part)[:, None] * x).mT @ x

            moments = some.sum(scatter) / some.total
            return moments + _blur(moments, 1.0)

        typical = spread(near)
        prior = GaussianPrior.weak(self.prior, typical, typical if near is rows else spread(rows))
        return GaussianModel(prior, shift, scale, has_far_rows=near is not rows)


def _normal(loc: Tensor, root: Tensor, validate_args: bool) -> MultivariateNormal:
    return MultivariateNormal(loc, scale_tril=root, validate_args=validate_args)


def _blur(scatter: Tensor, weight: Tensor | float) -> Tensor:
    """Return the variance that blurring adds to rows of this weight and this Σ x·xᵀ."""
    return scatter.mul(ROUNDING).add_(weight, alpha=_BLUR).mul_(eye_like(scatter))


def standardisation(rows: Rows) -> tuple[Tensor, Tensor]:
    """Return each column's mean and standard deviation, or 1 for that of a constant column."""
    shift = rows.sum(lambda part, x: rows.weights(part) @ x.double()) / rows.total
    scale = safe_sqrt(rows.sum(lambda part, x: rows.weights(part) @ (x - shift) ** 2) / rows.total)
    return shift, torch.where(scale > 1e-13 * shift.abs() + 1e-149, scale, shift.abs().clamp_min(1))


@storable("GaussianModel")
@dataclass(frozen=True)
class GaussianModel(ClusterModel[GaussianParams, GaussianStats]):
    """Works on standardised rows: (x − ``shift``) / ``scale``."""

    is_plain_torch = True
    compiles = True
    prior: GaussianPrior
    shift: Tensor
    scale: Tensor
    has_far_rows: bool = False

    @property
    def sufficient(self) -> bool:
        return True

    @property
    def width(self) -> int:
        return self.shift.shape[0]

    @property
    def n_parameters(self) -> int:
        return self.width * (self.width + 3) // 2

    def encode(self, rows: Rows) -> Rows:
        dtype = torch.float64 if self.has_far_rows else rows.like.dtype
        return rows.map(lambda x: as_dtype((x - self.shift) / self.scale, dtype))

    def features(self, x: Tensor) -> Tensor:
        return _FEATURE_REACH * (x / _FEATURE_REACH).asinh() if self.has_far_rows else x

    def from_covariance(self, loc: Tensor, covariance: Tensor) -> GaussianParams:
        """Return clusters with these means and covariances."""
        root = cholesky(covariance)
        return GaussianParams(loc=loc, whitener=invert_lower(root).mT, log_det=-log_diagonal(root))

    def start(self, x: Tensor) -> GaussianParams:
        usual = self.prior.scatter / self.prior.dof
        return self.from_covariance(x.double(), usual.expand(len(x), -1, -1))

    def log_unit(self) -> Tensor:
        """Return minus the peak log-density of a standard normal, in the user's units."""
        return self.scale.log().sum() + self.width / 2 * LOG_TWO_PI

    def _log_peak(self, params: GaussianParams) -> Tensor:
        return params.log_det - self.log_unit()

    def _affine(self, params: GaussianParams, dtype: torch.dtype) -> tuple[Tensor, ...]:
        """Return the map [D, D·K] and shift [D·K] that whiten a row for all, and the log peaks."""
        centres = (params.loc[:, None] @ params.whitener)[:, 0].mT.flatten()
        columns = params.whitener.permute(1, 2, 0).flatten(1)
        return tuple(v.to(dtype) for v in (columns, -centres, self._log_peak(params)))

    def scores(self, x: Tensor, params: GaussianParams) -> Tensor:
        columns, shift, peak = params._derived(self._affine, x.dtype)
        square = torch.addmm(shift, x, columns).pow_(2).view(-1, self.width, peak.shape[0]).sum(1)
        # A row so far out that this overflows must still get a label, and no NaN.
        square.nan_to_num_(nan=torch.finfo(x.dtype).max)
        return peak.sub(square, alpha=0.5)

    def paired(self, x: Tensor, params: GaussianParams, labels: Tensor) -> Tensor:
        whitened = paired_project(x - params.loc.to(x.dtype)[labels], params.whitener, labels)
        return self._log_peak(params)[labels] - whitened.square().sum(1) / 2

    def statistics(
        self, x: Tensor, labels: Tensor, weight: Tensor, params: GaussianParams
    ) -> GaussianStats:
        x = x.double()
        count = len(params)
        if max(count, self.width) * x.numel() <= _DENSE:
            shares = added((count, len(x)), 0, labels[None], weight[None].double())
            scatter = (shares @ _outer(x).flatten(1)).view(count, self.width, self.width)
            return GaussianStats(weight=shares.sum(1), sum=shares @ x, scatter=scatter)
        return GaussianStats(
            weight=tally(labels, weight, count),
            sum=group_sum(x, labels, weight, count),
            scatter=Blocks(labels, count, self.width).outer_sum(x, x, weight),
        )

    def dense_statistics(self, x: Tensor, shares: Tensor, params: GaussianParams) -> GaussianStats:
        x = x.double()
        shares = shares.double()
        scatter = (shares[:, None] * x.mT) @ x
        return GaussianStats(weight=shares.sum(1), sum=shares @ x, scatter=scatter)

    def scatter_about(self, stats: GaussianStats, loc: Tensor | None = None) -> Tensor:
        """Return Σ (x − loc)(x − loc)ᵀ, by default about the rows' mean."""
        weight = stats.weight[:, None, None]
        mean = _mean(stats)
        blurred = stats.scatter + _blur(stats.scatter, weight)
        centred = blurred.addcmul(weight, _outer(mean), value=-1)
        return centred if loc is None else centred.addcmul(weight, _outer(mean - loc))

    def log_likelihood(self, stats: GaussianStats, params: GaussianParams) -> Tensor:
        scatter = self.scatter_about(stats, params.loc)
        square = (scatter @ params.whitener * params.whitener).sum((1, 2))
        return stats.weight * self._log_peak(params) - square / 2

    def estimate(
        self, stats: GaussianStats, at: GaussianParams, prior: float = 1.0
    ) -> GaussianParams:
        scatter = self.scatter_about(stats) + prior * self.prior.scatter
        dof = stats.weight + prior * self.prior.dof
        return self.from_covariance(_mean(stats), scatter / dof[:, None, None])

    def posterior(self, stats: GaussianStats, at: GaussianParams) -> "_Posterior":
        return _Posterior(self, stats, at)

    def mean_posterior(self, stats: GaussianStats, whitener: Tensor) -> tuple[Tensor, Tensor]:
        """Return the precision of each mean given the cluster's own, and its natural parameter."""
        precision = whitener @ whitener.mT
        tie = self.prior.mean_precision(precision)
        pull = tie @ self.prior.centre + (precision @ stats.sum[:, :, None])[:, :, 0]
        return tie + stats.weight[:, None, None] * precision, pull

    def draw(
        self, stats: GaussianStats, dof: Tensor, root: Tensor, generator: Generator
    ) -> GaussianParams:
        """Draw precisions from a Wishart law, then means from their posterior."""
        whitener, log_det = sample_wishart(dof, root, generator)
        if self.prior.conjugate:
            weight = (stats.weight + self.prior.rho)[:, None]
            noise = normal_like(stats.sum, generator)[:, :, None]
            noise = torch.linalg.solve_triangular(whitener.mT, noise, upper=False)[:, :, 0]
            total = stats.sum.addcmul(self.prior.rho, self.prior.centre)
            loc = (total + noise * weight.sqrt()) / weight
        else:
            loc = gaussian_from_natural(*self.mean_posterior(stats, whitener), generator)
        return GaussianParams(loc=loc, whitener=whitener, log_det=log_det)

    def resample(
        self,
        stats: GaussianStats,
        params: GaussianParams,
        measure: Callable[[GaussianParams], GaussianStats],
        generator: Generator,
    ) -> tuple[GaussianStats, GaussianParams]:
        if self.prior.conjugate:
            drawn = self.posterior(stats, params).sample(generator)
        else:
            root = cholesky(self.prior.scatter + self.scatter_about(stats, params.loc))
            drawn = self.draw(stats, self.prior.dof + stats.weight, root, generator)
        return stats, drawn.where(drawn.loc.sum(1).isfinite(), params)

    def sample_prior(self, count: int, generator: Generator) -> GaussianParams:
        nothing = GaussianStats(
            weight=self.shift.new_zeros(count),
            sum=self.shift.new_zeros(count, self.width),
            scatter=self.shift.new_zeros(()).expand(count, self.width, self.width),
        )
        dof = self.prior.dof.expand(count)
        return self.draw(nothing, dof, cholesky(self.prior.scatter), generator)

    def update_prior(
        self, stats: GaussianStats, params: GaussianParams, generator: Generator
    ) -> Self:
        return replace(self, prior=self.prior.updated(params, stats.weight > 0, generator))

    def log_prior_predictive(self, x: Tensor) -> Tensor:
        # Student's t: exact under the conjugate priors, and matched in scale under the other.
        prior = self.prior
        size = self.width
        dof = prior.dof - size + 1
        between = prior.scatter / (dof * prior.rho) if prior.conjugate else invert_spd(prior.rho)
        law = self.from_covariance(prior.centre[None], (prior.scatter / dof + between)[None])
        square = ((x - prior.centre) @ law.whitener[0]).square().sum(1)
        constant = ((dof + size) / 2).lgamma() - (dof / 2).lgamma() - size / 2 * (dof / 2).log()
        return self._log_peak(law) + constant - (dof + size) / 2 * (square / dof).log1p()

    def law_arguments(self, params: GaussianParams) -> tuple[Tensor, ...]:
        # An estimate's whitener is upper triangular.
        root = self.scale[:, None] * invert_lower(params.whitener.mT)
        return params.loc * self.scale + self.shift, root

    def module(self, params: GaussianParams) -> nn.DistributionModule:
        root = torch.linalg.inv(params.whitener) * self.scale
        return nn.Gaussian(params.loc * self.scale + self.shift, root.mT @ root)


def _mean(stats: GaussianStats) -> Tensor:
    return stats.sum / stats.weight.clamp_min(1e-300)[:, None]


def _outer(v: Tensor) -> Tensor:
    return v[:, :, None] * v[:, None]


def _log_normal(loc: Tensor, precision: Tensor, pull: Tensor) -> Tensor:
    """Return the density of N(precision⁻¹·pull, precision⁻¹), but for a constant."""
    root = cholesky(precision)
    whitened_mean = torch.linalg.solve_triangular(root, pull[:, :, None], upper=False)
    whitened = root.mT @ loc[:, :, None] - whitened_mean
    return log_diagonal(root) - whitened.square().sum((1, 2)) / 2


class _Posterior(Posterior[GaussianParams, GaussianStats]):
    """Exact under the conjugate priors. Under the other, the precision ignores the mean's prior."""

    model: GaussianModel

    def __init__(self, model: GaussianModel, stats: GaussianStats, at: GaussianParams) -> None:
        super().__init__(model, stats, at)
        self.exact = model.prior.conjugate
        prior = model.prior
        weight = stats.weight
        scatter = prior.scatter + model.scatter_about(stats)
        if prior.conjugate:
            tie = prior.rho * weight / (prior.rho + weight)
            scatter = scatter + tie[:, None, None] * _outer(_mean(stats) - prior.centre)
        self.dof = prior.dof + (weight if prior.conjugate else (weight - 1).clamp_min(0))
        self.root = cholesky(scatter)

    def sample(self, generator: Generator) -> GaussianParams:
        return self.model.draw(self.stats, self.dof, self.root, generator)

    def weigh(
        self, present: GaussianParams, proposed: Tensor, generator: Generator
    ) -> tuple[Tensor, Callable[[], GaussianParams]] | None:
        return (self.log_evidence(), lambda: self.at) if self.exact else None

    def log_evidence(self) -> Tensor:
        prior = self.model.prior
        weight = self.stats.weight
        size = self.model.width
        if not prior.conjugate:
            return super().log_evidence()
        before = wishart_log_normalizer(prior.dof, cholesky(prior.scatter))
        occam = size / 2 * (weight / prior.rho).log1p()
        after = wishart_log_normalizer(self.dof, self.root)
        return after - before - occam - weight * self.model.log_unit()

    def log_ratio(self, params: GaussianParams) -> Tensor:
        prior = self.model.prior
        factor = (params.whitener, params.log_det)
        tie = prior.mean_precision(params.whitener @ params.whitener.mT)
        log_prior = wishart_log_prob(prior.dof, cholesky(prior.scatter), *factor)
        log_prior = log_prior + _log_normal(params.loc, tie, tie @ prior.centre)
        log_q = _log_normal(params.loc, *self.model.mean_posterior(self.stats, params.whitener))
        return log_prior - log_q - wishart_log_prob(self.dof, self.root, *factor)
