"""Rotations of three dimensions. The maps work on unit quaternions, which lose no digits."""

import math

import torch
from torch import Tensor

from .._core.geoopt import geoopt
from .._core.linalg import eigh, eye_like
from .._core.precision import real
from .._core.vectors import dot, unit
from ._chart import Chart, Piece, along_the_geodesic
from ._spd import coordinates, from_coordinates
from ._sphere import angle_over_sine, cos_root, sinc_root


def _hat(v: Tensor) -> Tensor:
    """Return the matrices of the cross products with vectors [..., 3]."""
    a, b, c = v.unbind(-1)
    zero = torch.zeros_like(v[..., 0])
    return torch.stack([zero, -c, b, c, zero, -a, -b, a, zero], -1).unflatten(-1, (3, 3))


def _axis(x: Tensor) -> Tensor:
    """Return the vector whose cross-product matrix is x − xᵀ."""
    skew = x - x.mT
    return torch.stack([skew[..., 2, 1], skew[..., 0, 2], skew[..., 1, 0]], -1)


def from_quaternion(q: Tensor) -> Tensor:
    """Return the rotation matrices of quaternions (w, x, y, z), of any length and either sign.

    Args:
        q: [..., 4].

    Returns:
        [..., 3, 3].

    >>> from_quaternion(torch.tensor([0.0, 0.0, 0.0, 1.0])).diagonal()
    tensor([-1., -1.,  1.])
    """
    q = unit(real(q))
    w = q[..., :1, None]
    v = q[..., 1:]
    outer = v.unsqueeze(-1) * v.unsqueeze(-2)
    return (2 * w * w - 1) * eye_like(v) + 2 * (outer + w * _hat(v))


def _outer_form(x: Tensor) -> Tensor:
    """Return 4·q·qᵀ for a rotation. For any matrix, its top eigenvector is the nearest one's q."""
    trace = x.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
    axis = _axis(x)
    lower = torch.cat([axis.unsqueeze(-1), x + x.mT + (1 - trace[..., None]) * eye_like(x)], -1)
    return torch.cat([torch.cat([1 + trace, axis], -1).unsqueeze(-2), lower], -2)


def to_quaternion(x: Tensor) -> Tensor:
    """Return unit quaternions (w, x, y, z), with w ≥ 0, of rotation matrices ``x`` [..., 3, 3].

    >>> to_quaternion(torch.eye(3))
    tensor([1., 0., 0., 0.])
    """
    form = _outer_form(real(x))
    longest = form.diagonal(dim1=-2, dim2=-1).argmax(-1)[..., None, None]
    q = unit(form.take_along_dim(longest, -2).squeeze(-2))
    return torch.where(q[..., :1] < 0, -q, q)


def _left_product(q: Tensor) -> Tensor:
    """Return the matrices [..., 4, 4] that multiply a quaternion by ``q`` from the left."""
    w, a, b, c = q.unbind(-1)
    entries = [w, -a, -b, -c, a, w, -c, b, b, c, w, -a, c, -b, a, w]
    return torch.stack(entries, -1).unflatten(-1, (4, 4))


