"""What the distributions share: supports, broadcasting, and precision under autocast."""

import itertools
from collections.abc import Sequence
from typing import Self, cast

import numpy as np
import torch
from torch import Generator, Tensor
from torch.distributions import constraints

from .._core.directions import directions
from .._core.linalg import eye_like, orthonormalize, symmetrize
from .._core.precision import full_precision, promote, real
from .._core.torch_internals import is_traced
from .._core.vectors import unit
from ..manifolds import POSITIVE_DEFINITE, SPHERE, Chart, chart_of
from ._regions import HasRegions


def tolerance(x: Tensor) -> float:
    return max(1e-4, 4 * torch.finfo(x.dtype).eps) if x.is_floating_point() else 0.0


class _UnitVector(constraints.Constraint):
    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        return (torch.linalg.vector_norm(promote(value), dim=-1) - 1).abs() <= tolerance(value)


class _Orthonormal(constraints.Constraint):
    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        wide = value.double()
        return (wide.mT @ wide - eye_like(wide)).abs().amax((-2, -1)) <= tolerance(value)


class _Symmetric(constraints.Constraint):
    """Symmetric up to rounding, at any scale."""

    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        largest = value.abs().amax((-2, -1))
        return (value - value.mT).abs().amax((-2, -1)) <= tolerance(value) * largest + self._slack

    _slack = 1e-5


class _PositiveDefinite(_Symmetric):
    _slack = 0.0

    def check(self, value: Tensor) -> Tensor:
        failed = torch.linalg.cholesky_ex(symmetrize(value.double())).info
        return super().check(value) & (failed == 0)


unit_vector = _UnitVector()
orthonormal = _Orthonormal()
symmetric = _Symmetric()
positive_definite = _PositiveDefinite()


def _broadcast(*shapes: torch.Size) -> torch.Size:
    """Return the common shape. Torch's function is slow, and takes a second on its first call."""
    if is_traced():
        return torch.broadcast_shapes(*shapes)
    try:
        return torch.Size(np.broadcast_shapes(*shapes))
    except ValueError as error:
        raise RuntimeError(error) from None


def is_outer(a: Sequence[int], b: Sequence[int]) -> bool:
    """Tell whether two batch shapes broadcast to more elements than either has."""
    # Sizes are only compared with 1, so that an exported program holds for any number of rows.
    pairs = list(itertools.zip_longest(a[::-1], b[::-1], fillvalue=1))
    return any(m == 1 and n != 1 for m, n in pairs) and any(n == 1 and m != 1 for m, n in pairs)


def project(x: Tensor, columns: Tensor) -> Tensor:
    """Return xᵀ·columns for [..., D] and [..., D, r], as a matrix product where they broadcast."""
    with full_precision(x):
        if columns.ndim == 3 and x.ndim > 1 and x.shape[-2] == 1:  # ONNX's einsum can't broadcast.
            flat = x.squeeze(-2) @ columns.transpose(0, 1).flatten(1)
            return flat.view(*flat.shape[:-1], columns.shape[0], columns.shape[2])
        return torch.einsum("...d,...dr->...r", x, columns)


def combine(columns: Tensor, coefficients: Tensor) -> Tensor:
    """Return columns·coefficients for [..., D, r] and [..., r]."""
    return project(coefficients, columns.mT)


def _widened(value: Tensor, constraint: object, dtype: torch.dtype) -> Tensor:
    """Return ``value`` in ``dtype``, back on its manifold if half precision left it just off."""
    wide = real(value).to(dtype)
    if value.dtype not in (torch.float16, torch.bfloat16):
        return wide
    if constraint is unit_vector:
        return torch.where(unit_vector.check(value)[..., None], unit(wide), wide)
    if constraint is orthonormal:
        return torch.where(orthonormal.check(value)[..., None, None], orthonormalize(wide), wide)
    if isinstance(constraint, _Symmetric):
        return torch.where(constraint.check(value)[..., None, None], symmetrize(wide), wide)
    return wide


