"""Dirichlet-process chains for many problems, each in as many slots as the fullest one needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from ..._core.draws import Streams
from ..._core.mapping import for_each, map_tensors
from ...data import Batch, Rows
from ...families import ClusterModel, Statistics
from ..context import FitContext
from ..dp.chain import Chain
from ..passes import measure
from .kmeans import take

Result = TypeVar("Result")


@dataclass(frozen=True)
class Slots:
    """Each problem's model, ``labels`` [B, N] and ``params`` [B, S, ...]. Slots may be empty.

    ``stats`` are there only if the move that made them had to measure them.
    """

    model: ClusterModel
    labels: Tensor
    params: Batch
    stats: Statistics | None = None


@dataclass(frozen=True)
class Problems:
    """Encoded rows ``x`` [B, N, ...], and ``alpha`` [B].

    A problem's own rows come first, with a ``weight`` [B, N] of 1. The others have none, and are
    copies of the rows at ``source`` [B, N], so that whatever is worked out for them is finite.
    """

    x: Tensor
    weight: Tensor
    source: Tensor
    alpha: Tensor
    streams: Streams
    max_clusters: int

    def each(self, function: Callable[..., Result], slots: Slots, *extra: object) -> Result:
        """Return ``function(context, slots, alpha, *extra)``, written for one problem, for all."""

        def one(x: Tensor, weight: Tensor, *rest: object) -> Result:
            return function(
                FitContext(Rows.of(x, weight), self.streams, 1.0, self.max_clusters), *rest
            )

        return for_each(one, self.x, self.weight, slots, self.alpha, *extra)

    def counts(self, labels: Tensor, count: int) -> Tensor:
        """Return the size [B, count] of each slot."""
        return self.weight.new_zeros(len(labels), count).scatter_add_(1, labels, self.weight)

    def packed(self, slots: Slots, by_size: bool = False) -> Slots:
        """Move each problem's clusters to its first slots, and drop the slots that none needs."""
        labels = slots.labels.gather(1, self.source)
        counts = self.counts(labels, width(slots))
        used = (counts > 0).sum(1, keepdim=True)
        order = (counts if by_size else counts > 0).argsort(dim=1, descending=True, stable=True)
        kept = order[:, : int(used.max())]
        # An empty slot repeats the first cluster, since its own parameters may be anything.
        kept = kept.where(torch.arange(kept.shape[1], device=kept.device) < used, kept[:, :1])
        params = map_tensors(lambda field: take(field, kept), slots.params)
        stats = map_tensors(lambda field: take(field, order[:, : kept.shape[1]]), slots.stats)
        return Slots(slots.model, order.argsort(1).gather(1, labels), params, stats)

    def moved(self, move: Callable[..., Slots], slots: Slots, *extra: object) -> Slots:
        """Return the packed slots after a move that is written for one problem."""
        return self.packed(self.each(move, slots, *extra))


def width(slots: Slots) -> int:
    """Return the number of slots of a batch of problems."""
    return next(iter(vars(slots.params).values())).shape[1]


def as_chain(context: FitContext, slots: Slots, alpha: Tensor) -> Chain:
    """Return one problem's state with its statistics."""
    stats = slots.stats or measure(context, slots.model, slots.labels, slots.params)
    return Chain(slots.model, slots.labels, slots.params, stats, alpha)


def estimated(chain: Chain) -> Batch:
    """Return parameters that are fitted to their rows, where a slot has any."""
    best = chain.model.estimate(chain.stats, chain.params)
    return best.where(chain.stats.weight > 0, chain.params)
