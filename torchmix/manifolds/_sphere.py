"""The unit sphere."""

import math

import torch
from torch import Tensor

from .._core.geoopt import geoopt
from .._core.precision import real
from .._core.vectors import dot, unit


def any_tangent(x: Tensor) -> Tensor:
    """Return some unit vector orthogonal to each point."""
    axis = torch.zeros_like(x).scatter(-1, x.abs().argmin(-1, keepdim=True), 1.0)
    return unit(axis - dot(axis, x) * x)


def tangent_frame(x: Tensor) -> Tensor:
    """Return an orthonormal basis [..., D, D − 1] of each tangent space, by a reflection."""
    eye = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    normal = unit(x + torch.where(x[..., :1] < 0, -eye[0], eye[0]))
    return eye[:, 1:] - 2 * normal.unsqueeze(-1) * normal[..., None, 1:]


def cos_root(square: Tensor) -> Tensor:
    """Return cos √square, smooth through 0."""
    small = square < 1e-4
    series = 1 - square / 2 * (1 - square / 12 * (1 - square / 30))
    return torch.where(small, series, torch.where(small, 1, square).sqrt().cos())


def sinc_root(square: Tensor) -> Tensor:
    """Return sin √square / √square, smooth through 0."""
    small = square < 1e-4
    root = torch.where(small, 1, square).sqrt()
    return torch.where(
        small, 1 - square / 6 * (1 - square / 20 * (1 - square / 42)), root.sin() / root
    )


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
        """Parallel-transport ``v`` along the shortest arc, which reflects it about x + y."""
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
