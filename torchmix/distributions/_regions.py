"""How much of a law is denser than a point."""

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from .._core.arguments import check_integer
from .._core.devices import chunk_length
from .._core.draws import uniform_like

# By default a batch shares about so many draws, and each law has between these counts of them.
_ALL_DRAWS = 2**18
_FEWEST_DRAWS = 1024
_MOST_DRAWS = 16384


class HasRegions(Distribution):
    """A law whose ``sample`` takes a generator."""

    _n_components = 1

    @torch.no_grad()
    def credible_level(
        self, value: Tensor, generator: Generator | None = None, n_samples: int | None = None
    ) -> Tensor:
        """Return the mass of the region that is denser than ``value``, estimated from draws.

        So the 90% region is where this is at most 0.9. For the law's own draws it is uniform.

        Args:
            value: [..., *event], which broadcasts against the batch shape.
            generator: for the draws.
            n_samples: draws from each law, for a standard error under 0.5/√n_samples. By default
                from 1,024 to 16,384, fewer as the batch is larger.

        Returns:
            Levels in (0, 1), shaped as ``log_prob(value)``.
        """
        check_integer("n_samples", n_samples, optional=True)
        density = self.log_prob(value)
        laws = max(self.batch_shape.numel() * self._n_components, 1)
        count = n_samples or min(max(_ALL_DRAWS // laws, _FEWEST_DRAWS), _MOST_DRAWS)
        step = chunk_length(density.device, laws * self.event_shape.numel())
        sizes = [min(step, count - start) for start in range(0, count, step)]
        drawn = [self.log_prob(self.sample((size,), generator)) for size in sizes]  # type: ignore[call-arg]

        batch = density.shape[density.ndim - len(self.batch_shape) :]
        ladder = torch.cat(drawn).movedim(0, -1).sort().values.expand(*batch, count)
        rows = density.shape[: density.ndim - len(batch)].numel()
        rungs = density.reshape(rows, *batch).movedim(0, -1).contiguous()
        ladder = ladder.to(density.dtype).contiguous()
        below = torch.searchsorted(ladder, rungs)
        tied = torch.searchsorted(ladder, rungs, right=True) - below
        # A random place among equals makes the level exactly uniform, even for a flat law.
        level = 1 - (below + uniform_like(rungs, generator) * (tied + 1)) / (count + 1)
        return level.movedim(-1, 0).reshape(density.shape).where(~density.isnan(), density)
