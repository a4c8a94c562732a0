"""Von Mises-Fisher clusters."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor

from .. import nn
from .._core.aliases import ArrayLike
from .._core.arguments import check_number
from .._core.groups import (
    BFLOAT16_ERROR,
    group_sum,
    paired_dot,
    rough_cosines,
    similarities,
    soft_sum,
    tally,
)
from .._core.vectors import direction, unit
from .._storage.registry import storable
from ..data import Batch, Directions, Rows, Space, array_source
from ..distributions import VonMisesFisher
from ..special import bessel_ratio, vmf_concentration, vmf_log_peak
from ._base import Family, IsotropicPriorModel, Posterior, Statistics, mean_row, resolution
from ._far_rows import without_far_rows
from ._precision import Precision, PrecisionPosterior


class VMFParams(Batch):
    loc: Tensor  # [K, D], of unit length
    concentration: Tensor  # [K], κ
    log_normalizer: Tensor  # [K], log C(κ)


class DirectionSums(Statistics):
    sum: Tensor  # [K, D], of the rows


@storable("VMFFamily")
class VMFFamily(Family):
    """Round clusters of directions.

    Args:
        concentration: the κ of every cluster, or None to infer one for each.
        prior_loc: [D], the mean of the vMF prior on means; by default the rows' mean direction.
        prior_concentration: the κ of that prior, which at 0 is uniform.
    """

    def __init__(
        self,
        concentration: float | None = None,
        prior_loc: ArrayLike | None = None,
        prior_concentration: float = 0.0,
    ) -> None:
        self.concentration = concentration
        self.prior_loc = prior_loc
        self.prior_concentration = prior_concentration

    def space(self) -> Space:
        check_number("concentration", self.concentration, zero=True, optional=True)
        check_number("prior_concentration", self.prior_concentration, zero=True)
        return Directions(takes_sparse=True)

    def bind(self, rows: Rows) -> "VMFModel":
        dim, floor = rows.shape[0], resolution(rows)
        mean, limit = mean_row(rows), dim / (2 * floor)
        lengths = torch.stack([mean, mean_row(without_far_rows(rows, diameter=2))]).norm(dim=1)
        # Below dim/2 the prior would stand for a row that is farther out than a uniform one.
        broadest, typical = vmf_concentration(dim, lengths, limit).clamp_min(dim / 2)
        if self.concentration is not None:
            broadest = typical = torch.full_like(typical, float(self.concentration))
        if self.prior_loc is not None:
            mean = array_source(self.prior_loc).read(slice(None), rows.device).double()
            if mean.shape != (dim,) or not 0 < mean.norm() < torch.inf:
                raise ValueError(
                    f"prior_loc must be a non-zero vector of length {dim}, got {self.prior_loc!r}"
                )
        precision = Precision(
            (dim - 1) / 2, typical, broadest, limit, self.concentration is not None
        )
        return VMFModel(precision, float(self.prior_concentration) * unit(mean), floor)


@storable("VMFModel")
@dataclass(frozen=True)
class VMFModel(IsotropicPriorModel[VMFParams, DirectionSums]):
    """``pull`` [D] is κ₀·μ₀ of the prior on means, and ``floor`` the least 1 − cosine."""

    precision: Precision
    pull: Tensor
    floor: float

    @property
    def sufficient(self) -> bool:
        return True

    @property
    def n_parameters(self) -> int:
        return len(self.pull) - self.precision.known

    def log_normalizer(self, concentration: Tensor) -> Tensor:
        """Return log C(κ)."""
        return vmf_log_peak(len(self.pull), concentration) - concentration

    def params(self, loc: Tensor, concentration: Tensor) -> VMFParams:
        """Return clusters with these means and concentrations."""
        return VMFParams(
            loc=loc, concentration=concentration, log_normalizer=self.log_normalizer(concentration)
        )

    def resolved_sum(self, stats: DirectionSums) -> Tensor:
        """Return the sums, no longer than rounding lets us believe."""
        length = torch.linalg.vector_norm(stats.sum, dim=1).clamp_min(1e-300)
        return stats.sum * (stats.weight * (1 - self.floor) / length).clamp(0, 1)[:, None]

    def start(self, x: Tensor) -> VMFParams:
        return self.params(direction(x.double()), self.precision.typical.expand(len(x)))

    def scores(self, x: Tensor, params: VMFParams) -> Tensor:
        natural = params.concentration[:, None] * params.loc
        return similarities(x, natural).add_(params.log_normalizer.to(x.dtype))

    def rough_scores(self, x: Tensor, params: VMFParams) -> tuple[Tensor, Tensor]:
        kappa = params.concentration.float()
        return rough_cosines(x, params.loc).mul_(kappa).add_(
            params.log_normalizer.float()
        ), BFLOAT16_ERROR * kappa

    def paired(self, x: Tensor, params: VMFParams, labels: Tensor) -> Tensor:
        cosine = paired_dot(x, params.loc, labels)
        return params.log_normalizer[labels] + params.concentration[labels] * cosine

    def statistics(
        self, x: Tensor, labels: Tensor, weight: Tensor, params: VMFParams
    ) -> DirectionSums:
        count = len(params)
        return DirectionSums(
            weight=tally(labels, weight, count), sum=group_sum(x, labels, weight, count)
        )

    def soft_statistics(self, x: Tensor, shares: Tensor, params: VMFParams) -> DirectionSums:
        return DirectionSums(weight=shares.sum(0, dtype=torch.float64), sum=soft_sum(x, shares))

    def log_likelihood(self, stats: DirectionSums, params: VMFParams) -> Tensor:
        alignment = (self.resolved_sum(stats) * params.loc).sum(1)
        return stats.weight * params.log_normalizer + params.concentration * alignment

    def estimate(self, stats: DirectionSums, at: VMFParams, prior: float = 1.0) -> VMFParams:
        dim, total = len(self.pull), self.resolved_sum(stats)
        kappa = self.precision.typical.expand(len(stats))
        if not self.precision.known:
            resultant = total.norm(dim=1) + prior * bessel_ratio(
                dim / 2 - 1, self.precision.typical
            )
            kappa = vmf_concentration(dim, resultant / (stats.weight + prior), self.precision.limit)
        return self.params(
            direction(prior * self.pull + kappa.clamp_min(1e-30)[:, None] * total), kappa
        )

    def posterior(self, stats: DirectionSums, at: VMFParams) -> "_Posterior":
        return _Posterior(self, stats)

    def draw_means(self, natural: Tensor, concentration: Tensor, generator: Generator) -> VMFParams:
        """Return clusters whose means are drawn from vMFs with these natural parameters."""
        law = VonMisesFisher(direction(natural), natural.norm(dim=1), validate_args=False)
        return self.params(law.sample(generator=generator), concentration)

    def sample_prior(self, count: int, generator: Generator) -> VMFParams:
        return self.draw_means(
            self.pull.expand(count, -1), self.precision.sample(count, generator), generator
        )

    def update_prior(self, stats: DirectionSums, params: VMFParams, generator: Generator) -> Self:
        return replace(self, precision=self.precision.updated(params.concentration, generator))

    def log_prior_predictive(self, x: Tensor) -> Tensor:
        if not self.pull.any():
            return super().log_prior_predictive(x)
        # Exact for a known κ; an unknown one is taken at its typical value.
        kappa, strength = self.precision.typical, self.pull.norm()
        square = (
            kappa**2 + strength**2 + 2 * kappa * similarities(x, self.pull[None])[:, 0].double()
        )
        constant = self.log_normalizer(kappa) + self.log_normalizer(strength)
        return constant - self.log_normalizer(square.clamp_min(0).sqrt())

    def module(self, params: VMFParams) -> nn.DistributionModule:
        return nn.VonMisesFisher(params.loc, params.concentration)


class _Posterior(Posterior[VMFParams, DirectionSums]):
    """κ from its marginal posterior, nearly, then the mean given κ, exactly."""

    model: VMFModel

    def __init__(self, model: VMFModel, stats: DirectionSums) -> None:
        self.model, self.total = model, model.resolved_sum(stats)
        self.weight = stats.weight[:, None]
        self.square = self.total.square().sum(1, keepdim=True)
        self.cross = (self.total @ model.pull)[:, None]
        self.strength = model.pull.norm().expand_as(self.weight)
        prior = model.precision
        spread = stats.weight - self.square[:, 0].sqrt()
        guess = (stats.weight + 1) / (1 / prior.typical + spread / prior.shape)
        self.kappa = PrecisionPosterior(prior, self._log_marginal, guess)

    def _log_normalizers(self, kappa: Tensor) -> tuple[Tensor, Tensor]:
        """Return log C(κ), and log C(κ₀) − log C(‖κ₀μ₀ + κΣx‖), from one Bessel evaluation."""
        square = self.strength**2 + kappa * (2 * self.cross + kappa * self.square)
        values = self.model.log_normalizer(
            torch.cat([kappa, square.clamp_min(0).sqrt(), self.strength], 1)
        )
        own, joint, prior = values.split([kappa.shape[1], kappa.shape[1], 1], 1)
        return own, prior - joint

    def _log_marginal(self, kappa: Tensor) -> Tensor:
        own, means = self._log_normalizers(kappa)
        return self.weight * own + means

    def sample(self, generator: Generator) -> VMFParams:
        kappa = self.kappa.sample(generator)
        return self.model.draw_means(
            self.model.pull + kappa[:, None] * self.total, kappa, generator
        )

    def log_ratio(self, params: VMFParams) -> Tensor:
        kappa = params.concentration
        means = self._log_normalizers(kappa[:, None])[1][:, 0]
        return self.kappa.log_ratio(kappa) + means - kappa * (self.total * params.loc).sum(1)

    def log_evidence(self) -> Tensor:
        return self.kappa.log_evidence()
