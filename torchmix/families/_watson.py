"""Generalized Watson clusters: rows near an axis or a subspace."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor

from .. import nn
from .._core.arguments import check_integer
from .._core.draws import normal_like
from .._core.groups import Blocks, paired_project, project_all, tally, widen
from .._core.linalg import eigh, orthonormalize
from .._storage.registry import storable
from ..data import Batch, Directions, Rows, Space
from ..distributions import GeneralizedWatson
from ..special import (
    log_gamma,
    log_kummer_laplace,
    log_sphere_area,
    tilted_beta_moments,
    tilted_beta_peak,
    watson_concentration,
    watson_log_peak,
)
from ._base import IsotropicPriorModel, Posterior, Statistics
from ._em_steps import ModelMaximiser
from ._family import Family, resolution
from ._far_rows import without_far_rows
from ._maximiser import RIDGE
from ._precision import Precision, PrecisionPosterior
from ._sketch import complete, leading_axes, resketch, sketched_eigenpairs, some_columns

# Up to this dimension the whole scatter matrix is kept; above it, its product with the basis.
_WHOLE_SCATTER = 32
_FEATURE_AXES = 16


class WatsonParams(Batch):
    basis: Tensor  # [K, D, rank], orthonormal
    concentration: Tensor  # [K], κ
    log_peak: Tensor  # [K], the log-density on the subspace


class WatsonStats(Statistics):
    scatter: Tensor  # Σ x·xᵀ, [K, D, D]; in high dimension its product with the basis, [K, D, rank]


@storable("WatsonFamily")
class WatsonFamily(Family):
    """Clusters of directions around a subspace.

    Args:
        rank: the dimension of the subspace; at 1 it is an axis ±μ.
    """

    def __init__(self, rank: int = 1) -> None:
        self.rank = rank

    def space(self) -> Space:
        check_integer("rank", self.rank)
        return Directions()

    def maximiser(self) -> ModelMaximiser:
        return ModelMaximiser(self, GeneralizedWatson)

    def bind(self, rows: Rows) -> "WatsonModel":
        dim = rows.shape[0]
        rank = int(self.rank)
        if rank >= dim:
            raise ValueError(f"rank must be below the dimension, {dim}, got {rank}")
        floor = 2 * resolution(rows)
        limit = (dim - rank) / floor

        def spread(some: Rows) -> tuple[Tensor, Tensor]:
            axes = leading_axes(some, min(dim, max(rank, _FEATURE_AXES)))

            def projected(part: slice, x: Tensor) -> Tensor:
                return some.weights(part) @ (x @ axes[:, :rank].to(x.dtype)).double().square()

            inside = some.sum(projected)
            residual = 1 - inside.sum() / some.total
            return axes, watson_concentration(dim, rank, residual, limit).clamp_min(dim)

        axes, broadest = spread(rows)
        basis = axes[:, :rank].to(rows.like.dtype)
        typical = broadest
        near = without_far_rows(rows, lambda x: x - x @ basis @ basis.mT, diameter=2)
        if near is not rows:
            axes, typical = spread(near)
        return WatsonModel(rank, Precision((dim - rank) / 2, typical, broadest, limit), axes, floor)


@storable("WatsonModel")
@dataclass(frozen=True)
class WatsonModel(IsotropicPriorModel[WatsonParams, WatsonStats]):
    """``axes`` [D, r] are the leading ones of all rows."""

    is_plain_torch = True
    rank: int
    precision: Precision
    axes: Tensor
    floor: float

    @property
    def dim(self) -> int:
        return len(self.axes)

    @property
    def sufficient(self) -> bool:
        return self.dim <= _WHOLE_SCATTER

    @property
    def width(self) -> int:
        return self.rank

    @property
    def n_parameters(self) -> int:
        return self.rank * (self.dim - self.rank) + 1

    def params(self, basis: Tensor, concentration: Tensor) -> WatsonParams:
        """Return clusters with these bases and concentrations."""
        log_peak = watson_log_peak(self.dim, self.rank, concentration)
        return WatsonParams(basis=basis, concentration=concentration, log_peak=log_peak)

    def features(self, x: Tensor) -> Tensor:
        # Products of coordinates are the same for x and −x.
        y = x @ self.axes[:, :_FEATURE_AXES].to(x.dtype)
        return (y[:, :, None] * y[:, None]).flatten(1)

    def start(self, x: Tensor) -> WatsonParams:
        basis = complete(x, self.axes[:, : self.rank - 1])
        return self.params(basis, self.precision.typical.expand(len(x)))

    def start_among(self, x: Tensor, rows: Tensor, weight: Tensor) -> WatsonParams:
        rows = rows.double()
        columns = some_columns(self.axes[:, : self.rank - 1])
        near = (x.double() @ rows.mT).pow(4) * weight
        axes = rows.mT @ (near[:, :, None] * (rows @ columns)) + RIDGE * columns
        return self.params(complete(x, axes), self.precision.typical.expand(len(x)))

    def scores(self, x: Tensor, params: WatsonParams) -> Tensor:
        half = params.concentration / 2
        inside = project_all(x, params.basis * half.sqrt()[:, None, None]).pow_(2).sum(1)
        return inside.add_((params.log_peak - half).to(x.dtype))

    def paired(self, x: Tensor, params: WatsonParams, labels: Tensor) -> Tensor:
        inside = paired_project(x, params.basis, labels).square().sum(1)
        return params.log_peak[labels] - params.concentration[labels] / 2 * (1 - inside)

    def statistics(
        self, x: Tensor, labels: Tensor, weight: Tensor, params: WatsonParams
    ) -> WatsonStats:
        x = widen(x)
        blocks = Blocks(labels, len(params), self.rank)
        other = x if self.sufficient else blocks.project(x, params.basis)
        scatter = blocks.outer_sum(x, other, weight)
        return WatsonStats(weight=tally(labels, weight, len(params)), scatter=scatter)

    def dense_statistics(self, x: Tensor, shares: Tensor, params: WatsonParams) -> WatsonStats:
        x = widen(x)
        other = x if self.sufficient else project_all(x, params.basis).permute(2, 0, 1)
        scatter = torch.einsum("nd,knr->kdr", x, shares[:, :, None] * other).double()
        return WatsonStats(weight=shares.sum(1).double(), scatter=scatter)

    def outside(self, weight: Tensor, inside: Tensor) -> Tensor:
        """Return the sum of squared distances to a subspace, no less than rounding allows."""
        return torch.maximum(weight - inside, self.floor * weight)

    def spectrum(self, stats: WatsonStats, at: WatsonParams) -> tuple[Tensor, Tensor, Tensor]:
        """Return the scatter's leading eigenvalues, their axes, and the sum of the others."""
        if self.sufficient:
            values, axes = (part[..., -self.rank :] for part in eigh(stats.scatter))
        else:
            values, axes = sketched_eigenpairs(stats.scatter, at.basis, stats.weight)
        return values, axes, self.outside(stats.weight, values.sum(1))

    def rebase(self, stats: WatsonStats, at: WatsonParams, to: WatsonParams) -> WatsonStats:
        if self.sufficient:
            return stats
        values, axes, outside = self.spectrum(stats, at)
        return WatsonStats(
            weight=stats.weight,
            scatter=resketch(values, axes, outside / (self.dim - self.rank), to.basis),
        )

    def log_likelihood(self, stats: WatsonStats, params: WatsonParams) -> Tensor:
        sketch = stats.scatter @ params.basis if self.sufficient else stats.scatter
        outside = self.outside(stats.weight, (sketch * params.basis).sum((1, 2)))
        return stats.weight * params.log_peak - params.concentration / 2 * outside

    def estimate(self, stats: WatsonStats, at: WatsonParams, prior: float = 1.0) -> WatsonParams:
        return self._fitted(stats, at, prior, 12)

    def rough_estimate(self, stats: WatsonStats, at: WatsonParams) -> WatsonParams:
        return self._fitted(stats, at, 1.0, 2)

    def _fitted(
        self, stats: WatsonStats, at: WatsonParams, prior: float, steps: int
    ) -> WatsonParams:
        _, axes, outside = self.spectrum(stats, at)
        tilt = self.precision.typical / 2
        typical = tilted_beta_moments(self.precision.shape, self.rank / 2, tilt)[0]
        residual = (outside + prior * typical) / (stats.weight + prior)
        kappa = watson_concentration(self.dim, self.rank, residual, self.precision.limit, steps)
        return self.params(axes, kappa.clamp_min(1e-6))

    def posterior(self, stats: WatsonStats, at: WatsonParams) -> "_Posterior":
        return _Posterior(self, stats, at)

    def sample_prior(self, count: int, generator: Generator) -> WatsonParams:
        noise = normal_like(self.axes[:, : self.rank].expand(count, -1, -1), generator)
        return self.params(orthonormalize(noise), self.precision.sample(count, generator))

    def update_prior(self, stats: WatsonStats, params: WatsonParams, generator: Generator) -> Self:
        precision = self.precision.updated(params.concentration, stats.weight, generator)
        return replace(self, precision=precision)

    def law_arguments(self, params: WatsonParams) -> tuple[Tensor, ...]:
        return params.basis, params.concentration

    def module(self, params: WatsonParams) -> nn.DistributionModule:
        return nn.GeneralizedWatson(params.basis, params.concentration)


