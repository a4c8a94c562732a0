"""The flat torus."""

import math

import torch
from torch import Tensor

from .._core.geoopt import geoopt
from .._core.precision import real
from ._chart import FlatChart, Piece


def wrap_angle(x: Tensor) -> Tensor:
    """Return the same angles between −π and π."""
    return x.add((x.detach() / (2 * math.pi)).round_(), alpha=-2 * math.pi)


class Torus(geoopt.manifolds.Manifold):
    """Angles [..., d] in radians, each on its own circle. Results lie between −π and π.

    >>> Torus().dist(torch.tensor([3.0]), torch.tensor([-3.0]))
    tensor(0.2832)
    """

    name = "Torus"
    ndim = 1
    reversible = True

    def __init__(self) -> None:
        super().__init__()

    def _check_point_on_manifold(self, x: Tensor, **_: float) -> tuple[bool, str | None]:
        return (True, None) if x.isfinite().all() else (False, "`x` is not finite")

    def _check_vector_on_tangent(self, x: Tensor, u: Tensor, **_: float) -> tuple[bool, None]:
        return True, None

    def projx(self, x: Tensor) -> Tensor:
        return wrap_angle(real(x))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.broadcast_tensors(x, u)[1]

    egrad2rgrad = proju

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        return self.proju(x, u * (u if v is None else v)).sum(-1, keepdim)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return torch.linalg.vector_norm(self.logmap(x, y), dim=-1, keepdim=keepdim)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self.projx(x + u)

    retr = expmap

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return self.projx(y - x)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return torch.broadcast_tensors(x, y, v)[2]

    def random(
        self, *size: int, dtype: torch.dtype | None = None, device: torch.device | None = None
    ) -> Tensor:
        """Return uniform angles.

        Args:
            size: the result's shape, [..., d].
            dtype: of the result.
            device: of the result.
        """
        draws = torch.rand(geoopt.utils.size2shape(*size), dtype=dtype, device=device)
        return geoopt.ManifoldTensor(math.pi * (2 * draws - 1), manifold=self)


class TorusChart(FlatChart):
    wraps = True

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape)
        self.free_size = 2 * self.size

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return wrap_angle(super().log(x, y))

    def exp(self, x: Tensor, v: Tensor) -> Tensor:
        return wrap_angle(super().exp(x, v))

    def pieces(self, x: Tensor, v: Tensor) -> list[Piece]:
        flat = self.log_jacobian(x, v).unsqueeze(-1)
        return [Piece(angle.unsqueeze(-1), flat, circle=True) for angle in v.split(1, -1)]

    def project(self, x: Tensor) -> Tensor:
        return wrap_angle(x)

    def features(self, centre: Tensor, x: Tensor) -> Tensor:
        return torch.cat([self.angles(x).cos(), self.angles(x).sin()], -1)

    def from_free(self, raw: Tensor) -> Tensor:
        cosine, sine = raw.chunk(2, -1)
        return torch.atan2(sine, cosine + 1e-30).unflatten(-1, self.shape)

    def to_free(self, x: Tensor) -> Tensor:
        return self.features(x, x)

    def angles(self, x: Tensor) -> Tensor:
        return x.flatten(-len(self.shape))