class RotationChart(Chart):
    """A tangent at x is the axis, times the angle, of a turn in x's own frame."""

    wraps = True

    def __init__(self) -> None:
        super().__init__((3, 3), 3)
        self.free_size = 10

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        q = torch.einsum("...ji,...j->...i", _left_product(to_quaternion(x)), to_quaternion(y))
        q = torch.where(q[..., :1] < 0, -q, q)
        return 2 * angle_over_sine(dot(q[..., 1:], q[..., 1:]), q[..., :1]) * q[..., 1:]

    def exp(self, x: Tensor, v: Tensor) -> Tensor:
        square = dot(v, v) / 4
        return x @ from_quaternion(torch.cat([cos_root(square), sinc_root(square) * v / 2], -1))

    def log_jacobian(self, x: Tensor, v: Tensor) -> Tensor:
        return sinc_root(v.square().sum(-1) / 4).square().log()

    def pieces(self, x: Tensor, v: Tensor) -> list[Piece]:
        return [along_the_geodesic(v, self.log_jacobian(x, v))]

    def origin(self, like: Tensor) -> Tensor:
        return torch.eye(3, dtype=like.dtype, device=like.device)

    def contains(self, x: Tensor, tolerance: float) -> Tensor:
        orthonormal = (x.mT @ x - eye_like(x)).abs().amax((-2, -1)) <= tolerance
        volume = (torch.linalg.cross(x[..., 0], x[..., 1]) * x[..., 2]).sum(-1)
        return orthonormal & (volume > 0)

    def project(self, x: Tensor) -> Tensor:
        return from_quaternion(eigh(_outer_form(x))[1][..., -1])

    def features(self, centre: Tensor, x: Tensor) -> Tensor:
        return x.flatten(-2) / math.sqrt(2)

    def from_free(self, raw: Tensor) -> Tensor:
        # No map from four numbers or fewer is continuous (Peretroukhin et al. 2020).
        return from_quaternion(eigh(from_coordinates(raw))[1][..., -1])

    def to_free(self, x: Tensor) -> Tensor:
        return coordinates(_outer_form(x) / 4)


_CHART = RotationChart()


class Rotations(geoopt.manifolds.Manifold):
    """Rotation matrices [..., 3, 3]. Their distance is the angle between them; the volume is 8π².

    >>> half_turn = torch.diag(torch.tensor([-1.0, -1.0, 1.0]))
    >>> Rotations().dist(torch.eye(3), half_turn)
    tensor(3.1416)
    """

    name = "Rotations"
    ndim = 2
    reversible = False

    def __init__(self) -> None:
        super().__init__()

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        fits = tuple(shape[-2:]) == (3, 3)
        return fits, None if fits else f"`{name}` should have shape [..., 3, 3], got {list(shape)}"

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        valid = bool(_CHART.contains(x.double(), atol + rtol).all())
        return valid, None if valid else "`x` is not orthonormal with determinant 1"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        valid = torch.allclose(self.proju(x, u), u, atol=atol, rtol=rtol)
        return valid, None if valid else "`x.mT @ u` is not skew-symmetric"

    def projx(self, x: Tensor) -> Tensor:
        return _CHART.project(real(x).double()).to(x.dtype)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return x @ _hat(_axis(x.mT @ u) / 2)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return 2 * self.proju(x, u)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        products = torch.broadcast_tensors(x, u * (u if v is None else v))[1]
        return products.sum((-2, -1), keepdim) / 2

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        value = torch.linalg.vector_norm(_CHART.log(real(x).double(), real(y).double()), dim=-1)
        return (value[..., None, None] if keepdim else value).to(x.dtype)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        # The way through a quaternion keeps rounding from building up over many steps.
        moved = _CHART.exp(real(x).double(), _axis(x.mT @ u).double() / 2)
        return from_quaternion(to_quaternion(moved)).to(x.dtype)

    retr = expmap

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return x @ _hat(_CHART.log(real(x).double(), real(y).double())).to(x.dtype)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        halfway = _CHART.log(x.double(), y.double()) / 2
        half = _CHART.exp(_CHART.origin(halfway), halfway).to(x.dtype)
        return x @ half @ x.mT @ v @ half

    def random(
        self, *size: int, dtype: torch.dtype | None = None, device: torch.device | None = None
    ) -> Tensor:
        """Return uniform rotations of shape ``size``, which ends in 3, 3.

        Args:
            size: the result's shape.
            dtype: of the result.
            device: of the result.
        """
        self._assert_check_shape(shape := geoopt.utils.size2shape(*size), "size")
        noise = torch.randn(*shape[:-2], 4, dtype=dtype, device=device)
        return geoopt.ManifoldTensor(from_quaternion(noise), manifold=self)