class _Posterior(Posterior[WatsonParams, WatsonStats]):
    """Proposes span(A + C), where A holds the scatter's leading axes and C is orthogonal to A.

    Each column of C is Student's t, matched to the Bingham posterior of that one axis: Cauchy,
    which is the uniform law, with no data, and Gaussian with much.
    """

    model: WatsonModel

    def __init__(self, model: WatsonModel, stats: WatsonStats, at: WatsonParams) -> None:
        self.model = model
        self.weight = stats.weight[:, None]
        values, self.axes, outside = model.spectrum(stats, at)
        self.half = model.precision.shape
        self.gaps = (values - outside[:, None] / (2 * self.half)).clamp_min(0)
        self.outside = outside[:, None]
        guess = (stats.weight + 1) / (1 / model.precision.typical + outside / (2 * self.half))
        self.kappa = PrecisionPosterior(model.precision, self._log_marginal, guess)

    def _log_marginal(self, kappa: Tensor) -> Tensor:
        dim = self.model.dim
        log_peak = -log_kummer_laplace(self.half, dim / 2, -kappa / 2) - log_sphere_area(dim)
        tilts = -kappa[..., None] / 2 * self.gaps[:, None]
        occam = log_kummer_laplace(self.half, self.half + 0.5, tilts)
        return self.weight * log_peak - kappa / 2 * self.outside + occam.sum(-1)

    def _student(self, kappa: Tensor) -> tuple[Tensor, Tensor]:
        """Return the degrees of freedom and the precision of each column, [K, rank]."""
        log_odds, curvature = tilted_beta_peak(self.half, 0.5, kappa[:, None] / 2 * self.gaps)
        return 2 / (1 / curvature - 1 / self.half).clamp(1e-3, 2), 2 * self.half * (-log_odds).exp()

    def sample(self, generator: Generator) -> WatsonParams:
        kappa = self.kappa.sample(generator)
        dof, precision = self._student(kappa)
        noise = normal_like(self.axes, generator)
        scale = (precision * log_gamma(dof / 2, generator).exp() * 2 / dof).rsqrt()
        offset = (noise - self.axes @ (self.axes.mT @ noise)) * scale[:, None]
        return self.model.params(orthonormalize(self.axes + offset), kappa)

    def log_ratio(self, params: WatsonParams) -> Tensor:
        dim, rank = self.axes.shape[1:]
        dof, precision = self._student(params.concentration)
        overlap = self.axes.mT @ params.basis
        square = (params.basis @ torch.linalg.inv_ex(overlap).inverse - self.axes).square().sum(1)
        log_gammas = (dof / 2 + self.half).lgamma() - (dof / 2).lgamma()
        log_q = log_gammas + self.half * (precision / dof).log()
        log_q = log_q - (dof / 2 + self.half) * (precision * square / dof).log1p()
        terms = (math.lgamma((dim - j) / 2) - math.lgamma((rank - j) / 2) for j in range(rank))
        constant = sum(terms)
        log_uniform = constant + dim * torch.linalg.slogdet(overlap).logabsdet
        return self.kappa.log_ratio(params.concentration) + log_uniform - log_q.sum(1)

    def log_evidence(self) -> Tensor:
        return self.kappa.log_evidence()
