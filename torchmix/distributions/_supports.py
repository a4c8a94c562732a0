"""The support of a law on any manifold, and the transforms onto our constraints."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to

from .._core.draws import golden_steps
from .._core.geoopt import Manifold
from .._core.linalg import orthonormalize, symmetrize
from .._core.vectors import unit
from ..manifolds import POSITIVE_DEFINITE, Chart, chart_of
from ._base import orthonormal, positive_definite, symmetric, tolerance, unit_vector


class OnManifold(constraints.Constraint):
    """Points of this ``shape`` on a manifold."""

    def __init__(self, manifold: Manifold, shape: tuple[int, ...]) -> None:
        self.manifold = manifold
        self.shape = shape
        self.event_dim = len(shape)

    def check(self, value: Tensor) -> Tensor:
        return chart_of(self.manifold, self.shape).contains(value.double(), tolerance(value))

    def __repr__(self) -> str:
        return f"OnManifold({self.manifold!r})"


class _Projection(Transform):
    """Takes any tensor of a point's shape to a point. A point is its own inverse."""

    def __init__(self, onto: constraints.Constraint, project: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.domain = constraints.independent(constraints.real, onto.event_dim)
        self.codomain = onto
        self.project = project

    def _call(self, x: Tensor) -> Tensor:
        wide = x.double()
        event = x.shape[x.ndim - self.codomain.event_dim :]
        # Optimizers start from zeros, which are nearest to no point.
        blank = (wide == 0).flatten(-len(event)).all(-1)
        blank = blank.view(*blank.shape, *[1] * len(event))
        somewhere = golden_steps(event.numel() + 1, x.device)[1:].square().view(event)
        return self.project(wide + blank * somewhere).to(x.dtype)

    def _inverse(self, y: Tensor) -> Tensor:
        return y


class _Exponential(Transform):
    """The exponential map at the origin, where it is one to one.

    Its Jacobian is against the manifold's volume, as our densities are.
    """

    bijective = True
    domain = constraints.real_vector

    def __init__(self, onto: constraints.Constraint) -> None:
        super().__init__()
        self.codomain = onto

    def _chart(self, size: int) -> Chart:
        if isinstance(onto := self.codomain, OnManifold):
            return chart_of(onto.manifold, onto.shape)
        return chart_of(POSITIVE_DEFINITE, (math.isqrt(2 * size),) * 2)

    def _call(self, x: Tensor) -> Tensor:
        chart = self._chart(x.shape[-1])
        v = x.double()
        return chart.rounded(chart.exp(chart.origin(v), v), x.dtype)

    def _inverse(self, y: Tensor) -> Tensor:
        chart = self._chart(self.inverse_shape(y.shape)[-1])
        point = y.double()
        return chart.log(chart.origin(point), point).to(y.dtype)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        chart = self._chart(x.shape[-1])
        v = x.double()
        return chart.log_jacobian(chart.origin(v), v).to(x.dtype)

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size((*shape[:-1], *self._chart(shape[-1]).shape))

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        size = self._chart(math.comb(shape[-1] + 1, 2)).size
        return torch.Size((*shape[: -self.codomain.event_dim], size))


@biject_to.register(OnManifold)
def _bijection(onto: OnManifold) -> Transform:
    if chart_of(onto.manifold, onto.shape).wraps:
        raise NotImplementedError(f"no bijection leads to {onto}; use transform_to")
    return _Exponential(onto)


@transform_to.register(OnManifold)
def _transform(onto: OnManifold) -> Transform:
    chart = chart_of(onto.manifold, onto.shape)
    return _Projection(onto, chart.project) if chart.wraps else _Exponential(onto)


for _registry in (biject_to, transform_to):
    _registry.register(positive_definite, _Exponential)
transform_to.register(unit_vector, lambda onto: _Projection(onto, unit))
transform_to.register(orthonormal, lambda onto: _Projection(onto, orthonormalize))
transform_to.register(symmetric, lambda onto: _Projection(onto, symmetrize))
