"""A Gaussian in a tangent space, wrapped onto any manifold."""

import torch
from torch import Generator, Tensor
from torch.distributions import constraints

from .._core.geoopt import Manifold
from .._core.torch_internals import is_traced, is_transformed
from .._core.vectors import unit
from ..manifolds import (
    Chart,
    FlatChart,
    Rotations,
    SphereChart,
    chart_for,
    chart_of,
    from_quaternion,
)
from ._base import ManifoldDistribution
from ._low_rank_normal import checked_factor, draw_low_rank, log_low_rank
from ._supports import OnManifold
from ._wrapping import log_on_sphere, log_over_pieces, log_without_folds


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
        chart = chart_for(manifold, loc)
        self.manifold = manifold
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

    @property
    def mean(self) -> Tensor:
        """In Euclidean space, ``loc``."""
        return self.loc if type(self._chart) is FlatChart else super().mean

    @property
    def variance(self) -> Tensor:
        """In Euclidean space, that of each coordinate."""
        if type(self._chart) is not FlatChart:
            return super().variance
        flat = self.scale.unsqueeze(-1).square() + self.cov_factor.square().sum(-1)
        return flat.unflatten(-1, self.event_shape)

    def _points(self, value: Tensor) -> Tensor:
        quaternions = isinstance(self.manifold, Rotations) and value.shape[-1:] == (4,)
        return super()._points(from_quaternion(value) if quaternions else value)

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log-density [...] at each ``value`` [..., *event]."""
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
            return log_on_sphere(unit(x), loc, scale, factor, dtype)
        if chart.wraps:
            v = chart.log(loc, x.as_subclass(Tensor))
            return log_over_pieces(chart.pieces(loc, v), scale, factor)
        v, log_jacobian = chart.log_with_jacobian(loc, x.as_subclass(Tensor))
        return log_low_rank(v, scale, factor) - log_jacobian

    def _factor_in_frame(self) -> Tensor:
        return self._given["cov_factor"]

    def _log_height(self, value: Tensor) -> Tensor:
        chart = self._chart
        if not chart.wraps:
            return self.log_prob(value)
        loc, scale, _ = self._given.values()
        factor = None if self._isotropic else self._factor_in_frame()
        return log_without_folds(chart.pieces(loc, chart.log(loc, value)), scale, factor)

    def _draw(self, shape: torch.Size, generator: Generator | None) -> Tensor:
        chart = self._chart
        loc, scale, factor = (value.double() for value in self._given.values())
        like = loc.new_empty(()).expand(*shape[: -len(chart.shape)], chart.size)
        v = draw_low_rank(like, scale, None if self._isotropic else factor, generator)
        points = chart.exp(loc, v)
        # The check waits for the device, which neither a training step nor the sampler may.
        narrow_sample = self.loc.dtype != torch.float64 and not torch.is_grad_enabled()
        if (self._validate_args or narrow_sample) and not (is_traced() or is_transformed()):
            chart.check_range(points, self.loc.dtype)
        return chart.rounded(points, self.loc.dtype)
