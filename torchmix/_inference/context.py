"""What stays fixed through a fit."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core.draws import Streams
from .._core.groups import tally
from .._core.indices import flatnonzero
from .._core.mapping import mapped
from ..data import Rows

# A budget for speed: beyond so many numbers, synchronising costs less than a pass over the rows.
_FEW_NUMBERS = 2**16


@dataclass(frozen=True)
class FitContext:
    """Encoded rows, randomness, the power of the likelihood, and the cap on clusters.

    In a batch the power may be a tensor. If the rows are ``padded``, the real ones come first.
    """

    rows: Rows
    streams: Streams
    power: float = 1.0
    max_clusters: int = 2**31
    padded: bool = False

    def on(self, index: Tensor) -> "FitContext":
        """Return the context for the rows that each rank chooses among its own."""
        return replace(self, rows=self.rows.subset(index))

    def counts(self, labels: Tensor, count: int) -> Tensor:
        """Return the weight of each cluster's rows, over all ranks."""
        return self.rows.team.sum(tally(labels, self.rows.weights(), count))


class Focus:
    """Work on some rows or clusters: gathered, or else masked so that no shape depends on them.

    Masks need no host synchronisation, and work under ``vmap``. Gathering is faster if the rows
    are many or ``costly``.
    """

    def __init__(self, context: FitContext, costly: bool) -> None:
        rows = context.rows
        self._whole = context
        many = rows.count * rows.shape.numel() > _FEW_NUMBERS or rows.team.size > 1
        self.gathers = not mapped() and (costly or many or rows.like.is_sparse)

    def among(self, wanted: Tensor) -> Tensor:
        """Return positions that include all those which are ``wanted``."""
        return flatnonzero(wanted) if self.gathers else self._whole.rows.arange(len(wanted))

    def rows(self, wanted: Tensor) -> tuple[FitContext, Tensor]:
        """Return the context in which only the ``wanted`` rows count, and its rows' positions."""
        index = self.among(wanted)
        context = self._whole
        if self.gathers:
            return context.on(index), index
        weight = wanted.double() if context.rows.weight is None else context.rows.weight * wanted
        return replace(context, rows=context.rows.reweighted(weight)), index

    def put(self, values: Tensor, index: Tensor, new: Tensor) -> Tensor:
        """Return ``values`` with those at the positions from :meth:`rows` replaced."""
        return torch.index_copy(values, 0, index, new) if self.gathers else new
