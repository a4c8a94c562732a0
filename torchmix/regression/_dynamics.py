"""Hamiltonian Monte Carlo over an SPD base point and tangent vectors at it (Kim et al. 2015).

A point is held as a frame G with base = G·Gᵀ, and tangents as G⁻¹·V·G⁻ᵀ. A geodesic step is then
G ← G·exp(step/2), and parallel transport along it leaves tangents and momenta as they are.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from .._core.draws import metropolis, symmetric_normal_like, uniform_like
from .._core.linalg import cholesky
from .._core.vectors import along_first
from .._storage.registry import pickled_as
from ..manifolds import expm

# Maps frames [K, n, n] and whitened tangents [K, d, n, n] to the log-density [K] and its whitened
# gradient [K, 1 + d, n, n], in the base first.
Target = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
_ACCEPTANCE = 0.8


class Point(NamedTuple):
    root: Tensor
    tangents: Tensor
    log_density: Tensor
    gradient: Tensor


@pickled_as("HMCInfo")
class HMCInfo(NamedTuple):
    """For each chain, whether a step was accepted, and the error in its energy.

    Attributes:
        accepted: [..., K].
        energy_error: [..., K].
    """

    accepted: Tensor
    energy_error: Tensor


def combine_blocks(matrix: Tensor, blocks: Tensor) -> Tensor:
    """Apply matrices [K, a, b] across the blocks of [K, b, n, n]."""
    return (matrix @ blocks.flatten(2)).unflatten(2, blocks.shape[2:])


@dataclass(frozen=True)
class Hamiltonian:
    """``mass`` [K, 1 + d, 1 + d] couples the base and the tangents, and must not depend on them."""

    target: Target
    mass: Tensor
    n_leapfrog: int

    def at(self, root: Tensor, tangents: Tensor) -> Point:
        return Point(root, tangents, *self.target(root, tangents))

    def _velocity(self, momentum: Tensor) -> Tensor:
        return combine_blocks(torch.linalg.inv_ex(self.mass).inverse, momentum)

    def energy(self, point: Point, momentum: Tensor) -> Tensor:
        return (momentum * self._velocity(momentum)).sum((1, 2, 3)) / 2 - point.log_density

    def leapfrog(self, point: Point, momentum: Tensor, step_size: Tensor) -> tuple[Point, Tensor]:
        """Integrate each chain's dynamics with its own step size."""
        step = along_first(step_size, momentum)
        for _ in range(self.n_leapfrog):
            momentum = momentum + step / 2 * point.gradient
            move = step * self._velocity(momentum)
            point = self.at(point.root @ expm(move[:, 0] / 2), point.tangents + move[:, 1:])
            momentum = momentum + step / 2 * point.gradient
        return point, momentum

    def step(
        self, point: Point, step_size: Tensor, generator: Generator | None
    ) -> tuple[Point, HMCInfo]:
        """Make one proposal for each chain. The step size is jittered, against periodic orbits."""
        momentum = combine_blocks(
            cholesky(self.mass), symmetric_normal_like(point.gradient, generator)
        )
        jitter = 0.4 + 0.8 * uniform_like(point.log_density, generator)
        proposed, final = self.leapfrog(point, momentum, step_size * jitter)
        error = self.energy(proposed, final) - self.energy(point, momentum)
        accepted = metropolis(-error, generator)
        kept = (
            torch.where(along_first(accepted, new), new, old)
            for new, old in zip(proposed, point, strict=True)
        )
        return Point(*kept), HMCInfo(accepted, error)

    def tune(
        self, point: Point, step_size: Tensor, steps: int, generator: Generator | None
    ) -> tuple[Point, Tensor]:
        """Find each chain's step size by dual averaging (Hoffman and Gelman 2014)."""
        log_step = average = step_size.log()
        anchor = log_step + math.log(2)
        shortfall = torch.zeros_like(log_step)
        for count in range(1, steps + 1):
            point, info = self.step(point, log_step.exp(), generator)
            acceptance = (-info.energy_error).clamp_max(0).exp().nan_to_num(nan=0.0)
            shortfall = shortfall + (_ACCEPTANCE - acceptance - shortfall) / (count + 10)
            log_step = anchor - math.sqrt(count) / 0.1 * shortfall
            average = average + (log_step - average) * count**-0.75
        return point, average.exp()
