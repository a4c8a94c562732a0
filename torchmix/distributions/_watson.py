"""The generalized Watson distribution (Maybank, Liu and Tao 2023)."""

import torch
from torch import Generator, Tensor
from torch.distributions import constraints, register_kl

from .._core.draws import normal_like, uniform_directions
from .._core.vectors import unit
from ..special import tilted_beta_angle, tilted_beta_moments, watson_log_peak
from ._base import ManifoldDistribution, combine, is_outer, orthonormal, project, unit_vector


class GeneralizedWatson(ManifoldDistribution):
    """The distribution on the unit sphere with density ∝ exp(−κ/2·‖x − basis·basisᵀx‖²).

    With d = 1 it is the Watson distribution of an axis.

    Args:
        basis: [..., D, d], with d < D orthonormal columns.
        concentration: κ ≥ 0, [...].
        validate_args: whether to check parameters and values, as in torch.distributions.

    >>> GeneralizedWatson(torch.eye(101)[:, :10], 50.0).background_kl()
    tensor(1.6607)
    """

    arg_constraints = {"basis": orthonormal, "concentration": constraints.nonnegative}
    support = unit_vector
    has_rsample = True
    basis: Tensor
    concentration: Tensor

    def __init__(
        self, basis: Tensor, concentration: Tensor | float, validate_args: bool | None = None
    ) -> None:
        if basis.ndim < 2 or not 1 <= basis.shape[-1] < basis.shape[-2]:
            raise ValueError(
                f"basis must have shape [..., D, d] with 1 <= d < D, got {tuple(basis.shape)}"
            )
        super().__init__(
            basis.shape[-2:-1], validate_args, basis=basis, concentration=concentration
        )

    @property
    def mean(self) -> Tensor:
        return torch.zeros_like(self.mode)

    @property
    def variance(self) -> Tensor:
        """Of each coordinate."""
        dim, rank = self.basis.shape[-2:]
        residual, _, gap = (moment.unsqueeze(-1) for moment in self._moments())
        return (residual / (dim - rank) + gap * self.basis.square().sum(-1)).to(self.basis.dtype)

    @property
    def mode(self) -> Tensor:
        """One of the modes: every unit vector in the subspace is one."""
        return self.basis[..., 0]

    def _log_peak(self) -> Tensor:
        dim, rank = self.basis.shape[-2:]
        return watson_log_peak(dim, rank, self._given["concentration"])

    def _moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean and variance of the squared distance to the subspace, and the gap
        between the second moments of a coordinate inside it and of one outside."""
        dim, rank = self.basis.shape[-2:]
        rate = self._given["concentration"] / 2
        mean, variance = tilted_beta_moments((dim - rank) / 2, rank / 2, rate)
        return mean, variance, (1 - mean) / rank - mean / (dim - rank)

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log-density [...] at each ``value`` [..., D]."""
        x, basis, kappa = self._operands(value)
        inside = project(x, basis)
        if x.shape[-1] > 4 and is_outer(x.shape[:-1], basis.shape[:-2]):
            offset = (self._log_peak() - kappa / 2).to(x.dtype)
            # Working in place spares a second array of N × K numbers.
            length = (
                inside[..., 0]
                if inside.shape[-1] == 1
                else torch.linalg.vector_norm(inside, dim=-1)
            )
            return self._per_batch((length * (kappa / 2)).mul_(length).add_(offset))
        residual = (x - combine(basis, inside)).square().sum(-1)
        return self._per_batch(self._log_peak().to(x.dtype) - kappa / 2 * residual)

    def entropy(self) -> Tensor:
        value = self.concentration / 2 * self._moments()[0] - self._log_peak()
        return value.to(self.basis.dtype)

    def symmetric_kl(self, other: "GeneralizedWatson") -> Tensor:
        """Return the mean of the KL divergences in both directions.

        Args:
            other: a law in the same dimension, whose batch shape broadcasts.
        """
        return (_kl(self, other) + _kl(other, self)) / 2

    def background_kl(self) -> Tensor:
        """Return the expected KL divergence to a uniformly drawn subspace with the same κ."""
        dim, rank = self.basis.shape[-2:]
        return rank * (1 - rank / dim) / 2 * self.fisher_rao()[0]

    def fisher_rao(self) -> tuple[Tensor, Tensor]:
        """Return (g, f) of the Fisher-Rao metric ds² = g·‖d basis‖² + f·dκ²."""
        _, variance, gap = self._moments()
        dtype = self.basis.dtype
        return (self.concentration * gap).to(dtype), self._per_batch(variance / 4).to(dtype)

    def _draw(self, shape: torch.Size, generator: Generator | None) -> Tensor:
        basis, kappa = self._given.values()
        dim, rank = basis.shape[-2:]
        angle = tilted_beta_angle((dim - rank) / 2, rank / 2, kappa / 2, shape[:-1], generator)
        angle = angle.unsqueeze(-1).to(basis.dtype)
        inside = uniform_directions(angle.expand(*shape[:-1], rank), generator)
        outside = normal_like(angle.expand(shape), generator)
        for _ in range(2):  # The second pass corrects noise that lay almost inside the subspace.
            outside = unit(outside - combine(basis, project(outside, basis)))
        return unit(angle.cos() * combine(basis, inside) + angle.sin() * outside)


@register_kl(GeneralizedWatson, GeneralizedWatson)
def _kl(p: GeneralizedWatson, q: GeneralizedWatson) -> Tensor:
    if p.event_shape != q.event_shape:
        raise ValueError(f"dimensions differ: {p.event_shape[0]} and {q.event_shape[0]}")
    dim, rank = p.basis.shape[-2:]
    residual, _, gap = p._moments()
    bases = p._given["basis"].double(), q._given["basis"].double()
    overlap = torch.einsum("...di,...dj->...ij", *bases).square().sum((-2, -1))
    outside_q = residual / (dim - rank) * (dim - q.basis.shape[-1]) + gap * (rank - overlap)
    value = p._log_peak() - q._log_peak()
    energy = (q.concentration * outside_q - p.concentration * residual) / 2
    return (value + energy).to(p.basis.dtype)
