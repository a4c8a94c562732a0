"""The normal distribution on a tangent space of the SPD manifold (Schwartzman 2006)."""

import math

import torch
from torch import Generator, Tensor
from torch.distributions import register_kl

from .._core.arguments import check_square
from .._core.draws import symmetric_normal_like
from .._core.linalg import congruence, frame, log_diagonal, symmetrize
from ._base import ManifoldDistribution, positive_definite, symmetric


class SymmetricNormal(ManifoldDistribution):
    """The distribution on symmetric matrices with density ∝ exp(−tr[((x − loc)·base⁻¹)²]/2).

    The density is against the flat measure of the Frobenius inner product, with normaliser
    (2π)^(n(n+1)/4)·|base|^((n+1)/2).

    Args:
        loc: [..., n, n], symmetric.
        base: [..., n, n], symmetric and positive definite.
        validate_args: whether to check parameters and values, as in torch.distributions.

    >>> SymmetricNormal(torch.zeros(2, 2), torch.eye(2)).log_prob(torch.zeros(2, 2))
    tensor(-2.7568)
    """

    arg_constraints = {"loc": symmetric, "base": positive_definite}
    support = symmetric
    has_rsample = True
    loc: Tensor
    base: Tensor

    def __init__(self, loc: Tensor, base: Tensor, validate_args: bool | None = None) -> None:
        check_square("loc", loc)
        if base.shape[-2:] != loc.shape[-2:]:
            raise ValueError(
                f"base must match loc, {tuple(loc.shape[-2:])}, got {tuple(base.shape)}"
            )
        super().__init__(loc.shape[-2:], validate_args, loc=loc, base=base)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        """Of each entry."""
        diagonal = self.base.diagonal(dim1=-2, dim2=-1)
        return (diagonal.unsqueeze(-1) * diagonal.unsqueeze(-2) + self.base.square()) / 2

    @property
    def mode(self) -> Tensor:
        return self.loc

    def _log_normalizer(self, factor: Tensor) -> Tensor:
        size = self.event_shape[0]
        return (size + 1) * (size / 4 * math.log(2 * math.pi) + log_diagonal(factor))

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log-density [...] at each ``value`` [..., n, n]."""
        x, loc, base = self._operands(value)
        factor, inverse = frame(base)
        square = congruence(inverse, symmetrize(x - loc).double()).square().sum((-2, -1))
        return self._per_batch((-square / 2 - self._log_normalizer(factor)).to(x.dtype))

    def entropy(self) -> Tensor:
        size = self.event_shape[0]
        value = self._log_normalizer(frame(self.base)[0]) + size * (size + 1) / 4
        return value.to(self.loc.dtype)

    def _draw(self, shape: torch.Size, generator: Generator | None) -> Tensor:
        loc, base = self._given.values()
        noise = symmetric_normal_like(loc.double().expand(shape), generator)
        return symmetrize(loc + congruence(frame(base)[0], noise).to(loc.dtype))


@register_kl(SymmetricNormal, SymmetricNormal)
def _kl(p: SymmetricNormal, q: SymmetricNormal) -> Tensor:
    ratio = congruence(frame(q.base)[1], symmetrize(p.base.double()))
    spread = (ratio.diagonal(dim1=-2, dim2=-1).sum(-1) ** 2 + ratio.square().sum((-2, -1))) / 4
    return spread.to(p.loc.dtype) - q.log_prob(p.loc) - p.entropy()
