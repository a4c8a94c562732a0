"""Final layers that turn a network's features into a distribution."""

import math

import torch
from torch import Tensor, nn

from .. import distributions
from .._core.arguments import check_integer
from .._core.geoopt import Manifold
from .._core.linalg import eigh, eye_like, orthonormalize, symmetrize
from .._core.spectral import spectral
from .._core.vectors import unit
from ..distributions import ManifoldDistribution
from ..manifolds import Rotations, chart_of, coordinates, from_coordinates, logm, point_axes
from ._output_base import Output, bounded, unbounded

# Up to this dimension a subspace is predicted through a symmetric matrix.
_SEAMLESS_DIM = 16
_LARGEST_LEVEL = 60
# A first draw's log-eigenvalues lie within about 1.4 times this. From a narrower start, the first
# gradients are so large that Adam takes short steps for long afterwards.
_FIRST_SPD_WIDTH = 2


def _first_factors(n_components: int, rank: int, size: int) -> Tensor:
    """Return random columns, since a zero factor would lie on a saddle."""
    return unit(torch.randn(n_components, rank, size))


class VonMisesFisherOutput(Output):
    """Predicts a direction in ``dim`` coordinates, with its concentration.

    Args:
        in_features: the length of the last axis of the input.
        dim: D, for events [D].
        n_components: above 1, the output is a mixture of that many.

    >>> VonMisesFisherOutput(8, 3)(torch.randn(5, 8)).sample().shape
    torch.Size([5, 3])
    """

    def __init__(self, in_features: int, dim: int, n_components: int = 1) -> None:
        check_integer("dim", dim, 2)
        super().__init__(in_features, n_components, dim)
        self.dim = dim
        self._start_at(unit(torch.randn(n_components, dim)))

    def _distribution(
        self, width: Tensor, place: Tensor, more: Tensor, spread: Tensor
    ) -> ManifoldDistribution:
        kappa = math.sqrt(self.dim) * bounded(width, 16).exp() / spread**2
        return distributions.VonMisesFisher(unit(place), kappa, validate_args=False)

    def _free(self, points: Tensor) -> Tensor:
        return unit(points)


class TangentGaussianOutput(Output):
    """Predicts a direction with a covariance: isotropic, plus ``rank`` directions of spread.

    Args:
        in_features: the length of the last axis of the input.
        dim: D, for events [D].
        n_components: above 1, the output is a mixture of that many.
        rank: r, of the covariance factor [..., D, r].

    >>> TangentGaussianOutput(8, 3, rank=2)(torch.randn(5, 8)).sample().shape
    torch.Size([5, 3])
    """

    def __init__(self, in_features: int, dim: int, n_components: int = 1, rank: int = 0) -> None:
        check_integer("dim", dim, 2)
        check_integer("rank", rank, 0)
        super().__init__(in_features, n_components, dim, dim * rank)
        self.dim = dim
        self.rank = rank
        locs = unit(torch.randn(n_components, dim))
        self._start_at(locs, _first_factors(n_components, rank, dim))

    def _distribution(
        self, width: Tensor, place: Tensor, more: Tensor, spread: Tensor
    ) -> ManifoldDistribution:
        # The spread stays under about one radian: beyond it the density rises to a pole at the
        # antipode, which training would chase.
        level = bounded(width, 12) + 1 + spread.log()
        scale = level.sigmoid() / math.sqrt(self.dim - 1)
        factor = scale[..., None, None] / 2 * more.unflatten(-1, (self.rank, self.dim)).mT
        return distributions.TangentGaussian(unit(place), scale, factor, validate_args=False)

    def _free(self, points: Tensor) -> Tensor:
        return unit(points)


