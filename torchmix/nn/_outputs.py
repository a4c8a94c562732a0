"""Final layers that turn a network's features into a distribution.

All their parameters are Euclidean, so any optimizer trains them. They run in full precision
under autocast, and start from a broad distribution that barely depends on the features.
"""

import inspect
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution

from .. import distributions
from .._core.arguments import check_integer
from .._core.geoopt import Manifold
from .._core.linalg import eigh, orthonormalize, symmetrize
from .._core.precision import full_precision, promote
from .._core.spectral import spectral
from .._core.vectors import unit
from ..manifolds import Rotations, chart_of, coordinates, from_coordinates, point_axes

# Up to this dimension a subspace is predicted through a symmetric matrix.
_SEAMLESS_DIM = 16


def _bounded(x: Tensor, limit: float) -> Tensor:
    """Squash smoothly into ±limit, so that no activation can overflow a density."""
    return limit * torch.tanh(x / limit)


class _Output(nn.Module):
    """A linear map to ``width`` numbers for each component, and one more for its weight."""

    def __init__(self, in_features: int, width: int, n_components: int) -> None:
        super().__init__()
        check_integer("in_features", in_features)
        check_integer("n_components", n_components)
        self.in_features, self.n_components = in_features, n_components
        self.linear = nn.Linear(in_features, n_components * (width + (n_components > 1)))
        with torch.no_grad():
            self.linear.weight.mul_(0.1)
            self.linear.bias.zero_()

    def reset_parameters(self) -> None:
        """Start again from a broad distribution, as after ``to_empty``."""
        names = inspect.signature(type(self)).parameters
        with torch.device("cpu"):
            fresh = type(self)(**{name: getattr(self, name) for name in names}).linear
        self.linear.out_features = fresh.out_features
        for own, new in zip(self.linear.parameters(), fresh.parameters(), strict=True):
            own.data = new.data.to(own)

    def _bias(self) -> Tensor:
        return self.linear.bias.detach().view(self.n_components, -1)

    def forward(self, features: Tensor) -> Distribution:
        """Return a distribution whose batch shape is that of ``features`` [..., in_features]."""
        with full_precision(features):
            weight = promote(self.linear.weight)
            raw = nn.functional.linear(features.to(weight.dtype), weight, promote(self.linear.bias))
            if self.n_components == 1:
                return self._distribution(raw)
            raw = raw.unflatten(-1, (self.n_components, -1))
            choice = Categorical(logits=raw[..., -1], validate_args=False)
            return distributions.MixtureWithMode(choice, self._distribution(raw[..., :-1]), False)

    def _distribution(self, raw: Tensor) -> Distribution:
        raise NotImplementedError


class VonMisesFisherOutput(_Output):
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
        super().__init__(in_features, dim + 1, n_components)
        self.dim = dim
        self._bias()[:, 1 : dim + 1] = unit(torch.randn(n_components, dim))

    def _distribution(self, raw: Tensor) -> Distribution:
        kappa = math.sqrt(self.dim) * _bounded(raw[..., 0], 16).exp()
        return distributions.VonMisesFisher(unit(raw[..., 1:]), kappa, validate_args=False)


class TangentGaussianOutput(_Output):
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
        width = 1 + dim * (1 + rank)
        super().__init__(in_features, width, n_components)
        self.dim, self.rank = dim, rank
        # A zero factor would be a saddle, with no gradient.
        self._bias()[:, 1:width] = unit(torch.randn(n_components, 1 + rank, dim)).flatten(1)

    def _distribution(self, raw: Tensor) -> Distribution:
        # The spread stays under about one radian: beyond it the density rises to a pole at the
        # antipode, which training would chase.
        scale = torch.sigmoid(_bounded(raw[..., 0], 12) + 1) / math.sqrt(self.dim - 1)
        vectors = raw[..., 1:].unflatten(-1, (1 + self.rank, self.dim))
        factor = scale[..., None, None] / 2 * vectors[..., 1:, :].mT if self.rank else None
        return distributions.TangentGaussian(unit(vectors[..., 0, :]), scale, factor, False)


