"""A Gaussian in a tangent space, wrapped onto the sphere (Straub et al. 2015)."""

import torch
from torch import Generator, Tensor

from .._core.arguments import check_vector
from .._core.vectors import dot, unit
from ..manifolds import SPHERE
from ._base import unit_vector
from ._low_rank_normal import draw_low_rank
from ._wrapped_normal import WrappedNormal
from ._wrapping import log_on_sphere


class TangentGaussian(WrappedNormal):
    """The law of Exp(loc, v), v ~ N(0, scale²·P + (PF)(PF)ᵀ), where P = I − loc·locᵀ.

    It is the :class:`WrappedNormal` on the sphere, with F in the coordinates of the surrounding
    space, so that it needs no frame. The density costs O(D·r) a point.

    Args:
        loc: [..., D], of unit length.
        scale: [...], the isotropic standard deviation, in radians.
        cov_factor: F, [..., D, r], or None for a round law.
        validate_args: whether to check parameters and values, as in torch.distributions.

    >>> north = torch.tensor([0.0, 0.0, 1.0])
    >>> TangentGaussian(north, 0.1).log_prob(north)
    tensor(2.7673)
    """

    arg_constraints = {**WrappedNormal.arg_constraints, "loc": unit_vector}
    support = unit_vector  # type: ignore[assignment]
    manifold = SPHERE

    def __init__(
        self,
        loc: Tensor,
        scale: Tensor | float,
        cov_factor: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_vector("loc", loc)
        self._hold(loc.shape[-1:], loc.shape[-1], loc, scale, cov_factor, validate_args)

    def _log_density(
        self, x: Tensor, loc: Tensor, scale: Tensor, factor: Tensor | None, dtype: torch.dtype
    ) -> Tensor:
        return log_on_sphere(x, loc, scale, factor, dtype)

    def _factor_in_frame(self) -> Tensor:
        loc, _, factor = self._given.values()
        return self._chart.to_frame(loc.unsqueeze(-2), factor.mT).mT

    def _draw(self, shape: torch.Size, generator: Generator | None) -> Tensor:
        loc, scale, factor = self._given.values()
        columns = None if self._isotropic else factor
        tangent = draw_low_rank(loc.expand(shape), scale, columns, generator)
        return unit(SPHERE.expmap(loc, tangent - dot(tangent, loc) * loc))
