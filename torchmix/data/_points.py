"""Rows that are points of a geoopt manifold."""

import math

from torch import Tensor

from .._core.geoopt import Manifold
from .._storage.registry import storable
from ..manifolds import (
    Rotations,
    chart_for,
    chart_of,
    from_quaternion,
    point_axes,
    same_geometry,
    to_quaternion,
)
from ._spaces import OFF_MANIFOLD, Space, row_status

# Points that were stored with a few decimals may lie this far off, relatively.
_TOLERANCE = 1e-2


@storable("Points")
class Points(Space):
    """Points of a manifold, in float64. Rotations may be unit quaternions, and become matrices.

    Args:
        manifold: any that :class:`torchmix.distributions.WrappedNormal` takes.
    """

    has_offsets = True

    def __init__(self, manifold: Manifold) -> None:
        self.manifold = manifold
        self.ndim = point_axes(manifold)
        rotations = isinstance(manifold, Rotations)
        self.layout = "[N, 3, 3] or [N, 4]" if rotations else f"[N, *point] on {manifold!r}"

    def _is_quaternion(self, shape: tuple[int, ...]) -> bool:
        return isinstance(self.manifold, Rotations) and tuple(shape) == (4,)

    def for_shape(self, shape: tuple[int, ...]) -> Space:
        space = Points(self.manifold)
        space.ndim = 1 if self._is_quaternion(shape[-1:]) else space.ndim
        return space

    def standard_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (3, 3) if self._is_quaternion(shape) else shape

    def fits(self, shape: tuple[int, ...]) -> bool:
        try:
            chart_of(self.manifold, self.standard_shape(shape))
        except ValueError:
            return False
        return True

    def prepare(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        status = row_status(x.detach(), zero_is_empty=False)
        x = x.double()
        if self._is_quaternion(x.shape[1:]):
            valid = (x.detach().norm(dim=1) - 1).abs() <= _TOLERANCE
            x = from_quaternion(x)
        else:
            chart = chart_for(self.manifold, x)
            valid = chart.contains(x.detach(), _TOLERANCE)
            rotations = isinstance(self.manifold, Rotations)
            # So near a rotation, the way through a quaternion does as well as eigenvectors.
            x = from_quaternion(to_quaternion(x)) if rotations else chart.project(x)
        return x, status.where((status > 0) | valid, OFF_MANIFOLD)

    def from_noise(self, noise: Tensor) -> Tensor:
        chart = chart_of(self.manifold, self.standard_shape(noise.shape[1:]))
        v = noise.double().flatten(1)[:, : chart.size]
        return chart.exp(chart.origin(v), v if chart.wraps else v / chart.size**0.5)

    def has_geometry_of(self, manifold: Manifold) -> bool:
        return same_geometry(manifold, self.manifold)

    def check_units(self, x: Tensor) -> None:
        if self._is_quaternion(x.shape[1:]):
            return
        angles = chart_for(self.manifold, x).angles(x).abs()
        # Radians that were never wrapped may pass one turn, but seldom two.
        beyond = (angles > 2 * math.pi + 1e-3).float().mean(0) > 0.5
        if (beyond & (angles > 4 * math.pi).any(0)).any():
            raise ValueError(
                f"the angles reach {float(angles.max()):.0f}, which looks like degrees; convert "
                "them with torch.deg2rad or, if they are radians, take them modulo 2π"
            )
