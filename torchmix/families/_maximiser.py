"""What differentiable EM needs of a family."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._core.limits import check_memory

Components = tuple[Tensor, ...]
# Maximum likelihood is unbounded. This much of a typical row keeps every component finite, and as
# much of its last location keeps an empty one in place without moving EM's fixed points.
RIDGE = 1e-2
# Subspace iteration stands in for eigenvectors, which have no gradient at repeated eigenvalues.
SUBSPACE_STEPS = 2
#: Maps columns [B, K, D, r] to their products with each component's scatter.
ScatterProduct = Callable[[Tensor], Tensor]


class Maximiser(ABC):
    """Smooth steps of EM for B problems at once, as ``functional.fit_mixture`` takes them.

    Rows ``x`` are [B, N, ...], with a ``weight`` [B, N] that is 0 on padding. Components are a
    tuple of tensors [B, K, ...].
    """

    @abstractmethod
    def start(self, x: Tensor, weight: Tensor, centres: Tensor) -> Components:
        """Return components at ``centres`` [B, K, ...], as wide as the rows lie from those."""

    @abstractmethod
    def step(self, x: Tensor, shares: Tensor, last: Components) -> Components:
        """Return better components, for rows that are shared among them as in [B, K, N]."""

    @abstractmethod
    def distribution(self, components: Components) -> Distribution:
        """Return the components' law, whatever their batch shape."""

    def features(self, x: Tensor, weight: Tensor) -> Tensor:
        """Return vectors [B, N, F] whose distances guide seeding."""
        return x

    def log_prob(self, x: Tensor, components: Components) -> Tensor:
        """Return the log-density [B, K, N] of every row under every component."""
        return self.distribution(components).log_prob(x.movedim(1, 0).unsqueeze(2)).movedim(0, 2)


def check_full_covariances(centres: Tensor, dim: int, rows: int, instead: str) -> None:
    """Refuse a covariance for each of ``centres`` [B, K, ...], if a step couldn't hold them."""
    if not torch.compiler.is_compiling():
        count = centres.shape[0] * centres.shape[1]
        what = f"{count:,} full covariances in {dim:,} dimensions, over {rows:,} rows each,"
        check_memory(8.0 * count * dim * (6 * dim + 2 * rows), centres.device, what, instead)


def some_columns(dim: int, count: int, like: Tensor) -> Tensor:
    """Return fixed columns [dim, count] in general position."""
    steps = torch.arange(1, dim * count + 1, device=like.device, dtype=torch.float64)
    return steps.square().sin().view(-1, count).to(like.dtype)


def row_mean(values: Tensor, weight: Tensor) -> Tensor:
    """Return each problem's mean [B, 1] of ``values`` [B, N]."""
    return (values * weight).sum(1, keepdim=True) / weight.sum(1, keepdim=True)


def shrunk(total: Tensor, size: Tensor, typical: Tensor) -> Tensor:
    """Return each component's mean, from a ``total`` over its rows and a bit of a typical row."""
    return (total + RIDGE * typical) / (size + RIDGE)
