"""Von Mises-Fisher clusters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Generator, Tensor

from .. import nn
from .._core.aliases import ArrayLike
from .._core.arguments import check_number
from .._core.draws import uniform_directions, uniform_like
from .._core.groups import (
    BFLOAT16_ERROR,
    group_sum,
    paired_dot,
    rough_cosines,
    similarities,
    soft_sum,
    tally,
)
from .._core.labelling import draw_from_logits
from .._core.vectors import direction, unit
from .._storage.registry import storable
from ..data import Batch, Directions, Rows, Space, array_source
from ..distributions import VonMisesFisher
from ..special import bessel_ratio, log_sphere_area, vmf_concentration, vmf_log_normalizer
from ._base import IsotropicPriorModel, Posterior, Statistics
from ._em_steps import VMFMaximiser
from ._family import Family, mean_row, resolution
from ._far_rows import without_far_rows
from ._precision import Precision, PrecisionPosterior


class VMFParams(Batch):
    loc: Tensor  # [K, D], of unit length
    concentration: Tensor  # [K], κ
    log_normalizer: Tensor  # [K], log C(κ)


def _affine(params: VMFParams, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    return (params.concentration[:, None] * params.loc).to(dtype), params.log_normalizer.to(dtype)


def _draw_means(natural: Tensor, generator: Generator | None) -> Tensor:
    """Return a draw from the vMF of each natural parameter [K, D]."""
    law = VonMisesFisher(direction(natural), natural.norm(dim=-1), validate_args=False)
    return law.sample(generator=generator)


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

    def maximiser(self) -> VMFMaximiser:
        return VMFMaximiser(None if self.concentration is None else float(self.concentration))

    def bind(self, rows: Rows) -> "VMFModel":
        dim = rows.shape[0]
        floor = resolution(rows)
        mean = mean_row(rows)
        limit = dim / (2 * floor)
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
        strength = float(self.prior_concentration)
        return VMFModel(precision, strength * unit(mean), floor, uniform=strength == 0)


@storable("VMFModel")
@dataclass(frozen=True)
class VMFModel(IsotropicPriorModel[VMFParams, DirectionSums]):
    """``pull`` [D] is κ₀·μ₀ of the prior on means, and ``floor`` the least 1 − cosine.

    ``uniform`` promises that ``pull`` is 0, which saves work.
    """

    is_plain_torch = True
    compiles = True
    precision: Precision
    pull: Tensor
    floor: float
    uniform: bool = False

    @property
    def sufficient(self) -> bool:
        return True

    @property
    def n_parameters(self) -> int:
        return len(self.pull) - self.precision.known

    def log_normalizer(self, concentration: Tensor) -> Tensor:
        """Return log C(κ)."""
        if len(self.pull) == 3:  # The closed form takes a fifth of the general one's operations.
            kappa = concentration.clamp_min(1e-300)
            return (kappa / (-2 * kappa).expm1() / (-2 * math.pi)).log() - kappa
        return vmf_log_normalizer(len(self.pull), concentration)

    def params(self, loc: Tensor, concentration: Tensor) -> VMFParams:
        """Return clusters with these means and concentrations."""
        return VMFParams(
            loc=loc, concentration=concentration, log_normalizer=self.log_normalizer(concentration)
        )

    def resolved(self, stats: DirectionSums) -> tuple[Tensor, Tensor]:
        """Return the sums' lengths, no more than rounding lets us believe, and the factors that
        shorten them so."""
        length = torch.linalg.vector_norm(stats.sum, dim=1).clamp_min(1e-300)
        believed = length.minimum(stats.weight * (1 - self.floor)).clamp_min(0)
        return believed, believed / length

    def start(self, x: Tensor) -> VMFParams:
        return self.params(direction(x.double()), self.precision.typical.expand(len(x)))

    def linear_form(self, params: VMFParams) -> tuple[Tensor, Tensor]:
        return params.concentration[:, None] * params.loc, params.log_normalizer

    def scores(self, x: Tensor, params: VMFParams) -> Tensor:
        return similarities(x, *params._derived(_affine, x.dtype))

    def rough_scores(self, x: Tensor, params: VMFParams) -> tuple[Tensor, Tensor]:
        kappa = params.concentration.float()
        scores = rough_cosines(x, params.loc).mul_(kappa).add_(params.log_normalizer.float())
        return scores, BFLOAT16_ERROR * kappa

    def drift(self, params: VMFParams, earlier: VMFParams) -> Tensor:
        now, then = (p.concentration[:, None] * p.loc for p in (params, earlier))
        level = params.log_normalizer[:, None] - earlier.log_normalizer
        # The last term allows for the rounding of the scores themselves.
        return torch.cdist(now, then) + level.abs() + 4 * self.floor * params.concentration[:, None]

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
        alignment = self.resolved(stats)[1] * (stats.sum * params.loc).sum(1)
        return stats.weight * params.log_normalizer + params.concentration * alignment

    def estimate(self, stats: DirectionSums, at: VMFParams, prior: float = 1.0) -> VMFParams:
        dim = len(self.pull)
        length, factor = self.resolved(stats)
        kappa = self.precision.typical.expand(len(stats))
        if not self.precision.known:
            resultant = length + prior * bessel_ratio(dim / 2 - 1, self.precision.typical)
            length = resultant / (stats.weight + prior)
            kappa = vmf_concentration(dim, length, self.precision.limit, digits=6)
        natural = (prior * self.pull).addcmul((factor * kappa.clamp_min(1e-30))[:, None], stats.sum)
        return self.params(direction(natural), kappa)

    def rough_estimate(self, stats: DirectionSums, at: VMFParams) -> VMFParams:
        if self.precision.known or not self.uniform:
            return self.estimate(stats, at)
        return self.params(direction(stats.sum), self.guess(stats.weight, self.resolved(stats)[0]))

    def guess(self, weight: Tensor, length: Tensor) -> Tensor:
        """Return about the likeliest κ for sums of this length, with one more typical row."""
        prior = self.precision
        rows = weight + 1
        tight = rows / (prior.typical.reciprocal().add(weight - length, alpha=1 / prior.shape))
        # This makes it nearly the guess of Banerjee et al. (2005), which suits any spread.
        return tight * 2 / (1 + rows / (length + 1))

    def posterior(self, stats: DirectionSums, at: VMFParams) -> "_Posterior":
        return _Posterior(self, stats)

    def resample(
        self,
        stats: DirectionSums,
        params: VMFParams,
        measure: Callable[[VMFParams], DirectionSums],
        generator: Generator,
    ) -> tuple[DirectionSums, VMFParams]:
        posterior = self.posterior(stats, params)
        # A row tells less about κ the shorter its cluster's mean is.
        telling = posterior.length[:, 0].square() / stats.weight.clamp_min(1e-300)
        information = self.precision.shape * (1 + telling)
        grid, logits = self.precision.grid_through(params.concentration, information, generator)
        normalizers, means = posterior.log_normalizers(grid)
        logits = (logits + means).addcmul(posterior.weight, normalizers)
        chosen = draw_from_logits(logits, uniform_like(telling, generator))[:, None]
        kappa = grid.gather(1, chosen)[:, 0]
        return stats, VMFParams(
            loc=posterior.means_given(kappa, generator),
            concentration=kappa,
            log_normalizer=normalizers.gather(1, chosen)[:, 0],
        )

    def sample_prior(self, count: int, generator: Generator) -> VMFParams:
        concentration = self.precision.sample(count, generator)
        draw = uniform_directions if self.uniform else _draw_means
        return self.params(draw(self.pull.expand(count, -1), generator), concentration)

    def update_prior(self, stats: DirectionSums, params: VMFParams, generator: Generator) -> Self:
        precision = self.precision.updated(params.concentration, stats.weight, generator)
        return replace(self, precision=precision)

    def log_prior_predictive(self, x: Tensor) -> Tensor:
        if not self.pull.any():
            return super().log_prior_predictive(x)
        # Exact for a known κ; an unknown one is taken at its typical value.
        kappa = self.precision.typical
        strength = self.pull.norm()
        along = similarities(x, self.pull[None])[:, 0].double()
        square = kappa**2 + strength**2 + 2 * kappa * along
        constant = self.log_normalizer(kappa) + self.log_normalizer(strength)
        return constant - self.log_normalizer(square.clamp_min(0).sqrt())

    def module(self, params: VMFParams) -> nn.DistributionModule:
        return nn.VonMisesFisher(params.loc, params.concentration)


class _Posterior(Posterior[VMFParams, DirectionSums]):
    """κ from its marginal posterior, nearly, then the mean given κ, exactly."""

    model: VMFModel

    def __init__(self, model: VMFModel, stats: DirectionSums) -> None:
        length, self.factor = model.resolved(stats)
        self.model = model
        self.stats = stats
        self.weight = stats.weight[:, None]
        self.length = length[:, None]
        if not model.uniform:
            self.cross = (self.factor * (stats.sum @ model.pull))[:, None]
            self.strength = model.pull.norm()

    @cached_property
    def kappa(self) -> PrecisionPosterior:
        model = self.model
        guess = model.guess(self.stats.weight, self.length[:, 0])
        return PrecisionPosterior(model.precision, self._log_marginal, guess, model.uniform)

    def log_normalizers(self, kappa: Tensor) -> tuple[Tensor, Tensor]:
        """Return log C(κ), and log C(κ₀) − log C(‖κ₀μ₀ + κΣx‖), from one Bessel evaluation."""
        joint = kappa * self.length
        if self.model.uniform:
            own, joint = self.model.log_normalizer(torch.stack([kappa, joint]))
            return own, -log_sphere_area(len(self.model.pull)) - joint
        square = self.strength**2 + 2 * kappa * self.cross + joint**2
        points = [kappa, square.clamp_min(0).sqrt(), self.strength.expand_as(self.weight)]
        values = self.model.log_normalizer(torch.cat(points, 1))
        own, joint, prior = values.split([kappa.shape[1], kappa.shape[1], 1], 1)
        return own, prior - joint

    def _log_marginal(self, kappa: Tensor) -> Tensor:
        own, means = self.log_normalizers(kappa)
        return means.addcmul(self.weight, own)

    def sample(self, generator: Generator) -> VMFParams:
        kappa = self.kappa.sample(generator)
        return self.model.params(self.means_given(kappa, generator), kappa)

    def means_given(self, kappa: Tensor, generator: Generator) -> Tensor:
        """Return means from their exact posterior, given these concentrations."""
        natural = self.model.pull.addcmul((kappa * self.factor)[:, None], self.stats.sum)
        return _draw_means(natural, generator)

    def weigh(
        self, present: VMFParams, proposed: Tensor, generator: Generator
    ) -> tuple[Tensor, Callable[[], VMFParams]]:
        kappa = self.kappa.sample(generator).where(proposed, present.concentration)
        weight = self._log_marginal(kappa[:, None])[:, 0] + self.kappa.log_ratio(kappa)
        return weight, lambda: present.replace(concentration=kappa)

    def log_ratio(self, params: VMFParams) -> Tensor:
        kappa = params.concentration
        means = self.log_normalizers(kappa[:, None])[1][:, 0]
        alignment = self.factor * (self.stats.sum * params.loc).sum(1)
        return self.kappa.log_ratio(kappa) + means - kappa * alignment

    def log_evidence(self) -> Tensor:
        return self.kappa.log_evidence()
