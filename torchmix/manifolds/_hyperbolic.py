"""Hyperbolic space, as geoopt's Poincaré ball and as its hyperboloid.

Both are worked in the unit ball, where each point p comes with its gap 1 − ‖p‖², so that nothing
cancels near the rim. The frame at a point is the origin's, carried there by parallel transport.
"""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from .._core.vectors import dot
from ._chart import Chart

# Below this squared argument, series stand in for quotients that would be 0/0.
_SMALL = 1e-6
# At a greater distance from the origin, in radii, float32 can't tell points of the ball apart.
_FARTHEST = 12.0


def _root(square: Tensor) -> tuple[Tensor, Tensor]:
    small = square < _SMALL
    return square.masked_fill(small, 1).sqrt(), small


class _HyperbolicChart(Chart):
    """The curvature is −1/``radius``²."""

    def __init__(self, shape: tuple[int, ...], size: int, radius: Tensor) -> None:
        super().__init__(shape, size)
        self.radius = radius

    @abstractmethod
    def in_ball(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return points in the unit ball, and their gaps [..., 1]."""

    @abstractmethod
    def from_ball(self, p: Tensor, gap: Tensor) -> Tensor: ...

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        p, own = self.in_ball(x)
        q, other = self.in_ball(y)
        chord = q - p
        gaps = own * other
        length = dot(chord, chord)
        # This is sinh² of half the distance. The direction is that of the Möbius sum (−p) ⊕ q.
        square = length / gaps
        sinh, small = _root(square)
        ratio = torch.where(small, 1 - square / 6 * (1 - 0.45 * square), sinh.asinh() / sinh)
        factor = 2 * self.radius * ratio * (gaps * (gaps + length)).rsqrt()
        return (factor * own) * chord - (factor * length) * p

    def exp(self, x: Tensor, v: Tensor) -> Tensor:
        p, gap = self.in_ball(x)
        half = v / (2 * self.radius)
        square = dot(half, half)
        length, small = _root(square)
        w = half * torch.where(small, 1 - square / 3 * (1 - 0.4 * square), length.tanh() / length)
        rest = torch.where(small, 1 - dot(w, w), length.clamp_max(100).cosh().pow(-2))
        bottom = dot(p + w, p + w) + gap * rest
        return self.from_ball(p + gap * (w + dot(w, w) * p) / bottom, gap * rest / bottom)

    def log_jacobian(self, x: Tensor, v: Tensor) -> Tensor:
        square = v.square().sum(-1) / self.radius.square()
        r, small = _root(square)
        log_ratio = r + (-(-2 * r).expm1() / (2 * r)).log()
        return (self.size - 1) * torch.where(small, square / 6 * (1 - square / 30), log_ratio)

    def from_free(self, raw: Tensor) -> Tensor:
        bounded = raw * (1 + dot(raw, raw) / _FARTHEST**2).rsqrt()
        return self.exp(self.origin(raw), self.radius * bounded)

    def to_free(self, x: Tensor) -> Tensor:
        bounded = super().to_free(x) / self.radius
        return bounded * (1 - dot(bounded, bounded) / _FARTHEST**2).clamp_min(0.01).rsqrt()


class BallChart(_HyperbolicChart):
    def __init__(self, shape: tuple[int, ...], curvature: Tensor) -> None:
        super().__init__(shape, shape[0], curvature.double().rsqrt())

    def in_ball(self, x: Tensor) -> tuple[Tensor, Tensor]:
        p = x / self.radius
        return p, (1 - dot(p, p)).clamp_min(1e-16)

    def from_ball(self, p: Tensor, gap: Tensor) -> Tensor:
        return self.rounded(p * self.radius, p.dtype)

    def contains(self, x: Tensor, tolerance: float) -> Tensor:
        return x.square().sum(-1) < self.radius.square()

    def _within(self, x: Tensor, margin: float) -> Tensor:
        excess = (dot(x, x) / (self.radius * (1 - margin)).square()).clamp_min(1)
        return x * excess.rsqrt()

    def project(self, x: Tensor) -> Tensor:
        inside = self.contains(x, 0).unsqueeze(-1)
        return x.where(inside, self._within(x, 2 * math.exp(-_FARTHEST)))

    def rounded(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return self._within(x, 4 * torch.finfo(dtype).eps).to(dtype)

    def check_range(self, x: Tensor, dtype: torch.dtype) -> None:
        beyond = self.in_ball(x)[1] < 8 * torch.finfo(dtype).eps
        if beyond.double().mean() > 0.01:
            raise ValueError(
                f"these draws lie nearer to the ball's rim than {dtype} can hold; use a smaller "
                "scale, float64 or the Lorentz model"
            )


class HyperboloidChart(_HyperbolicChart):
    """Only a point's last coordinates are read, since they fix the first with more digits."""

    def __init__(self, shape: tuple[int, ...], squared_radius: Tensor) -> None:
        super().__init__(shape, shape[0] - 1, squared_radius.double().sqrt())

    def _height(self, x: Tensor) -> Tensor:
        return (dot(x[..., 1:], x[..., 1:]) + self.radius.square()).sqrt()

    def in_ball(self, x: Tensor) -> tuple[Tensor, Tensor]:
        bottom = self._height(x) + self.radius
        return x[..., 1:] / bottom, 2 * self.radius / bottom

    def from_ball(self, p: Tensor, gap: Tensor) -> Tensor:
        return self.project(torch.cat([gap, 2 * self.radius * p / gap], -1))

    def origin(self, like: Tensor) -> Tensor:
        return self.project(super().origin(like))

    def contains(self, x: Tensor, tolerance: float) -> Tensor:
        return (x[..., :1] / self._height(x) - 1).abs().squeeze(-1) <= tolerance

    def project(self, x: Tensor) -> Tensor:
        return torch.cat([self._height(x), x[..., 1:]], -1)
