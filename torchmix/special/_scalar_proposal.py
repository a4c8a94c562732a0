"""A proposal fitted to a one-dimensional log-density."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from .._core.draws import uniform_like
from .._core.mapping import mapped

# The points of a grid, and the number of grids. One problem wants few steps. A batch wants few
# points, and its problems are small, with wide peaks.
# The second of each is for a peak that is known to be within NEAR.
_GRIDS = ((51, 2), (21, 2))
_MAPPED_GRIDS = ((11, 3), (11, 2))
NEAR = 3.0


class ScalarProposal:
    """Student's t with two degrees of freedom, at the peak of each of K log-densities.

    ``log_density`` maps points [K, m] to values [K, m]. The peak is sought within ``reach`` of
    ``centre`` [K] by ever finer grids, so that no step depends on the data.
    """

    def __init__(
        self, log_density: Callable[[Tensor], Tensor], centre: Tensor, reach: float = 14.0
    ) -> None:
        size, grids = (_MAPPED_GRIDS if mapped() else _GRIDS)[reach <= NEAR]
        grid = torch.linspace(-1, 1, size, dtype=centre.dtype, device=centre.device)
        for _ in range(grids):
            points = centre[:, None].add(grid, alpha=reach)
            values = log_density(points).nan_to_num(nan=-math.inf)
            best = values[:, 1:-1].argmax(1, keepdim=True)
            centre = points[:, 1:].gather(1, best)[:, 0]
            reach = reach * 2 / (size - 1)
        left, self._top, right = (values[:, k:].gather(1, best)[:, 0] for k in range(3))
        self._bend = (-left - right).add(self._top, alpha=2).clamp_min(reach**2 / 16)
        self._shift = ((right - left) / self._bend).clamp(-2, 2)
        self._spacing = reach
        self.mode = centre.add(self._shift, alpha=reach / 2)
        self.scale = 0.85 * reach * self._bend.rsqrt()

    @property
    def log_integral(self) -> Tensor:
        """Laplace's approximation to the logarithm of the density's integral."""
        peak = self._top + self._bend * self._shift**2 / 8
        return peak + math.log(math.sqrt(2 * math.pi) * self._spacing) - self._bend.log() / 2

    def sample(self, generator: Generator) -> Tensor:
        """Return one draw for each density."""
        u = uniform_like(self.mode, generator)
        return self.mode + self.scale * (2 * u - 1) * (2 * u * (1 - u)).rsqrt()

    def log_prob(self, x: Tensor) -> Tensor:
        """Return the proposal's log-density."""
        return -1.5 * (2 + ((x - self.mode) / self.scale) ** 2).log() - self.scale.log()
