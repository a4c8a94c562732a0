"""The base class of modules that hold a distribution's parameters."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Generator, Tensor, nn
from torch.distributions import Distribution

from .._core.aliases import ArrayLike
from .._core.geoopt import geoopt
from .._core.linalg import eye_like
from .._core.precision import promote, real
from ..distributions import seeded_sample
from ..manifolds import SPD
from ._resettable import Resettable

# A fit to identical points has no finite maximum; it stops at this concentration.
MAX_CONCENTRATION = 1e10


class PointParameter(geoopt.ManifoldParameter):
    """A ManifoldParameter that keeps its manifold when copied."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "PointParameter":
        if id(self) not in memo:
            data = self.data.clone()
            memo[id(self)] = PointParameter(
                data, copy.deepcopy(self.manifold, memo), self.requires_grad
            )
        return memo[id(self)]

    def __getnewargs__(self) -> tuple[Tensor, geoopt.manifolds.Manifold, bool]:
        return self.data, self.manifold, self.requires_grad

    def __getstate__(self) -> None:
        return None


def _restore_manifolds(module: "DistributionModule") -> None:
    """Make points of the plain parameters that loaders leave, as with ``assign=True``."""
    for name in module._manifolds:
        value = getattr(module, name)
        manifold = module._manifold_of(name)
        if isinstance(value, PointParameter):  # A file holds a manifold once for each mention.
            value.manifold = manifold
        if type(value) is nn.Parameter:  # A sharded one can't be wrapped.
            point = module._parameters[name] = PointParameter(
                value.data, manifold, value.requires_grad
            )
            point.__dict__.update(vars(value))  # type: ignore[attr-defined]


def as_float(value: ArrayLike, like: Tensor | None = None) -> Tensor:
    """Return ``value`` as a float32 or float64 tensor with no history, matching ``like``."""
    if isinstance(value, Tensor | np.ndarray) and "complex" in str(value.dtype):
        real(torch.as_tensor(value))
    if like is not None:
        return torch.as_tensor(value, dtype=like.dtype, device=like.device).detach()
    return promote(value.detach() if isinstance(value, Tensor) else torch.as_tensor(value))


def log_parameter(value: Tensor) -> Tensor:
    """Return the logarithm that stands for a non-negative parameter, finite even at 0."""
    return value.clamp_min(1e-30).log()


class DistributionModule(Resettable):
    """A module that holds parameters and, when called, returns their distribution.

    Args:
        start: a distribution, from which ``batch_shape`` and ``event_shape`` are taken.
    """

    batch_shape: torch.Size
    event_shape: torch.Size

    def __init__(self, start: Distribution) -> None:
        super().__init__()
        self.batch_shape = start.batch_shape
        self.event_shape = start.event_shape
        self._manifolds: dict[str, Any] = {}

    def _manifold_of(self, name: str) -> geoopt.manifolds.Manifold:
        return self._manifolds[name]

    @property
    def _width(self) -> int:
        """About how many temporary numbers scoring one point under one member takes."""
        return self.event_shape.numel() if len(self.event_shape) > 1 else 1

    def _points(self, x: Tensor) -> Tensor:
        """Return points that may come in another form in that of ``event_shape``."""
        return x

    def _initial_point(self, name: str, noise: Tensor) -> Tensor:
        manifold = self._manifold_of(name)
        near = eye_like(noise).expand_as(noise) if isinstance(manifold, SPD) else noise
        return manifold.projx(near)

    def _initial_values(self) -> dict[str, Tensor]:
        values = {}
        for name, parameter in self.named_parameters(recurse=False):
            noise = torch.randn(parameter.shape)
            # A zero factor would be a saddle, and equal means would never part.
            values[name] = noise * {"loc": 1.0, "cov_factor": 0.1}.get(name, 0.0)
            if name in self._manifolds:
                values[name] = self._initial_point(name, noise)
        return values

    def _after_loading(self) -> None:
        _restore_manifolds(self)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        from_meta = any(parameter.is_meta for parameter in self.parameters())
        super()._apply(fn, recurse)
        if from_meta or any(parameter.is_meta for parameter in self.parameters()):
            _restore_manifolds(self)
        return self

    def _hold(
        self, name: str, value: Tensor | None, manifold: geoopt.manifolds.Manifold | None = None
    ) -> None:
        if value is None:
            return self.register_parameter(name, None)
        data = value.detach().clone(memory_format=torch.contiguous_format)
        if manifold is None:
            setattr(self, name, nn.Parameter(data))
        else:
            self._manifolds[name] = manifold
            setattr(self, name, PointParameter(data, manifold))

    def _select(self, index: Tensor, device: torch.device | None = None) -> Self:
        """Return a view of some members of the flattened batch, through which gradients flow."""
        view = copy.copy(self)
        last = len(self.batch_shape) - 1
        view._parameters = {
            name: None if p is None else p.flatten(0, last)[index].to(device)  # type: ignore[misc]
            for name, p in self._parameters.items()
        }
        view.batch_shape = index.shape
        return view

    def forward(self) -> Distribution:
        raise NotImplementedError

    def log_prob(self, x: Tensor) -> Tensor:
        """Return the log-density of ``x``."""
        return self().log_prob(x)

    def sample(self, shape: Sequence[int] = (), generator: Generator | None = None) -> Tensor:
        """Return draws of shape ``shape + batch_shape + event_shape``.

        Args:
            shape: the leading axes of the result.
            generator: the source of random numbers.
        """
        return seeded_sample(self(), torch.Size(shape), generator)

    @torch.no_grad()
    def fit(self, x: Tensor, weight: Tensor | None = None) -> Self:
        """Set the parameters to their maximum-likelihood values for points [N, *event].

        Args:
            x: [N, *event].
            weight: [N], or [N, *batch] to fit each member of a batch to its own share of the
                points. A member with no weight keeps its parameters.

        Returns:
            The module.
        """
        device = next(self.parameters()).device
        x = self._points(as_float(x, torch.empty(0, dtype=torch.float64, device=device)))
        if x.shape[1:] != self.event_shape or len(x) == 0:
            raise ValueError(
                f"expected points of shape [N, *{list(self.event_shape)}], got {list(x.shape)}"
            )
        broken = (~x.flatten(1).isfinite().all(1)).nonzero()[:5, 0].tolist()
        if broken:
            raise ValueError(f"x has NaN or inf in rows {broken}")
        weight = x.new_ones(len(x)) if weight is None else as_float(weight, x)
        if weight.shape not in ((len(x),), (len(x), *self.batch_shape)):
            expected = f"[{len(x)}] or {[len(x), *self.batch_shape]}"
            raise ValueError(f"expected weights of shape {expected}, got {list(weight.shape)}")
        if not (weight.isfinite().all() and (weight >= 0).all() and weight.sum() > 0):
            raise ValueError("weights must be finite and non-negative, and not all zero")
        columns = weight.reshape(len(x), -1).mT.expand(self.batch_shape.numel(), -1)
        # One member at a time, so that no N×K×D temporary is formed.
        for member, column in enumerate(columns):
            used = column > 0
            if used.any():
                for name, value in self._estimate(x[used], column[used] / column.sum()).items():
                    target = getattr(self, name)
                    target.view(len(columns), *value.shape)[member] = value
        return self

    def _estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        """Return one member's parameters by name, for float64 points and weights that sum to 1."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        return f"batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)}"
