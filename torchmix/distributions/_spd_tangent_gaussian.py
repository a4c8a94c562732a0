"""A Gaussian in a tangent space, wrapped onto SPD matrices (de Surrel et al. 2025)."""

import math

import torch
from torch import Generator, Tensor
from torch.distributions import constraints

from .._core.arguments import check_square
from .._core.linalg import congruence, eigvalsh, symmetrize
from ..manifolds import coordinates, expm, from_coordinates, log_exp_jacobian, logm, powm
from ._base import ManifoldDistribution, positive_definite
from ._low_rank_normal import checked_factor, draw_low_rank, explained_square


class SPDTangentGaussian(ManifoldDistribution):
    """The law of loc^½·exp(V)·loc^½, where V's coordinates are N(0, scale²·I + F·Fᵀ).

    The m = n(n + 1)/2 coordinates of a symmetric matrix are its upper triangle, row by row, with
    the entries off the diagonal times √2. The density includes the Jacobian of the map, which is
    one to one. Entropy and KL divergence have no closed form.

    Args:
        loc: [..., n, n], symmetric and positive definite.
        scale: [...], the isotropic standard deviation.
        cov_factor: F, [..., m, r], or None for a round law.
        validate_args: whether to check parameters and values, as in torch.distributions.

    >>> SPDTangentGaussian(torch.eye(2), 0.5).log_prob(torch.eye(2))
    tensor(-0.6774)
    """

    arg_constraints = {
        "loc": positive_definite,
        "scale": constraints.positive,
        "cov_factor": constraints.independent(constraints.real, 2),
    }
    support = positive_definite
    has_rsample = True
    loc: Tensor
    scale: Tensor
    cov_factor: Tensor

    def __init__(
        self,
        loc: Tensor,
        scale: Tensor | float,
        cov_factor: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_square("loc", loc)
        factor, self._isotropic = checked_factor(cov_factor, math.comb(loc.shape[-1] + 1, 2), loc)
        super().__init__(loc.shape[-2:], validate_args, loc=loc, scale=scale, cov_factor=factor)

    @property
    def mode(self) -> Tensor:
        """The mode, which is also the Fréchet mean."""
        return self.loc

    def log_prob(self, value: Tensor) -> Tensor:
        operands = self._operands(value)
        x, loc, scale, factor = (tensor.double() for tensor in operands)
        tangent = logm(congruence(powm(loc, -0.5), x))
        v = coordinates(tangent)
        square, log_root = v.square().sum(-1), v.shape[-1] * scale.log()
        if not self._isotropic:
            explained, stretch = explained_square(v, factor / scale[..., None, None])
            square, log_root = (square - explained).clamp_min(0), log_root + stretch
        flat = -square / (2 * scale**2) - log_root - v.shape[-1] / 2 * math.log(2 * math.pi)
        return self._per_batch((flat - log_exp_jacobian(eigvalsh(tangent))).to(operands[0].dtype))

    def _draw(self, shape: torch.Size, generator: Generator | None) -> Tensor:
        loc, scale, factor = (tensor.double() for tensor in self._given.values())
        like = loc.new_empty(()).expand(*shape[:-2], factor.shape[-2])
        v = draw_low_rank(like, scale, None if self._isotropic else factor, generator)
        return symmetrize(congruence(powm(loc, 0.5), expm(from_coordinates(v)))).to(self.loc.dtype)
