"""What a valid row is, for each kind of data, and the form that algorithms get it in."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._core.geoopt import Manifold, geoopt
from .._core.linalg import eye_like, symmetrize
from .._core.vectors import sparse_rows, unit
from .._storage.registry import storable
from ..manifolds import expm, is_positive_definite, resolution

# What Space.prepare says of a row.
VALID, EMPTY, NOT_FINITE, ASYMMETRIC, SINGULAR, OFF_MANIFOLD = range(6)
COMPLAINTS = {
    NOT_FINITE: "NaN or inf in rows {rows}",
    ASYMMETRIC: "matrices that are not symmetric at {rows}",
    SINGULAR: (
        "matrices that are singular or not positive definite at {rows}. Covariances of "
        "average-referenced signals or of too few samples are singular; regularise them "
        "with shrinkage, such as shrinkage=0.01"
    ),
    OFF_MANIFOLD: (
        "points that are not on the family's manifold at {rows}. Check its curvature; a point of "
        "a ball lies strictly inside, and a rotation is orthonormal or a unit quaternion"
    ),
}


class Space:
    """A kind of row."""

    ndim = 1
    layout = "[N, D]"
    takes_sparse = False
    #: Whether small differences between large values matter, so integers need float64.
    has_offsets = False
    #: Whether rows are read in float64, whatever their dtype.
    in_float64 = False
    _manifolds: ClassVar[tuple[type, ...]] = (Manifold,)

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Tell whether rows can have this shape.

        Args:
            shape: that of one row.
        """
        return len(shape) == 1 and shape[0] >= 1

    def prepare(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return rows in standard form, and each one's status, or None if all are valid.

        Args:
            x: rows [n, ...].
        """
        raise NotImplementedError

    def shrunk(self, x: Tensor) -> Tensor:
        """Return rows as any shrinkage leaves them, with no check.

        Args:
            x: rows [n, ...].
        """
        return x

    def for_shape(self, shape: tuple[int, ...]) -> "Space":
        """Return the space for data whose shape ends like this, if rows come in several forms.

        Args:
            shape: that of the user's data.
        """
        return self

    def standard_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape that rows of this one have once they are prepared.

        Args:
            shape: that of one row.
        """
        return shape

    def from_noise(self, noise: Tensor) -> Tensor:
        """Return prepared rows that are well spread, from standard normal ones.

        Args:
            noise: [n, ...], of the rows' shape.
        """
        return self.prepare(noise if self.ndim == 1 else expm(noise / noise.shape[1] ** 0.5))[0]

    def has_geometry_of(self, manifold: Manifold) -> bool:
        """Tell whether points of this manifold are measured here as they should be.

        Args:
            manifold: the geoopt manifold that the rows came with.
        """
        return isinstance(manifold, self._manifolds)

    def check_manifold(self, manifold: Manifold | None) -> None:
        """Raise if the rows came as a geoopt tensor or parameter of another geometry.

        Args:
            manifold: the geoopt manifold that the rows came with.
        """
        if manifold is not None and not self.has_geometry_of(manifold):
            raise ValueError(
                f"the rows lie on {manifold!r}, whose geometry would be ignored here; use a "
                "mixture with families.WrappedNormalFamily(x.manifold), or pass "
                "x.as_subclass(torch.Tensor) to use their coordinates as they are"
            )

    def check_units(self, x: Tensor) -> None:
        """Raise if some of the user's rows are valid, but can't be meant as they would be read.

        Args:
            x: rows [n, ...].
        """


def row_status(x: Tensor, zero_is_empty: bool) -> Tensor:
    """Tell which rows aren't finite, and which are empty."""
    largest = x.flatten(1).abs().amax(1)
    return torch.where(largest.isfinite(), EMPTY * ((largest == 0) & zero_is_empty), NOT_FINITE)


@storable("Vectors")
class Vectors(Space):
    """Points [N, D] of flat space."""

    has_offsets = True
    _manifolds = (geoopt.Euclidean,)

    def prepare(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        total = (x.detach() if x.requires_grad else x).sum()
        return x, None if math.isfinite(total) else row_status(x, zero_is_empty=False)


@storable("Directions")
@dataclass
class Directions(Space):
    """Rows of which only the direction counts.

    Args:
        takes_sparse: whether rows [N, D] may be sparse.
        in_float64: whether they are read in float64. A fit sets it if their clusters are too close
            together for float32.
    """

    takes_sparse: bool = False
    in_float64: bool = False
    layout = "[N, D] with D >= 2"
    _manifolds = geoopt.Sphere, geoopt.Euclidean

    def fits(self, shape: tuple[int, ...]) -> bool:
        return len(shape) == 1 and shape[0] >= 2

    def prepare(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        if x.is_sparse:
            return self._prepare_sparse(x)
        # A product is much faster than a reduction along a short axis.
        if x.shape[1] < 16 < x.shape[0]:
            norm = (x.square() @ x.new_ones(x.shape[1], 1)).sqrt_()
        else:
            norm = torch.linalg.vector_norm(x, dim=1, keepdim=True)
        low, high = [float(norm)] * 2 if x.shape[0] == 1 else torch.stack(norm.aminmax()).tolist()
        if max(1 - low, high - 1) <= 3 * torch.finfo(x.dtype).eps:
            return x, None
        if low > 1e-12 and high < 1e12:
            return x / norm, None
        return unit(x), row_status(x, zero_is_empty=True)

    def _prepare_sparse(self, x: Tensor) -> tuple[Tensor, Tensor]:
        row = x.indices()[0]
        values = x.values()
        largest = values.new_zeros(len(x)).scatter_reduce_(0, row, values.abs(), "amax")
        values = values / torch.where(largest > 0, largest, 1)[row]
        norm = values.new_zeros(len(x)).index_add_(0, row, values.square()).sqrt()
        values = values / norm.clamp_min(0.5)[row]
        return sparse_rows(x.indices(), values, x.shape), row_status(norm[:, None], True)


@storable("Covariances")
@dataclass
class Covariances(Space):
    """SPD matrices, in float64, shrunk towards the identity of the same trace.

    Args:
        shrinkage: in [0, 1], how far each matrix of [N, n, n] moves.
        allow_zero: leave all-zero matrices out with a warning, rather than refuse them.
    """

    shrinkage: float = 0.0
    allow_zero: bool = True
    ndim = 2
    layout = "[N, n, n]"
    _manifolds = geoopt.SymmetricPositiveDefinite, geoopt.Euclidean

    def fits(self, shape: tuple[int, ...]) -> bool:
        return len(shape) == 2 and shape[0] == shape[1] >= 1

    def shrunk(self, x: Tensor) -> Tensor:
        if not self.shrinkage:
            return x
        level = x.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
        return (1 - self.shrinkage) * x + self.shrinkage * level * eye_like(x)

    def prepare(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        given = x
        x = x.double()
        even = (x - x.mT).abs().amax((1, 2)) <= 1e-2 * x.abs().amax((1, 2))
        x = self.shrunk(symmetrize(x))
        if not torch.compiler.is_compiling():
            # Nearly all matrices have a factor even with this much less diagonal, which is enough.
            lessened = x.addcmul(x, eye_like(x), value=-2 * x.shape[1] * resolution(given.dtype))
            if (even & (torch.linalg.cholesky_ex(lessened).info == 0) & x.sum().isfinite()).all():
                return x, None
        status = row_status(given, self.allow_zero)
        problem = torch.where(is_positive_definite(x, given.dtype), VALID, SINGULAR)
        return x, torch.where(status > 0, status, torch.where(even, problem, ASYMMETRIC))
