"""Manifolds as plain values, for files and settings; and copies whose curvature is fixed."""

import copy
import math
from typing import Any

import torch

from .._core.geoopt import Manifold, geoopt
from ._grassmann import Grassmann
from ._rotations import Rotations
from ._spd import SPD
from ._sphere import Sphere
from ._torus import Torus

#: A name, or a list of a name and its arguments.
Description = str | list[Any]
_PLAIN = {kind.__name__: kind for kind in (Sphere, SPD, Grassmann, Torus, Rotations)}
_CURVED = {k.__name__: k for k in (geoopt.PoincareBall, geoopt.PoincareBallExact, geoopt.Lorentz)}


def describe_manifold(m: Manifold) -> Description | None:
    """Return what :func:`build_manifold` takes, or None for a user's own manifold."""
    kind = type(m)
    if kind in _PLAIN.values():
        return kind.__name__
    if kind in (geoopt.Sphere, geoopt.SphereExact) and m.projector is None:
        return "Sphere"
    if kind is geoopt.SymmetricPositiveDefinite and m.default_metric.value == "AIM":
        return "SPD"
    if kind is geoopt.Euclidean:
        return ["Euclidean", m.ndim]
    if kind in _CURVED.values():
        curvature = next(m.parameters())
        return [
            kind.__name__,
            curvature.item(),
            curvature.dtype == torch.float64,
            curvature.requires_grad,
        ]
    if kind is geoopt.ProductManifold:
        factors = [describe_manifold(factor) for factor in m.manifolds]
        return None if None in factors else ["Product", factors, [list(s) for s in m.shapes]]
    return None


def build_manifold(description: Description) -> Manifold:
    """Return the manifold that was described, on the CPU."""
    with torch.device("cpu"), torch.inference_mode(False):
        match description:
            case str():
                return _PLAIN[description]()
            case ["Euclidean", axes]:
                return geoopt.Euclidean(axes)
            case ["Product", factors, shapes]:
                pairs = zip(map(build_manifold, factors), map(tuple, shapes), strict=True)
                return _product(list(pairs))
        name, value, wide, learnable = description
        manifold = _CURVED[name](learnable=learnable)
        dtype = torch.float64 if wide else torch.float32
        next(manifold.parameters()).data = torch.tensor(value, dtype=dtype)
        return manifold


def _product(factors: list[tuple[Manifold, tuple[int, ...]]]) -> Manifold:
    wide = any(factor.dtype == torch.float64 for factor, _ in factors)
    return geoopt.ProductManifold(*((m.double() if wide else m, shape) for m, shape in factors))


def hyperbolic(name: str, curvature: float) -> Manifold:
    """Return a ``PoincareBall`` of this c or a ``Lorentz`` of this k, to float64's last digit."""
    # The ball holds the inverse of softplus.
    raw = curvature if name == "Lorentz" else curvature + math.log(-math.expm1(-curvature))
    return build_manifold([name, raw, True, False])


def fixed(m: Manifold) -> Manifold:
    """Return a copy that no optimizer changes, and that shares nothing with the original."""
    if type(m) is geoopt.ProductManifold:
        return _product(list(zip(map(fixed, m.manifolds), m.shapes, strict=True)))
    if type(m) in _CURVED.values():
        return hyperbolic(type(m).__name__, (m.k if type(m) is geoopt.Lorentz else m.c).item())
    described = describe_manifold(m)
    return build_manifold(described) if described else copy.deepcopy(m).requires_grad_(False)


def same_geometry(a: Manifold, b: Manifold) -> bool:
    """Tell whether two manifolds are of one kind, and have about the same curvature."""
    first = fixed(a)
    second = fixed(b)
    kinds = [
        [type(part).__name__.removesuffix("Exact") for part in m.modules()] for m in (first, second)
    ]
    pairs = zip(first.parameters(), second.parameters(), strict=False)
    return kinds[0] == kinds[1] and all(torch.allclose(p, q, 1e-4, 1e-6) for p, q in pairs)
