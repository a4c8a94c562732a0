"""Differentiable EM on the sphere."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._core.linalg import orthonormalize
from .._core.vectors import dot, unit
from ..distributions import GeneralizedWatson, TangentGaussian, VonMisesFisher
from ..manifolds import SPHERE, angle_over_sine
from ..special import vmf_concentration, vmf_log_peak, watson_concentration
from ._maximiser import (
    RIDGE,
    SUBSPACE_STEPS,
    Components,
    Maximiser,
    check_full_covariances,
    row_mean,
    shrunk,
    some_columns,
)
from ._tangent import smooth_full_covariance, smooth_low_rank_covariance

_FEATURE_AXES = 16


def _floor(x: Tensor) -> float:
    """Return the least 1 − cosine that the rows' dtype can tell from zero."""
    return max(4 * torch.finfo(x.dtype).eps, 1e-10)


def _scatter_times(x: Tensor, shares: Tensor, columns: Tensor) -> Tensor:
    """Return each component's Σ share·x·xᵀ times its ``columns`` [B, K, D, r]."""
    along = torch.einsum("bnd,bkdr->bknr", x, columns) * shares[..., None]
    return torch.einsum("bnd,bknr->bkdr", x, along)


@dataclass(frozen=True)
class VMFMaximiser(Maximiser):
    """Components are means, concentrations, and the 1 − cosine of a typical row."""

    concentration: float | None

    def _at(self, loc: Tensor, distance: Tensor, typical: Tensor) -> Components:
        if self.concentration is not None:
            return loc, torch.full_like(distance, self.concentration), typical
        resultant = 1 - distance.double().clamp(_floor(loc), 1 - 1e-6)
        return loc, vmf_concentration(loc.shape[-1], resultant, 1e30, 4).to(loc.dtype), typical

    def start(self, x: Tensor, weight: Tensor, centres: Tensor) -> Components:
        typical = row_mean(1 - (centres @ x.mT).amax(1), weight).expand(centres.shape[:2])
        return self._at(centres, typical, typical)

    def step(self, x: Tensor, shares: Tensor, last: Components) -> Components:
        total, size, (loc, _, typical) = shares @ x, shares.sum(2), last
        loc = torch.nn.functional.normalize(total.add(loc, alpha=RIDGE), dim=2)
        return self._at(loc, shrunk(size - dot(total, loc)[..., 0], size, typical), typical)

    def distribution(self, components: Components) -> Distribution:
        return VonMisesFisher(components[0], components[1], validate_args=False)

    def log_prob(self, x: Tensor, components: Components) -> Tensor:
        loc, kappa = components[0], components[1][..., None]
        return vmf_log_peak(x.shape[2], kappa).to(x.dtype) + kappa * (loc @ x.mT - 1)


@dataclass(frozen=True)
class WatsonMaximiser(Maximiser):
    """Components are bases, concentrations, and a typical row's squared distance to its basis."""

    rank: int

    def features(self, x: Tensor, weight: Tensor) -> Tensor:
        if x.shape[2] > _FEATURE_AXES:
            axes = some_columns(x.shape[2], _FEATURE_AXES, x).expand(len(x), 1, -1, -1)
            for _ in range(4):
                pulled = _scatter_times(x, weight[:, None], axes)
                axes = orthonormalize(pulled + RIDGE * axes)
            x = x @ axes[:, 0]
        # Products of coordinates are the same for x and −x.
        return (x[..., None] * x[..., None, :]).flatten(2)

    def _at(self, basis: Tensor, residual: Tensor, typical: Tensor) -> Components:
        dim = basis.shape[2]
        kappa = watson_concentration(dim, self.rank, residual, dim / _floor(basis))
        return basis, kappa.to(basis.dtype), typical

    def start(self, x: Tensor, weight: Tensor, centres: Tensor) -> Components:
        if self.rank >= x.shape[2]:
            raise ValueError(f"rank must be below the dimension, {x.shape[2]}, got {self.rank}")
        near = (centres @ x.mT).square()
        basis = centres[..., None]
        if self.rank > 1:
            others = some_columns(x.shape[2], self.rank - 1, x).expand(*centres.shape[:2], -1, -1)
            others = _scatter_times(x, near.square() * weight[:, None], others) + RIDGE * others
            basis = orthonormalize(torch.cat([basis, others], 3))
        typical = row_mean(1 - near.amax(1), weight).expand(centres.shape[:2])
        return self._at(basis, typical, typical)

    def step(self, x: Tensor, shares: Tensor, last: Components) -> Components:
        (basis, _, typical), size = last, shares.sum(2)
        for _ in range(SUBSPACE_STEPS):
            basis = orthonormalize(_scatter_times(x, shares, basis) + RIDGE * basis)
        inside = torch.einsum("bnd,bkdr->bknr", x, basis).square().sum(3)
        return self._at(basis, shrunk((shares * (1 - inside)).sum(2), size, typical), typical)

    def distribution(self, components: Components) -> Distribution:
        return GeneralizedWatson(components[0], components[1], validate_args=False)


@dataclass(frozen=True)
class TangentMaximiser(Maximiser):
    """Components are means, scales, factors, and a typical row's variance in one direction."""

    rank: int | None

    def _low_rank(self, dim: int) -> int:
        return self.rank if self.rank is not None and self.rank < dim - 2 else 0

    def start(self, x: Tensor, weight: Tensor, centres: Tensor) -> Components:
        dim, shape = x.shape[2], centres.shape[:2]
        if not self._low_rank(dim):
            check_full_covariances(centres, dim, x.shape[1], "use TangentGaussianFamily(rank=8)")
        chord = 2 * row_mean(1 - (centres @ x.mT).amax(1), weight)
        typical = (chord.clamp_min(_floor(x)) / (dim - 1)).expand(shape)
        columns = some_columns(dim, self._low_rank(dim) or 1, x) / dim**0.5
        return centres, typical.sqrt(), RIDGE * typical.sqrt()[..., None, None] * columns, typical

    def step(self, x: Tensor, shares: Tensor, last: Components) -> Components:
        dtype, dim = x.dtype, x.shape[2]
        x, shares, loc, factor, typical = (v.double() for v in (x, shares, last[0], *last[2:]))
        size = shares.sum(2) + RIDGE

        def stretch(loc: Tensor) -> tuple[Tensor, Tensor]:
            """Return θ / sin θ and sin² θ, [B, K, N]: Log x is the first times x's tangent part."""
            cosine = loc @ x.mT
            square = (1 - cosine.square()).clamp_min(0)
            return angle_over_sine(square, cosine).clamp_max(1e4), square

        def tangent(columns: Tensor) -> Tensor:
            return columns - loc[..., None] * (loc[..., None, :] @ columns)

        total = tangent(((shares * stretch(loc)[0]) @ x)[..., None])[..., 0]
        loc = unit(SPHERE.expmap(loc, total / size[..., None]))
        ratio, square = stretch(loc)
        shares, least = shares * ratio.square() / size[..., None], RIDGE * typical / size
        if self._low_rank(dim):
            scale, factor = smooth_low_rank_covariance(
                lambda axes: tangent(_scatter_times(x, shares, axes)),
                (shares * square).sum(2),
                dim - 1,
                tangent(factor),
                size,
                typical,
            )
        else:
            scatter = tangent(tangent(torch.einsum("bkn,bnd,bne->bkde", shares, x, x)).mT)
            scale, factor = smooth_full_covariance(scatter, least)
        return tuple(v.to(dtype) for v in (loc, scale, factor, typical))

    def distribution(self, components: Components) -> Distribution:
        return TangentGaussian(components[0], components[1], components[2], validate_args=False)
