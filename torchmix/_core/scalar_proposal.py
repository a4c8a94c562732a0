"""A proposal fitted to a one-dimensional log-density."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from .draws import uniform_like

_POINTS = 21


class ScalarProposal:
    """Student's t with two degrees of freedom, at the peak of each of K log-densities.

    ``log_density`` maps points [K, m] to values [K, m]. The peak is sought within ``reach`` of
    ``centre`` [K] by three ever finer grids, so that no step depends on the data.
    """

    def __init__(
        self, log_density: Callable[[Tensor], Tensor], centre: Tensor, reach: float = 14.0
    ) -> None:
        grid = torch.linspace(-1, 1, _POINTS, dtype=centre.dtype, device=centre.device)
        for _ in range(3):
            points = centre[:, None] + reach * grid
            values = log_density(points).nan_to_num(nan=-math.inf)
            best = values.argmax(1, keepdim=True).clamp(1, _POINTS - 2)
            centre, reach = points.gather(1, best)[:, 0], reach * 2 / (_POINTS - 1)
        left, top, right = values.gather(1, best + torch.arange(-1, 2, device=best.device)).unbind(
            1
        )
        bend = (2 * top - left - right).clamp_min(reach**2 / 16)
        shift = ((right - left) / (2 * bend)).clamp(-1, 1)
        deviation = reach * bend.rsqrt()
        self.mode = centre + reach * shift
        self.scale = 0.85 * deviation
        #: Laplace's approximation to the logarithm of the density's integral.
        self.log_integral = top + bend * shift**2 / 2 + (math.sqrt(2 * math.pi) * deviation).log()

    def sample(self, generator: Generator) -> Tensor:
        """Return one draw for each density."""
        u = uniform_like(self.mode, generator)
        return self.mode + self.scale * (2 * u - 1) * (2 * u * (1 - u)).rsqrt()

    def log_prob(self, x: Tensor) -> Tensor:
        """Return the proposal's log-density."""
        return -1.5 * (2 + ((x - self.mode) / self.scale) ** 2).log() - self.scale.log()
