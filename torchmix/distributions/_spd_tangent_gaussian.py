"""A Gaussian in a tangent space, wrapped onto SPD matrices (de Surrel et al. 2025)."""

import math

from torch import Tensor

from .._core.arguments import check_square
from ..manifolds import POSITIVE_DEFINITE
from ._base import positive_definite
from ._wrapped_normal import WrappedNormal


class SPDTangentGaussian(WrappedNormal):
    """The law of loc^½·exp(V)·loc^½, where V's coordinates are N(0, scale²·I + F·Fᵀ).

    The m = n(n + 1)/2 coordinates of a symmetric matrix are its upper triangle, row by row, with
    the entries off the diagonal times √2. It is the :class:`WrappedNormal` under the
    affine-invariant metric, where Exp is one to one, and ``loc`` is the mode and the Fréchet mean.

    Args:
        loc: [..., n, n], symmetric and positive definite.
        scale: [...], the isotropic standard deviation.
        cov_factor: F, [..., m, r], or None for a round law.
        validate_args: whether to check parameters and values, as in torch.distributions.

    >>> SPDTangentGaussian(torch.eye(2), 0.5).log_prob(torch.eye(2))
    tensor(-0.6774)
    """

    arg_constraints = {**WrappedNormal.arg_constraints, "loc": positive_definite}
    support = positive_definite  # type: ignore[assignment]
    manifold = POSITIVE_DEFINITE

    def __init__(
        self,
        loc: Tensor,
        scale: Tensor | float,
        cov_factor: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_square("loc", loc)
        size = math.comb(loc.shape[-1] + 1, 2)
        self._hold(loc.shape[-2:], size, loc, scale, cov_factor, validate_args)