class ManifoldDistribution(HasRegions):
    """A distribution whose parameters are named, with their constraints, in ``arg_constraints``."""

    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(
        self, event_shape: torch.Size, validate_args: bool | None, **values: Tensor | float
    ) -> None:
        like = promote(cast(Tensor, next(iter(values.values()))))
        tensors = {
            name: _widened(value, self.arg_constraints[name], like.dtype)
            if isinstance(value, Tensor)
            else like.new_tensor(value)
            for name, value in values.items()
        }
        shapes = [
            value.shape[: value.ndim - self.arg_constraints[name].event_dim]
            for name, value in tensors.items()
        ]
        try:
            batch_shape = _broadcast(*shapes)
        except RuntimeError:
            found = ", ".join(f"{n} {tuple(s)}" for n, s in zip(tensors, shapes, strict=True))
            raise ValueError(f"batch shapes don't broadcast: {found}") from None
        self._place(tensors, batch_shape)
        if torch.compiler.is_compiling() or like.is_meta:
            validate_args = False
        super().__init__(batch_shape, event_shape, validate_args=validate_args)

    def _place(self, tensors: dict[str, Tensor], batch_shape: torch.Size) -> None:
        # The work is done on the parameters as given, so that expanding costs nothing.
        self._given = tensors
        for name, value in tensors.items():
            event = value.shape[value.ndim - self.arg_constraints[name].event_dim :]
            setattr(self, name, value.expand(batch_shape + event))

    def expand(self, batch_shape: Sequence[int], _instance: Self | None = None) -> Self:
        new = type(self).__new__(type(self)) if _instance is None else _instance
        new.__dict__.update(self.__dict__)
        new._batch_shape = torch.Size(batch_shape)
        new._place(self._given, new._batch_shape)
        return new

    @property
    def _chart(self) -> Chart:
        manifold = SPHERE if self.support is unit_vector else POSITIVE_DEFINITE
        return chart_of(manifold, self.event_shape)

    @property
    def mean(self) -> Tensor:
        raise self._no_moment("mean")

    @property
    def variance(self) -> Tensor:
        raise self._no_moment("variance")

    def _no_moment(self, name: str) -> NotImplementedError:
        return NotImplementedError(
            f"the {name} of a {type(self).__name__}'s coordinates has no closed form, and a mean "
            "of them may lie off the manifold. Use mode or modes() for a point, and "
            "credible_level() or sample() for the spread"
        )

    def modes(self) -> tuple[Tensor, Tensor]:
        """Return the ``mode`` [..., 1, *event] and its mass [..., 1], as a mixture does."""
        mode = self.mode.detach()
        return mode.unsqueeze(len(self.batch_shape)), mode.new_ones(*self.batch_shape, 1)

    def _log_height(self, value: Tensor) -> Tensor:
        """Return the log-density on which a mixture's peaks are sought."""
        return self.log_prob(value)

    def _points(self, value: Tensor) -> Tensor:
        """Return points in the form of ``event_shape``, and refuse any that would broadcast."""
        if value.shape[-len(self.event_shape) :] != self.event_shape:
            event = list(self.event_shape)
            raise ValueError(f"expected points of dimension {event}, got shape {list(value.shape)}")
        return real(value)

    def _operands(self, value: Tensor) -> list[Tensor]:
        """Check ``value``, and return it and the parameters in one dtype.

        Unless it validates, a law on the sphere takes rows of any length by their direction.
        """
        value = self._points(value)
        dtype = torch.promote_types(promote(value).dtype, next(iter(self._given.values())).dtype)
        parameters = [tensor.to(dtype) for tensor in self._given.values()]
        if self._validate_args and not torch.compiler.is_compiling():
            self._validate_sample(value)
        elif self.support is unit_vector:
            return [directions(value.to(dtype)), *parameters]
        return [_widened(value, self.support, dtype), *parameters]

    def _per_batch(self, value: Tensor) -> Tensor:
        """Broadcast a result against the batch shape."""
        return value.expand(_broadcast(value.shape, self.batch_shape))

    def rsample(
        self, sample_shape: Sequence[int] = (), generator: Generator | None = None
    ) -> Tensor:
        """Return draws that carry unbiased gradients to the parameters.

        Args:
            sample_shape: the leading axes of the result.
            generator: the source of random numbers.
        """
        if not self.has_rsample:
            raise NotImplementedError(f"{type(self).__name__} has no rsample; use sample")
        return self._draw(self._extended_shape(torch.Size(sample_shape)), generator)

    def sample(
        self, sample_shape: Sequence[int] = (), generator: Generator | None = None
    ) -> Tensor:
        """Return draws of shape ``sample_shape + batch_shape + event_shape``.

        Args:
            sample_shape: the leading axes of the result.
            generator: the source of random numbers.
        """
        with torch.no_grad():
            return self._draw(self._extended_shape(torch.Size(sample_shape)), generator)

    def _draw(self, shape: torch.Size, generator: Generator | None) -> Tensor:
        raise NotImplementedError
