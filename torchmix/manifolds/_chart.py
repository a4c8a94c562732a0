"""Normal coordinates: a manifold's tangents as plain vectors, in an orthonormal frame."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.vectors import dot

# A geodesic that closes is followed so many times round each way: enough for a spread of 4 radians.
_TURNS = 3
# Whole turns focus on their start, where their density has an integrable pole. It is left out
# within this squared distance, which is what float32 can't tell from 0.
_ON_THE_POLE = 1e-12


class Piece(NamedTuple):
    """Some of a tangent's coordinates, as each of W tangents to the same point has them.

    ``tangents`` are [..., W, b], from the shortest, and their ``log_jacobians`` [..., W]. A
    ``circle`` is one coordinate, to which any whole number of turns may be added.
    """

    tangents: Tensor
    log_jacobians: Tensor
    circle: bool = False


class Chart(ABC):
    """The maps of a manifold whose points have this ``shape``, and whose tangents have ``size``.

    All are batched over leading axes, and expect float64.
    """

    #: Whether several tangents lead to one point. If so, all but the shortest are longer than π.
    wraps = False

    def __init__(self, shape: tuple[int, ...], size: int) -> None:
        self.shape = shape
        self.size = size
        #: The lengths of the vectors that :meth:`from_free` and :meth:`to_frame` take.
        self.free_size = self.free_tangent_size = size

    @abstractmethod
    def log(self, x: Tensor, y: Tensor) -> Tensor:
        """Return the shortest tangent [..., size] from ``x`` to ``y``."""

    @abstractmethod
    def exp(self, x: Tensor, v: Tensor) -> Tensor:
        """Return the point that a tangent at ``x`` leads to."""

    def log_jacobian(self, x: Tensor, v: Tensor) -> Tensor:
        """Return the logarithm of the factor by which :meth:`exp` stretches volume at ``v``."""
        return v.new_zeros(()).expand(v.shape[:-1])

    def log_with_jacobian(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return :meth:`log`, and :meth:`log_jacobian` there."""
        v = self.log(x, y)
        return v, self.log_jacobian(x, v)

    def pieces(self, x: Tensor, v: Tensor) -> list[Piece]:
        """Return all tangents that lead where the shortest one does, in independent pieces."""
        return [Piece(v.unsqueeze(-2), self.log_jacobian(x, v).unsqueeze(-1))]

    def frame(self, x: Tensor) -> Tensor:
        """Return an orthonormal basis [K, coordinates, size] of the tangents at K points."""
        return torch.eye(self.size, dtype=x.dtype, device=x.device).expand(len(x), -1, -1)

    def tangent_part(self, x: Tensor, columns: Tensor) -> Tensor:
        """Return the parts of columns [K, coordinates, r] that are tangent at K points."""
        return columns

    def carry(self, x: Tensor, y: Tensor, columns: Tensor) -> Tensor:
        """Take tangents [K, coordinates, r] to other points, by a reversible isometry.

        Frames at near points are all but parallel, so by default the coordinates stay.
        """
        return columns

    def origin(self, like: Tensor) -> Tensor:
        """Return some fixed point."""
        return like.new_zeros(self.shape)

    def contains(self, x: Tensor, tolerance: float) -> Tensor:
        """Tell which points lie on the manifold, to within a relative ``tolerance``."""
        return x.flatten(-len(self.shape)).isfinite().all(-1)

    def project(self, x: Tensor) -> Tensor:
        """Return points that rounding or a Euclidean optimizer has moved off, back on it."""
        return x

    def rounded(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Return points in another dtype, still on the manifold."""
        return x.to(dtype)

    def check_range(self, x: Tensor, dtype: torch.dtype) -> None:
        """Raise if this dtype can't hold many of these points."""
        return None

    def features(self, centre: Tensor, x: Tensor) -> Tensor:
        """Return vectors with no seam, whose distances are like those of the points."""
        return self.log(centre, x)

    def units(self, variances: Tensor) -> Tensor | None:
        """Return the relative scale [size] of each coordinate's factor, if there are several."""
        return None

    def features_in(self, units: Tensor, centre: Tensor, x: Tensor) -> Tensor:
        """Return :meth:`features`, with each factor's in its own ``units``."""
        return self.features(centre, x) / units[0]

    def from_free(self, raw: Tensor) -> Tensor:
        """Return points from any vectors, so that a continuous network can reach them all."""
        return self.exp(self.origin(raw), raw)

    def to_free(self, x: Tensor) -> Tensor:
        """Return vectors that :meth:`from_free` takes to these points, or near them."""
        return self.log(self.origin(x), x)

    def to_frame(self, x: Tensor, raw: Tensor) -> Tensor:
        """Return tangents at ``x`` from any vectors, continuously even where the frame jumps."""
        return raw

    def angles(self, x: Tensor) -> Tensor:
        """Return those of the points' coordinates [..., a] that are angles in radians."""
        return x.flatten(-len(self.shape))[..., :0]


class FlatChart(Chart):
    """Euclidean space."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape, math.prod(shape))

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return (y - x).flatten(-len(self.shape))

    def exp(self, x: Tensor, v: Tensor) -> Tensor:
        return x + v.unflatten(-1, self.shape)


def along_the_geodesic(v: Tensor, log_jacobian: Tensor) -> Piece:
    """Return the tangents along one geodesic of length 2π, on a space of constant curvature.

    Spheres of all those radii are the same sphere, so Jacobians fall with a power of the radius.
    """
    square = dot(v, v)
    turns = torch.arange(-_TURNS, _TURNS + 1, device=v.device).roll(-_TURNS)
    on_pole = square < _ON_THE_POLE
    stretch = 1 + 2 * math.pi * turns.to(v.dtype) * square.masked_fill(on_pole, 1).rsqrt()
    log_jacobians = log_jacobian.unsqueeze(-1) - (v.shape[-1] - 1) * stretch.abs().log()
    log_jacobians = log_jacobians.masked_fill(on_pole & (turns != 0), 1e30)
    return Piece(stretch.unsqueeze(-1) * v.unsqueeze(-2), log_jacobians)