class WatsonOutput(Output):
    """Predicts an axis in ``dim`` coordinates or, with ``rank`` above 1, a subspace.

    Up to 16 coordinates it takes the top eigenvectors of a predicted symmetric matrix. A predicted
    vector would have to jump to its opposite somewhere, and be wrong along that seam.

    Args:
        in_features: the length of the last axis of the input.
        dim: D, for events [D].
        n_components: above 1, the output is a mixture of that many.
        rank: d, of the basis [..., D, d].

    >>> WatsonOutput(8, 3)(torch.randn(5, 8)).sample().shape
    torch.Size([5, 3])
    """

    def __init__(self, in_features: int, dim: int, n_components: int = 1, rank: int = 1) -> None:
        check_integer("rank", rank)
        check_integer("dim", dim, rank + 1)
        bases = orthonormalize(torch.randn(n_components, dim, rank))
        start = coordinates(bases @ bases.mT) if dim <= _SEAMLESS_DIM else bases.flatten(1)
        if start.shape[1] == dim * rank and dim <= _SEAMLESS_DIM:  # The width tells the two forms.
            start = nn.functional.pad(start, (0, 1))
        super().__init__(in_features, n_components, start.shape[1])
        self.dim = dim
        self.rank = rank
        self._start_at(start)

    @property
    def _predicts_a_basis(self) -> bool:
        return len(self.centre) == self.dim * self.rank

    def _distribution(
        self, width: Tensor, place: Tensor, more: Tensor, spread: Tensor
    ) -> ManifoldDistribution:
        if self._predicts_a_basis:
            basis = orthonormalize(place.unflatten(-1, (self.dim, self.rank)))
        else:
            matrix = from_coordinates(place[..., : math.comb(self.dim + 1, 2)])
            basis = eigh(matrix.double())[1][..., -self.rank :].to(place.dtype)
        kappa = self.dim / 2 * bounded(width, 16).exp() / spread**2
        return distributions.GeneralizedWatson(basis, kappa, validate_args=False)

    def _free(self, points: Tensor) -> Tensor:
        points = unit(points)
        axes = eigh(points.mT @ points)[1].flip(1)[:, : self.rank]
        # Each target stands for the leading subspace of all, turned to pass through it.
        along = unit(points @ axes)
        bases = axes + (points - along @ axes.mT)[:, :, None] * along[:, None]
        if self._predicts_a_basis:
            return bases.flatten(1)
        free = coordinates(bases @ bases.mT)
        return nn.functional.pad(free, (0, len(self.centre) - free.shape[1]))


def _shape_limit(size: int, dtype: torch.dtype) -> float:
    """Return half the log condition number that the dtype can hold as positive definite."""
    return -math.log(4 * size * torch.finfo(dtype).eps) / 2


def _level_and_shape(logarithm: Tensor) -> tuple[Tensor, Tensor]:
    level = logarithm.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    return level, logarithm - level * eye_like(logarithm)


