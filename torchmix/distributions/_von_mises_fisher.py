"""The von Mises-Fisher distribution."""

import torch
from torch import Generator, Tensor
from torch.distributions import constraints, register_kl

from .._core.arguments import check_vector
from .._core.draws import direction_noise
from .._core.vectors import dot, unit
from ..special import bessel_ratio, tilted_beta_angle, vmf_log_peak
from ._base import ManifoldDistribution, is_outer, project, unit_vector


class VonMisesFisher(ManifoldDistribution):
    """The distribution on the unit sphere with density ∝ exp(κ·locᵀx).

    Args:
        loc: [..., D], of unit length.
        concentration: κ ≥ 0, [...].
        validate_args: whether to check parameters and values, as in torch.distributions.

    >>> north = torch.tensor([0.0, 0.0, 1.0])
    >>> VonMisesFisher(north, 2.0).log_prob(north)
    tensor(-1.1262)
    """

    arg_constraints = {"loc": unit_vector, "concentration": constraints.nonnegative}
    support = unit_vector
    has_rsample = True
    loc: Tensor
    concentration: Tensor

    def __init__(
        self, loc: Tensor, concentration: Tensor | float, validate_args: bool | None = None
    ) -> None:
        check_vector("loc", loc)
        super().__init__(loc.shape[-1:], validate_args, loc=loc, concentration=concentration)

    def _resultant(self) -> Tensor:
        return bessel_ratio(self.event_shape[0] / 2 - 1, self._given["concentration"].double())

    @property
    def mean(self) -> Tensor:
        """The expectation in the surrounding space, which lies inside the sphere."""
        return self._resultant().to(self.loc.dtype).unsqueeze(-1) * self.loc

    @property
    def variance(self) -> Tensor:
        """Of each coordinate."""
        kappa = self._given["concentration"].double().clamp_min(1e-30).unsqueeze(-1)
        dim = self.event_shape[0]
        resultant = bessel_ratio(dim / 2 - 1, kappa)
        across = resultant / kappa
        value = across + (1 - dim * across - resultant**2) * self.loc.double().square()
        return value.clamp_min(0).to(self.loc.dtype)

    @property
    def mode(self) -> Tensor:
        return self.loc

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log-density [...] at each ``value`` [..., D]."""
        x, loc, kappa = self._operands(value)
        peak = vmf_log_peak(x.shape[-1], kappa)
        if x.shape[-1] > 4 and is_outer(x.shape[:-1], loc.shape[:-1]):
            cosine = project(x, loc.unsqueeze(-1)).squeeze(-1)
            return self._per_batch(torch.addcmul((peak - kappa).to(x.dtype), kappa, cosine))
        # Half the squared chord is 1 − cosine, without the cancellation.
        return self._per_batch(peak.to(x.dtype) - kappa / 2 * (x - loc).square().sum(-1))

    def entropy(self) -> Tensor:
        kappa = self._given["concentration"].double()
        value = kappa * (1 - self._resultant()) - vmf_log_peak(self.event_shape[0], kappa)
        return self._per_batch(value.to(self.loc.dtype))

    def _draw(self, shape: torch.Size, generator: Generator | None) -> Tensor:
        loc, kappa = self._given.values()
        half = (shape[-1] - 1) / 2
        angle = 2 * tilted_beta_angle(half, half, 2 * kappa, shape[:-1], generator).unsqueeze(-1)
        tangent = direction_noise(loc.expand(shape), generator)
        if shape[-1] > 16:  # Wide noise is never close to parallel, so one projection is enough.
            along = project(tangent, loc.unsqueeze(-1))
            whole = torch.linalg.vector_norm(tangent, dim=-1, keepdim=True)
            length = (whole**2 - along**2).sqrt()
            sine = angle.sin().to(loc.dtype) / length
            return torch.addcmul(sine * tangent, angle.cos().to(loc.dtype) - sine * along, loc)
        axis = unit(loc.double())
        tangent = tangent.double()
        tangent = unit(tangent - dot(tangent, axis) * axis)
        return unit(angle.cos() * axis + angle.sin() * tangent).to(loc.dtype)


@register_kl(VonMisesFisher, VonMisesFisher)
def _kl(p: VonMisesFisher, q: VonMisesFisher) -> Tensor:
    if p.event_shape != q.event_shape:
        raise ValueError(f"dimensions differ: {p.event_shape[0]} and {q.event_shape[0]}")
    dim = p.event_shape[0]
    resultant = p._resultant()
    kappa_p = p.concentration.double()
    kappa_q = q.concentration.double()
    versine = (p.loc - q.loc).square().sum(-1).double() / 2
    value = vmf_log_peak(dim, kappa_p) - vmf_log_peak(dim, kappa_q)
    value = value + (kappa_q - kappa_p) * (1 - resultant) + kappa_q * resultant * versine
    return value.to(p.loc.dtype)