class WatsonOutput(_Output):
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
        super().__init__(in_features, 1 + start.shape[1], n_components)
        self.dim, self.rank = dim, rank
        self._bias()[:, 1 : 1 + start.shape[1]] = start

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """Take on the form that predicts the basis itself, if the weights are of that form."""
        rows = self.n_components * (1 + self.dim * self.rank + (self.n_components > 1))
        if len(state.get(f"{prefix}linear.bias", ())) == rows != self.linear.out_features:
            self.linear.out_features = rows
            for parameter in self.linear.parameters():
                parameter.data = parameter.new_zeros(rows, *parameter.shape[1:])
        super()._load_from_state_dict(state, prefix, *rest)

    def _distribution(self, raw: Tensor) -> Distribution:
        if raw.shape[-1] == 1 + self.dim * self.rank:
            basis = orthonormalize(raw[..., 1:].unflatten(-1, (self.dim, self.rank)))
        else:
            matrix = from_coordinates(raw[..., 1 : 1 + math.comb(self.dim + 1, 2)])
            basis = eigh(matrix.double())[1][..., -self.rank :].to(raw.dtype)
        kappa = self.dim / 2 * _bounded(raw[..., 0], 16).exp()
        return distributions.GeneralizedWatson(basis, kappa, validate_args=False)


def _positive_definite(raw: Tensor, size: int) -> Tensor:
    """Return the SPD matrices whose logarithms have about these lower triangles."""
    own = torch.arange(size, device=raw.device)
    row, column = own.maximum(own[:, None]), own.minimum(own[:, None])
    eye = torch.eye(size, dtype=raw.dtype, device=raw.device)
    log_loc = raw[..., row * (row + 1) // 2 + column] * (1 + eye) / 2
    level = (log_loc * eye).sum((-2, -1), keepdim=True) / size
    # Cap the condition number at what the dtype can hold as positive definite.
    limit = -math.log(4 * size * torch.finfo(raw.dtype).eps) / 2
    shape = spectral(log_loc - level * eye, lambda values: _bounded(values, limit).exp())
    return symmetrize(shape) * _bounded(level, 60).exp()


class SPDNormalOutput(_Output):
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
        super().__init__(in_features, 1 + entries, n_components)
        self.size = size
        if n_components > 1:
            self._bias()[:, 1 : 1 + entries] = unit(torch.randn(n_components, entries)) / 2

    def _distribution(self, raw: Tensor) -> Distribution:
        loc = _positive_definite(raw[..., 1:], self.size)
        scale = _bounded(raw[..., 0], 8).exp() / math.sqrt(self.size)
        return distributions.SPDNormal(loc, scale, validate_args=False)


class SPDTangentGaussianOutput(_Output):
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
        width = 1 + entries * (1 + rank)
        super().__init__(in_features, width, n_components)
        self.size, self.rank = size, rank
        # A zero factor would be a saddle, with no gradient.
        start = unit(torch.randn(n_components, 1 + rank, entries)) / 2
        start[:, 0] *= n_components > 1
        self._bias()[:, 1:width] = start.flatten(1)

    def _distribution(self, raw: Tensor) -> Distribution:
        vectors = raw[..., 1:].unflatten(-1, (1 + self.rank, -1))
        # A draw's condition number is the exponential of its length, which starts at about 1.
        scale = _bounded(raw[..., 0], 8).exp() / self.size
        factor = _bounded(vectors[..., 1:, :].mT, 100) / self.size if self.rank else None
        loc = _positive_definite(vectors[..., 0, :], self.size)
        return distributions.SPDTangentGaussian(loc, scale, factor, validate_args=False)


class WrappedNormalOutput(_Output):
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
        width = 1 + chart.free_size + rank * chart.free_tangent_size
        super().__init__(in_features, width, n_components)
        self.manifold, self.dim, self.rank = manifold, chart.shape, rank
        # A zero factor would be a saddle, and on a compact manifold zero stands for no point.
        start = torch.randn(n_components, width - 1)
        start[:, : chart.free_size] *= (
            1 if chart.wraps else (n_components > 1) / 2 / chart.size**0.5
        )
        start[:, chart.free_size :] /= chart.free_tangent_size**0.5
        self._bias()[:, 1:width] = start

    def _distribution(self, raw: Tensor) -> Distribution:
        chart, wide = chart_of(self.manifold, self.dim), raw.double()
        loc = chart.from_free(wide[..., 1 : 1 + chart.free_size])
        # Where the law wraps, a wider one would rise to a pole, which training would chase.
        level = _bounded(wide[..., 0], 12)
        scale = 1.5 * level.sigmoid() if chart.wraps else level.exp() / chart.size**0.5
        factor = None
        if self.rank:
            columns = _bounded(wide[..., 1 + chart.free_size :], 100).unflatten(-1, (self.rank, -1))
            columns = chart.to_frame(loc.unsqueeze(-1 - len(self.dim)), columns)
            factor = (scale[..., None, None] / 2 * columns.mT).to(raw.dtype)
        loc, scale = chart.rounded(loc, raw.dtype), scale.to(raw.dtype)
        return distributions.WrappedNormal(self.manifold, loc, scale, factor, validate_args=False)
