"""The chart of any manifold: one of geoopt's or ours, a product of them, or a user's own."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._core.geoopt import Manifold, geoopt
from ._chart import Chart, FlatChart, Piece
from ._hyperbolic import BallChart, HyperboloidChart
from ._rotations import RotationChart, Rotations
from ._spd import SPDChart
from ._sphere import SphereChart
from ._torus import Torus, TorusChart

#: What a user's manifold must define; ``other_logmaps`` is optional.
OWN_METHODS = "expmap", "logmap", "inner", "projx", "orthonormal_frame", "log_exp_jacobian"


class _ProductChart(Chart):
    """Points are their factors' points, flattened and joined, as in geoopt."""

    def __init__(self, factors: list[Chart]) -> None:
        self.factors = factors
        self.lengths = [math.prod(chart.shape) for chart in factors]
        super().__init__((sum(self.lengths),), sum(chart.size for chart in factors))
        self.wraps = any(chart.wraps for chart in factors)
        self.free_size = sum(chart.free_size for chart in factors)
        self.free_tangent_size = sum(chart.free_tangent_size for chart in factors)

    def _points(self, x: Tensor) -> list[Tensor]:
        parts = zip(self.factors, x.split(self.lengths, -1), strict=True)
        return [part.unflatten(-1, chart.shape) for chart, part in parts]

    def _vectors(self, v: Tensor, size: str = "size") -> list[Tensor]:
        return list(v.split([getattr(chart, size) for chart in self.factors], -1))

    def _each(self, method: str, *columns: list[Tensor], **options: object) -> Iterator[Tensor]:
        for chart, *arguments in zip(self.factors, *columns, strict=True):
            yield getattr(chart, method)(*arguments, **options)

    def _joined(self, points: Iterator[Tensor]) -> Tensor:
        parts = zip(self.factors, points, strict=True)
        return torch.cat([part.flatten(-len(chart.shape)) for chart, part in parts], -1)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.cat([*self._each("log", self._points(x), self._points(y))], -1)

    def exp(self, x: Tensor, v: Tensor) -> Tensor:
        return self._joined(self._each("exp", self._points(x), self._vectors(v)))

    def log_jacobian(self, x: Tensor, v: Tensor) -> Tensor:
        return torch.stack([*self._each("log_jacobian", self._points(x), self._vectors(v))]).sum(0)

    def pieces(self, x: Tensor, v: Tensor) -> list[Piece]:
        parts = zip(self.factors, self._points(x), self._vectors(v), strict=True)
        return [piece for chart, point, vector in parts for piece in chart.pieces(point, vector)]

    def origin(self, like: Tensor) -> Tensor:
        return self._joined(self._each("origin", like=like))

    def contains(self, x: Tensor, tolerance: float) -> Tensor:
        return torch.stack([*self._each("contains", self._points(x), tolerance=tolerance)]).all(0)

    def project(self, x: Tensor) -> Tensor:
        return self._joined(self._each("project", self._points(x)))

    def rounded(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return self._joined(self._each("rounded", self._points(x), dtype=dtype))

    def features(self, centre: Tensor, x: Tensor) -> Tensor:
        return torch.cat([*self._each("features", self._points(centre), self._points(x))], -1)

    def units(self, variances: Tensor) -> Tensor:
        own = torch.cat([part.mean().expand_as(part) for part in self._vectors(variances)])
        share = own / own.mean().clamp_min(1e-300)
        # A factor that doesn't vary has no scale of its own.
        return share.where(share > 1e-20, 1).sqrt()

    def features_in(self, units: Tensor, centre: Tensor, x: Tensor) -> Tensor:
        columns = self._vectors(units), self._points(centre), self._points(x)
        return torch.cat([*self._each("features_in", *columns)], -1)

    def from_free(self, raw: Tensor) -> Tensor:
        return self._joined(self._each("from_free", self._vectors(raw, "free_size")))

    def to_free(self, x: Tensor) -> Tensor:
        return torch.cat([*self._each("to_free", self._points(x))], -1)

    def check_range(self, x: Tensor, dtype: torch.dtype) -> None:
        list(self._each("check_range", self._points(x), dtype=dtype))

    def to_frame(self, x: Tensor, raw: Tensor) -> Tensor:
        vectors = self._vectors(raw, "free_tangent_size")
        return torch.cat([*self._each("to_frame", self._points(x), vectors)], -1)

    def angles(self, x: Tensor) -> Tensor:
        return torch.cat([*self._each("angles", self._points(x))], -1)


class OwnChart(Chart):
    """A user's manifold, through its ``OWN_METHODS``."""

    def __init__(self, manifold: Manifold, shape: tuple[int, ...]) -> None:
        self.manifold = manifold
        self.shape = shape
        self.axis = -1 - len(shape)
        like = next(iter(manifold.state_dict().values()), torch.empty(0, device="cpu"))
        frame = manifold.orthonormal_frame(self.origin(like.double()))
        if tuple(frame.shape[1:]) != shape:
            raise ValueError(
                f"{type(manifold).__name__}.orthonormal_frame must return [..., dimensions, "
                f"*{list(shape)}] for points [..., *{list(shape)}], got {list(frame.shape)}"
            )
        super().__init__(shape, len(frame))
        self.wraps = hasattr(manifold, "other_logmaps")
        self.free_size = self.free_tangent_size = math.prod(shape)

    def _coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        frame = self.manifold.orthonormal_frame(x)
        return self.manifold.inner(x.unsqueeze(self.axis), frame, u.unsqueeze(self.axis))

    def _tangent(self, x: Tensor, v: Tensor) -> Tensor:
        frame = self.manifold.orthonormal_frame(x).flatten(-len(self.shape))
        return (v.unsqueeze(-1) * frame).sum(-2).unflatten(-1, self.shape)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return self._coordinates(x, self.manifold.logmap(x, y))

    def exp(self, x: Tensor, v: Tensor) -> Tensor:
        return self.manifold.expmap(x, self._tangent(x, v))

    def log_jacobian(self, x: Tensor, v: Tensor) -> Tensor:
        return self.manifold.log_exp_jacobian(x, self._tangent(x, v)).expand(v.shape[:-1])

    def pieces(self, x: Tensor, v: Tensor) -> list[Piece]:
        if not self.wraps:
            return super().pieces(x, v)
        others = self.manifold.other_logmaps(x, self._tangent(x, v))
        at = x.unsqueeze(self.axis)
        every = torch.cat([v.unsqueeze(-2), self._coordinates(at, others)], -2)
        return [Piece(every, self.log_jacobian(at, every))]

    def origin(self, like: Tensor) -> Tensor:
        steps = torch.arange(1, math.prod(self.shape) + 1, device=like.device).to(like.dtype)
        return self.project((steps.square().sin() / len(steps)).view(self.shape))

    def contains(self, x: Tensor, tolerance: float) -> Tensor:
        moved, x = (v.flatten(-len(self.shape)) for v in (self.project(x) - x, x))
        return moved.abs().amax(-1) <= tolerance * x.abs().amax(-1)

    def project(self, x: Tensor) -> Tensor:
        return self.manifold.projx(x)

    def from_free(self, raw: Tensor) -> Tensor:
        return self.project(raw.unflatten(-1, self.shape))

    def to_free(self, x: Tensor) -> Tensor:
        return x.flatten(-len(self.shape))

    def to_frame(self, x: Tensor, raw: Tensor) -> Tensor:
        return self._coordinates(x, self.manifold.proju(x, raw.unflatten(-1, self.shape)))


def _vector(shape: tuple[int, ...], least: int) -> bool:
    return len(shape) == 1 and shape[0] >= least


def _known(m: Manifold, shape: tuple[int, ...]) -> tuple[bool, Callable[[], Chart]] | None:
    """Tell whether one of the manifolds that we know has such points, and how to make its chart."""
    if isinstance(m, geoopt.ProductManifold):
        factors = zip(m.manifolds, m.shapes, strict=True)
        return shape == (m.n_elements,), lambda: _ProductChart(
            [chart_of(factor, tuple(own) or (1,)) for factor, own in factors]
        )
    if isinstance(m, geoopt.PoincareBall):
        return _vector(shape, 1), lambda: BallChart(shape, m.c)
    if isinstance(m, geoopt.Lorentz):
        return _vector(shape, 2), lambda: HyperboloidChart(shape, m.k)
    if isinstance(m, geoopt.Sphere) and m.projector is None:
        return _vector(shape, 2), lambda: SphereChart(shape)
    if isinstance(m, geoopt.SymmetricPositiveDefinite) and m.default_metric.value == "AIM":
        return len(shape) == 2 and shape[0] == shape[1] > 0, lambda: SPDChart(shape)
    if isinstance(m, Rotations):
        return shape == (3, 3), RotationChart
    if isinstance(m, Torus):
        return _vector(shape, 1), lambda: TorusChart(shape)
    if isinstance(m, geoopt.Euclidean):
        return len(shape) == point_axes(m) and 0 not in shape, lambda: FlatChart(shape)
    return None


def point_axes(manifold: Manifold) -> int:
    """Return how many axes a point has. A point of ``Euclidean()`` is a vector too."""
    if not isinstance(manifold, Manifold):
        raise TypeError(f"manifold must be a geoopt manifold, got {manifold!r}")
    return max(manifold.ndim or 0, 1)


def missing_methods(manifold: Manifold) -> list[str]:
    """Return the methods that keep a manifold, or any factor of it, from having a chart."""
    if isinstance(manifold, geoopt.ProductManifold):
        return sorted({name for factor in manifold.manifolds for name in missing_methods(factor)})
    if _known(manifold, ()):
        return []
    absent = {name: getattr(Manifold, name, None) for name in OWN_METHODS}
    return [k for k, base in absent.items() if getattr(type(manifold), k, None) is base]


def check_manifold(manifold: Manifold) -> None:
    """Raise unless wrapped normals can live on it."""
    point_axes(manifold)
    if missing := missing_methods(manifold):
        raise TypeError(
            f"a wrapped normal needs the methods {', '.join(missing)}, which {manifold!r} lacks; "
            "the manual's page on manifolds says what each returns"
        )


def chart_of(manifold: Manifold, shape: tuple[int, ...]) -> Chart:
    """Return the chart for points of this shape."""
    check_manifold(manifold)
    shape = tuple(shape)
    known = None if hasattr(manifold, "orthonormal_frame") else _known(manifold, shape)
    fits, make = known or (len(shape) == point_axes(manifold), lambda: OwnChart(manifold, shape))
    if not fits:
        raise ValueError(f"{manifold!r} has no points of shape {list(shape)}")
    return make()


def chart_for(manifold: Manifold, x: Tensor) -> Chart:
    """Return the chart for points like ``x``."""
    return chart_of(manifold, x.shape[-point_axes(manifold) :])
