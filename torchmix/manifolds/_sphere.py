"""The unit sphere."""

import math

import torch
from torch import Tensor

from .._core.geoopt import geoopt
from .._core.precision import real
from .._core.vectors import dot, unit
from ._chart import Chart, Piece, along_the_geodesic


def any_tangent(x: Tensor) -> Tensor:
    """Return some unit vector orthogonal to each point."""
    axis = torch.zeros_like(x).scatter(-1, x.abs().argmin(-1, keepdim=True), 1.0)
    return unit(axis - dot(axis, x) * x)


def _reflect(x: Tensor, u: Tensor) -> Tensor:
    """Apply to ``u`` the reflection that swaps ``x`` with the first axis or its opposite."""
    first = x[..., :1]
    normal = unit(torch.cat([torch.where(first < 0, first - 1, first + 1), x[..., 1:]], -1))
    return u - 2 * dot(normal, u) * normal


def tangent_frame(x: Tensor) -> Tensor:
    """Return an orthonormal basis [..., D, D − 1] of each tangent space."""
    eye = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    return _reflect(x.unsqueeze(-2), eye[1:]).mT


def cos_root(square: Tensor) -> Tensor:
    """Return cos √square, smooth through 0."""
    small = square < 1e-4
    series = 1 - square / 2 * (1 - square / 12 * (1 - square / 30))
    return torch.where(small, series, torch.where(small, 1, square).sqrt().cos())


def sinc_root(square: Tensor) -> Tensor:
    """Return sin √square / √square, smooth through 0."""
    small = square < 1e-4
    root = torch.where(small, 1, square).sqrt()
    series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42))
    return torch.where(small, series, root.sin() / root)


def angle_over_sine(sine_square: Tensor, cosine: Tensor) -> Tensor:
    """Return θ / sin θ, smooth at θ = 0 and finite at θ = π."""
    small = (sine_square < 1e-4) & (cosine > 0)
    sine = torch.where(small, 1, sine_square).clamp_min(torch.finfo(cosine.dtype).eps ** 2).sqrt()
    series = 1 + sine_square * (1 / 6 + sine_square * (3 / 40 + sine_square * 5 / 112))
    return torch.where(small, series, torch.atan2(sine, cosine) / sine)


def decompose(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the part of ``y`` tangent at ``x``, and their cosine."""
    cosine = real(dot(x, y))
    # Starting from the shorter chord avoids cancellation near both x and −x.
    chord = torch.where(cosine < 0, y + x, y - x)
    return chord - dot(x, chord) * x, cosine


class Sphere(geoopt.Sphere):
    """Unit vectors along the last axis, with the great-circle distance.

    >>> x = torch.tensor([0.6, 0.8])
    >>> Sphere().dist(x, x)
    tensor(0.)
    """

    def __init__(self) -> None:
        super().__init__()

    def projx(self, x: Tensor) -> Tensor:
        return unit(x)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        chord = torch.linalg.vector_norm(real(x - y), dim=-1, keepdim=keepdim)
        return 2 * torch.atan2(chord, torch.linalg.vector_norm(x + y, dim=-1, keepdim=keepdim))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        square = dot(u, u)
        return cos_root(square) * x + sinc_root(square) * u

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """Return the tangent from ``x`` to ``y``; at the antipode, one of the many."""
        tangent, cosine = decompose(x, y)
        square = dot(tangent, tangent)
        opposite = (cosine < 0) & (square < torch.finfo(x.dtype).eps ** 2)
        regular = angle_over_sine(square, cosine) * tangent
        return torch.where(opposite, math.pi * any_tangent(x.detach()), regular)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Parallel-transport ``v`` from ``x`` to ``y``, which reflects it about x + y."""
        middle = x + y
        opposite = dot(middle, middle) < torch.finfo(x.dtype).eps ** 1.5
        middle = unit(torch.where(opposite, any_tangent(x.detach()), middle))
        return v - 2 * dot(middle, v) * middle

    def transp_follow_expmap(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        square = dot(u, u)
        return v - dot(u, v) * (sinc_root(square) * x + sinc_root(square / 4) ** 2 / 2 * u)

    def expmap_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        return self.expmap(x, u), self.transp_follow_expmap(x, u, v)

    def _start_mean(self, x: Tensor, weight: Tensor) -> Tensor:
        total = (weight.unsqueeze(-2) @ x).squeeze(-2)
        return unit(torch.where(dot(total, total) > 1e-12, total, x[..., 0, :]))


SPHERE = Sphere()


class SphereChart(Chart):
    """The frame is :func:`tangent_frame`."""

    wraps = True

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape, shape[0] - 1)
        self.free_size = self.free_tangent_size = shape[0]

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return self.to_frame(x, SPHERE.logmap(x, y))

    def exp(self, x: Tensor, v: Tensor) -> Tensor:
        return unit(SPHERE.expmap(x, self.from_frame(x, v)))

    def log_jacobian(self, x: Tensor, v: Tensor) -> Tensor:
        return (self.size - 1) * sinc_root(v.square().sum(-1)).abs().clamp_min(1e-16).log()

    def pieces(self, x: Tensor, v: Tensor) -> list[Piece]:
        if self.size == 1:
            return [super().pieces(x, v)[0]._replace(circle=True)]
        return [along_the_geodesic(v, self.log_jacobian(x, v))]

    def origin(self, like: Tensor) -> Tensor:
        return torch.nn.functional.pad(like.new_ones(1), (0, self.size))

    def contains(self, x: Tensor, tolerance: float) -> Tensor:
        return (torch.linalg.vector_norm(x, dim=-1) - 1).abs() <= tolerance

    def project(self, x: Tensor) -> Tensor:
        return unit(x)

    def features(self, centre: Tensor, x: Tensor) -> Tensor:
        return x

    def from_free(self, raw: Tensor) -> Tensor:
        return unit(raw)

    def to_free(self, x: Tensor) -> Tensor:
        return unit(x)

    def to_frame(self, x: Tensor, raw: Tensor) -> Tensor:
        return _reflect(x, raw)[..., 1:]

    def from_frame(self, x: Tensor, v: Tensor) -> Tensor:
        """Return tangents in the coordinates of the surrounding space."""
        return _reflect(x, torch.nn.functional.pad(v, (1, 0)))


class AmbientSphereChart(SphereChart):
    """A fast form for many tangents: they keep the D coordinates of the surrounding space."""

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return SPHERE.logmap(x, y)

    def exp(self, x: Tensor, v: Tensor) -> Tensor:
        return unit(SPHERE.expmap(x, v))

    def log_jacobian(self, x: Tensor, v: Tensor) -> Tensor:
        angle = torch.linalg.vector_norm(v, dim=-1).clamp(1e-8, math.pi - 1e-4)
        return (self.size - 1) * (angle.sin() / angle).log()

    def frame(self, x: Tensor) -> Tensor:
        return tangent_frame(x)

    def tangent_part(self, x: Tensor, columns: Tensor) -> Tensor:
        return columns - x[:, :, None] * (x[:, None] @ columns)

    def carry(self, x: Tensor, y: Tensor, columns: Tensor) -> Tensor:
        return SPHERE.transp(x[:, None], y[:, None], columns.mT).mT
