"""A Gaussian in a tangent space, wrapped onto any manifold."""

import math

import torch
from torch import Generator, Tensor
from torch.distributions import constraints

from .._core.geoopt import Manifold
from .._core.linalg import cholesky, eye_like
from ..manifolds import Chart, SphereChart, chart_for, chart_of
from ._base import ManifoldDistribution
from ._low_rank_normal import checked_factor, draw_low_rank, explained_square
from ._supports import OnManifold
from ._wrapping import BEAM, log_on_sphere, log_over_pieces


class WrappedNormal(ManifoldDistribution):
    """The law of Exp(loc, v), where v ~ N(0, scale²·I + F·Fᵀ) in an orthonormal frame at loc.

    The density is against the manifold's volume. It is the normal density over the Jacobian of
    Exp, summed over all the tangents that reach a point. Gradients reach a learnable curvature
    too. Entropy and KL divergence have no closed form.

    Args:
        manifold: geoopt's ``PoincareBall``, ``Lorentz``, ``Euclidean``, ``Sphere``,
            ``SymmetricPositiveDefinite`` or ``ProductManifold``; a ``Torus`` or ``Rotations``; or
            one of your own, with the methods that the manual lists.
        loc: [..., *point].
        scale: [...], the isotropic standard deviation, in units of distance.
        cov_factor: F, [..., dimensions, r], or None for a round law.
        validate_args: whether to check parameters and values, as in torch.distributions.

    >>> from torchmix.manifolds import Torus
    >>> WrappedNormal(Torus(), torch.tensor([3.0]), 0.5).log_prob(torch.tensor([-3.0]))
    tensor(-0.3862)
    """

    arg_constraints = {
        "loc": constraints.dependent,
        "scale": constraints.positive,
        "cov_factor": constraints.independent(constraints.real, 2),
    }
    has_rsample = True
    manifold: Manifold
    loc: Tensor
    scale: Tensor
    cov_factor: Tensor

    def __init__(
        self,
        manifold: Manifold,
        loc: Tensor,
        scale: Tensor | float,
        cov_factor: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(loc, Tensor):
            raise TypeError(f"loc must be a tensor, got {type(loc).__name__}")
        chart, self.manifold = chart_for(manifold, loc), manifold
        self.arg_constraints = {**self.arg_constraints, "loc": OnManifold(manifold, chart.shape)}
        self._hold(
            chart.shape, chart.size, loc.as_subclass(Tensor), scale, cov_factor, validate_args
        )

    def _hold(
        self,
        shape: tuple[int, ...],
        size: int,
        loc: Tensor,
        scale: Tensor | float,
        cov_factor: Tensor | None,
        validate_args: bool | None,
    ) -> None:
        factor, self._isotropic = checked_factor(cov_factor, size, loc)
        super().__init__(torch.Size(shape), validate_args, loc=loc, scale=scale, cov_factor=factor)

    @property
    def _chart(self) -> Chart:
        return chart_of(self.manifold, self.event_shape)

    @constraints.dependent_property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return self.arg_constraints["loc"]

    @property
    def mode(self) -> Tensor:
        """The centre. On a compact manifold that is the mode only while the spread is small."""
        return self.loc

    def log_prob(self, value: Tensor) -> Tensor:
        operands = self._operands(value)
        # Woodbury's identity subtracts nearly equal numbers when F is much larger than scale.
        x, loc, scale, factor = (tensor.double() for tensor in operands)
        dtype = operands[0].dtype
        found = self._log_density(x, loc, scale, None if self._isotropic else factor, dtype)
        return self._per_batch(found.to(dtype))

    def _log_density(
        self, x: Tensor, loc: Tensor, scale: Tensor, factor: Tensor | None, dtype: torch.dtype
    ) -> Tensor:
        chart = self._chart
        if isinstance(chart, SphereChart):
            factor = None if factor is None else chart.from_frame(loc.unsqueeze(-2), factor.mT).mT
            return log_on_sphere(x, loc, scale, factor, dtype)
        v, spread = chart.log(loc, x.as_subclass(Tensor)), scale[..., None, None]
        if chart.wraps and factor is None:
            return log_over_pieces(chart.pieces(loc, v), spread * eye_like(v), 1)
        if chart.wraps and factor is not None:
            root = cholesky(spread.square() * eye_like(v) + factor @ factor.mT)
            return log_over_pieces(chart.pieces(loc, v), root, BEAM)
        square, log_root = v.square().sum(-1), chart.size * scale.log()
        if factor is not None:
            explained, stretch = explained_square(v, factor / spread)
            square, log_root = (square - explained).clamp_min(0), log_root + stretch
        flat = -square / (2 * scale**2) - log_root - chart.size / 2 * math.log(2 * math.pi)
        return flat - chart.log_jacobian(loc, v)

    def _draw(self, shape: torch.Size, generator: Generator | None) -> Tensor:
        chart, (loc, scale, factor) = self._chart, (v.double() for v in self._given.values())
        like = loc.new_empty(()).expand(*shape[: -len(chart.shape)], chart.size)
        v = draw_low_rank(like, scale, None if self._isotropic else factor, generator)
        return chart.rounded(chart.exp(loc, v), self.loc.dtype)
