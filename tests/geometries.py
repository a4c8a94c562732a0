"""Manifolds for the tests, with independent grids and isometries of each."""

import math

import torch

from torchmix._core.geoopt import geoopt
from torchmix.data import storable
from torchmix.distributions import WrappedNormal
from torchmix.manifolds import Rotations, Torus, chart_of, from_quaternion


@storable("tests.HalfPlane")
class HalfPlane(geoopt.manifolds.Manifold):
    """A user's manifold: the plane with the metric (dx/2)² + (dy/y)², for y > 0."""

    name, ndim = "HalfPlane", 1

    def _unit(self, x):
        return torch.stack([torch.full_like(x[..., 0], 2), x[..., 1]], -1)

    def expmap(self, x, u):
        return torch.stack([x[..., 0] + u[..., 0], x[..., 1] * (u[..., 1] / x[..., 1]).exp()], -1)

    def logmap(self, x, y):
        return torch.stack([y[..., 0] - x[..., 0], x[..., 1] * (y[..., 1] / x[..., 1]).log()], -1)

    def inner(self, x, u, v=None, *, keepdim=False):
        return (u * (u if v is None else v) / self._unit(x) ** 2).sum(-1, keepdim)

    def projx(self, x):
        return torch.stack([x[..., 0], x[..., 1].abs()], -1)

    def orthonormal_frame(self, x):
        return self._unit(x).diag_embed()

    def log_exp_jacobian(self, x, u):
        return torch.zeros_like(u[..., 0])

    def proju(self, x, u):
        return u

    def egrad2rgrad(self, x, u):
        return u * self._unit(x) ** 2

    def _check_point_on_manifold(self, x, **_):
        return True, None

    retr, _check_vector_on_tangent = expmap, _check_point_on_manifold


def wide(value):
    return torch.tensor(value, dtype=torch.float64)


# Each name's manifold, and the shape of a point.
MANIFOLDS = {
    "ball": lambda: (geoopt.PoincareBall(wide(0.7)), (2,)),
    "lorentz": lambda: (geoopt.Lorentz(wide(2.0)), (3,)),
    "torus": lambda: (Torus(), (2,)),
    "rotations": lambda: (Rotations(), (3, 3)),
    "flat": lambda: (geoopt.Euclidean(1), (2,)),
    "sphere": lambda: (geoopt.Sphere(), (3,)),
    "spd": lambda: (geoopt.SymmetricPositiveDefinite(), (2, 2)),
    "product": lambda: (geoopt.ProductManifold((geoopt.Sphere(), 3), (Torus(), 1)), (4,)),
    "own": lambda: (HalfPlane(), (2,)),
}


def points(name, *batch, spread=0.7):
    """Return a manifold and some float64 points on it."""
    manifold, shape = MANIFOLDS[name]()
    origin = chart_of(manifold, shape).origin(wide(0.0))
    return manifold, WrappedNormal(manifold, origin, spread).sample(batch)


def clusters_on(name, size=120, spread=0.06):
    """Return a manifold, rows around three points that lie well apart, and their classes."""
    manifold, shape = MANIFOLDS[name]()
    chart, y = chart_of(manifold, shape), torch.arange(size) % 3
    steps = wide([[1.3, 0, 0], [0, 1.3, 0], [-0.9, -0.9, 0]])[:, : chart.size]
    # On the torus, the first cluster straddles the cut at π.
    centres = chart.exp(chart.origin(steps), steps * (math.pi / 1.3 if name == "torus" else 1))
    return manifold, WrappedNormal(manifold, centres[y], spread).sample(), y


def _grid(count, *ranges):
    axes = [
        low + (high - low) * (torch.arange(count).double() + 0.5) / count for low, high in ranges
    ]
    return *torch.cartesian_prod(*axes).mT, math.prod((b - a) / count for a, b in ranges)


def _direction(polar, around):
    return torch.stack([polar.sin() * around.cos(), polar.sin() * around.sin(), polar.cos()], -1)


def quadrature(name):
    """Return points and their volumes, from each manifold's textbook coordinates."""
    turn = (0, 2 * math.pi)
    if name in ("ball", "lorentz"):
        radius = 0.7**-0.5 if name == "ball" else 2**0.5
        r, angle, cell = _grid(400, (0, 9), turn)
        ray = torch.stack([angle.cos(), angle.sin()], -1)
        x = ray * (r / 2).tanh()[:, None]
        x = x if name == "ball" else torch.cat([r.cosh()[:, None], ray * r.sinh()[:, None]], 1)
        return radius * x, radius**2 * r.sinh() * cell
    if name in ("torus", "flat", "own"):
        a, b, cell = _grid(300, *[turn if name == "torus" else (-9, 9)] * 2)
        return torch.stack([2 * a, b.exp()] if name == "own" else [a, b], -1), cell + 0 * a
    if name == "sphere":
        polar, around, cell = _grid(300, (0, math.pi), turn)
        return _direction(polar, around), polar.sin() * cell
    if name == "product":
        polar, around, angle, cell = _grid(45, (0, math.pi), turn, turn)
        return torch.cat([_direction(polar, around), angle[:, None]], 1), polar.sin() * cell
    if name == "rotations":  # Hopf's coordinates on the quaternions, which cover them twice.
        t, a, b, cell = _grid(50, (0, math.pi / 2), (0, math.pi), turn)
        q = torch.stack(
            [t.cos() * a.cos(), t.cos() * a.sin(), t.sin() * b.cos(), t.sin() * b.sin()]
        )
        return from_quaternion(q.mT), 8 * t.sin() * t.cos() * cell
    a, b, c, cell = _grid(60, (-3, 3), (-3, 3), (-6, 6))  # Iwasawa's coordinates of a 2 × 2 matrix.
    factor = torch.stack([a.exp(), 0 * a, c * b.exp(), b.exp()], -1).view(-1, 2, 2)
    return factor @ factor.mT, 4 * 2**0.5 * cell + 0 * a