def _positive_definite(raw: Tensor, size: int) -> Tensor:
    """Return the SPD matrices whose logarithms have about these lower triangles, doubled."""
    own = torch.arange(size, device=raw.device)
    row = own.maximum(own[:, None])
    column = own.minimum(own[:, None])
    entries = raw[..., row * (row + 1) // 2 + column]
    level, shape = _level_and_shape(entries * (1 + eye_like(entries)) / 2)
    limit = _shape_limit(size, raw.dtype)
    shape = spectral(shape, lambda values: bounded(values, limit).exp())
    return symmetrize(shape) * bounded(level, _LARGEST_LEVEL).exp()


def _log_triangles(points: Tensor, dtype: torch.dtype) -> Tensor:
    """Undo :func:`_positive_definite`."""
    size = points.shape[-1]
    level, shape = _level_and_shape(logm(points))
    limit = _shape_limit(size, torch.promote_types(dtype, torch.float32))
    shape = spectral(shape, lambda values: unbounded(values, limit))
    logarithm = shape + unbounded(level, _LARGEST_LEVEL) * eye_like(shape)
    row, column = torch.tril_indices(size, size, device=points.device)
    return (logarithm * (2 - eye_like(shape)))[..., row, column]


class SPDNormalOutput(Output):
    """Predicts an SPD matrix of ``size`` rows, starting near the identity, with its spread.

    Args:
        in_features: the length of the last axis of the input.
        size: n, for events [n, n].
        n_components: above 1, the output is a mixture of that many.

    >>> SPDNormalOutput(8, 3)(torch.randn(5, 8)).mode.shape
    torch.Size([5, 3, 3])
    """

    def __init__(self, in_features: int, size: int, n_components: int = 1) -> None:
        check_integer("size", size)
        entries = size * (size + 1) // 2
        super().__init__(in_features, n_components, entries)
        self.size = size
        self._start_at(unit(torch.randn(n_components, entries)) / 2 * (n_components > 1))
        self._bias()[:, 0] = math.log(_FIRST_SPD_WIDTH)

    def _distribution(
        self, width: Tensor, place: Tensor, more: Tensor, spread: Tensor
    ) -> ManifoldDistribution:
        scale = spread * bounded(width, 8).exp() / math.sqrt(self.size)
        loc = _positive_definite(place, self.size)
        return distributions.SPDNormal(loc, scale, validate_args=False)

    def _free(self, points: Tensor) -> Tensor:
        return _log_triangles(points, self.centre.dtype)


class SPDTangentGaussianOutput(Output):
    """Predicts an SPD matrix, starting near the identity, and in which directions it is unsure.

    Args:
        in_features: the length of the last axis of the input.
        size: n, for events [n, n].
        n_components: above 1, the output is a mixture of that many.
        rank: r, of the covariance factor [..., m, r], where m = n(n + 1)/2; by default m − 1,
            which gives any covariance, but at most 8.

    >>> SPDTangentGaussianOutput(8, 3, rank=2)(torch.randn(5, 8)).rsample().shape
    torch.Size([5, 3, 3])
    """

    def __init__(
        self, in_features: int, size: int, n_components: int = 1, rank: int | None = None
    ) -> None:
        check_integer("size", size)
        entries = size * (size + 1) // 2
        rank = min(entries - 1, 8) if rank is None else rank
        check_integer("rank", rank, 0)
        super().__init__(in_features, n_components, entries, entries * rank)
        self.size = size
        self.rank = rank
        places = unit(torch.randn(n_components, entries)) / 2 * (n_components > 1)
        self._start_at(places, _first_factors(n_components, rank, entries))
        self._bias()[:, 0] = math.log(_FIRST_SPD_WIDTH * math.sqrt(size))

    def _distribution(
        self, width: Tensor, place: Tensor, more: Tensor, spread: Tensor
    ) -> ManifoldDistribution:
        usual = spread / self.size
        scale = usual * bounded(width, 8).exp()
        factor = usual * bounded(more, 100).unflatten(-1, (self.rank, place.shape[-1])).mT
        loc = _positive_definite(place, self.size)
        return distributions.SPDTangentGaussian(loc, scale, factor, validate_args=False)

    def _free(self, points: Tensor) -> Tensor:
        return _log_triangles(points, self.centre.dtype)


class WrappedNormalOutput(Output):
    """Predicts a point on any manifold, and in which directions it is unsure.

    No prediction has a seam: an angle comes from a sine and a cosine, and a rotation from the top
    eigenvector of a symmetric matrix.

    Args:
        in_features: the length of the last axis of the input.
        manifold: any that :class:`torchmix.distributions.WrappedNormal` takes.
        dim: the length of a point, or its shape. Rotations and products need none.
        n_components: above 1, the output is a mixture of that many.
        rank: r, of the covariance factor; by default enough for any covariance, but at most 8.

    >>> from torchmix.manifolds import Rotations
    >>> WrappedNormalOutput(8, Rotations())(torch.randn(5, 8)).rsample().shape
    torch.Size([5, 3, 3])
    """

    def __init__(
        self,
        in_features: int,
        manifold: Manifold,
        dim: int | tuple[int, ...] | None = None,
        n_components: int = 1,
        rank: int | None = None,
    ) -> None:
        axes = point_axes(manifold)
        if dim is None:
            dim = 3 if isinstance(manifold, Rotations) else getattr(manifold, "n_elements", None)
        if not isinstance(dim, tuple):
            check_integer("dim", dim)
        chart = chart_of(manifold, dim if isinstance(dim, tuple) else (dim or 0,) * axes)
        rank = min(chart.size - 1, 8) if rank is None else rank
        check_integer("rank", rank, 0)
        super().__init__(in_features, n_components, chart.free_size, rank * chart.free_tangent_size)
        self.manifold = manifold
        self.dim = chart.shape
        self.rank = rank
        places = torch.randn(n_components, chart.free_size)
        if not chart.wraps:  # On a compact manifold, zero stands for no point.
            places *= (n_components > 1) / 2 / chart.size**0.5
            places += self._free(chart.origin(places.double())).detach()
        self._start_at(places, _first_factors(n_components, rank, chart.free_tangent_size))

    def _distribution(
        self, width: Tensor, place: Tensor, more: Tensor, spread: Tensor
    ) -> ManifoldDistribution:
        chart = chart_of(self.manifold, self.dim)
        loc = chart.from_free(place.double())
        # Where the law wraps, a wider one would rise to a pole, which training would chase.
        level = bounded(width, 12) + spread.log()
        scale = 1.5 * level.sigmoid() if chart.wraps else level.exp() / chart.size**0.5
        factor = None
        if self.rank:
            columns = bounded(more.double(), 100).unflatten(-1, (self.rank, -1))
            columns = chart.to_frame(loc.unsqueeze(-1 - len(self.dim)), columns)
            factor = scale[..., None, None] / 2 * columns.mT.to(scale.dtype)
        loc = chart.rounded(loc, scale.dtype)
        return distributions.WrappedNormal(self.manifold, loc, scale, factor, validate_args=False)

    def _free(self, points: Tensor) -> Tensor:
        return chart_of(self.manifold, self.dim).to_free(points)
