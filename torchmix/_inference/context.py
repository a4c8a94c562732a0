"""What stays fixed through a fit."""

from dataclasses import dataclass, replace

from torch import Tensor

from .._core.draws import Streams
from .._core.groups import tally
from ..data import Rows


@dataclass(frozen=True)
class FitContext:
    """Encoded rows, randomness, the power of the likelihood, and the cap on clusters."""

    rows: Rows
    streams: Streams
    power: float = 1.0
    max_clusters: int = 2**31

    def on(self, index: Tensor) -> "FitContext":
        """Return the context for the rows that each rank chooses among its own."""
        return replace(self, rows=self.rows.subset(index))

    def counts(self, labels: Tensor, count: int) -> Tensor:
        """Return the weight of each cluster's rows, over all ranks."""
        return self.rows.team.sum(tally(labels, self.rows.weights(), count))
