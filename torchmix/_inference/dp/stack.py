"""Several chains along a batch axis: those of one table, or one for each of many problems."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import torch
from torch import Generator, Tensor

from ..._core.draws import Streams
from ..._core.mapping import filled, for_each, map_tensors, take, tensors_of
from ...data import Rows
from ...families import ClusterModel, GaussianModel, VMFModel
from ..context import FitContext
from .chain import Chain
from .compiling import Compiled
from .step import Noise, Step, observed, prepared

Result = TypeVar("Result")


def check_compilable(model: ClusterModel) -> None:
    """Raise unless a step with this model's clusters is known to compile."""
    if type(model) not in (VMFModel, GaussianModel):
        raise ValueError(
            f"compile=True can't compile the step of a {type(model).__name__}, only those of the "
            "vMF and Gaussian families; leave it False"
        )


@dataclass(frozen=True)
class Stack:
    """Encoded rows ``x`` [B, N, ...] for states whose every tensor has that first axis too.

    If problems differ in size, a problem's own rows come first. The others have no ``weight``
    [B, N], and are copies of the rows at ``source`` [B, N], so that their results are finite.
    """

    x: Tensor
    weight: Tensor | None
    source: Tensor | None
    power: Tensor | float
    streams: Streams
    max_clusters: int

    def each(self, function: Callable[..., Result], *arguments: object) -> Result:
        """Return ``function(context, *arguments)``, which is written for one chain, for all."""

        def one(x: Tensor, weight: Tensor | None, power: float, *rest: object) -> Result:
            padded = self.source is not None
            rows = Rows.of(x, weight)
            return function(FitContext(rows, self.streams, power, self.max_clusters, padded), *rest)

        return for_each(one, self.x, self.weight, self.power, *arguments)

    def counts(self, chain: Chain) -> Tensor:
        """Return the size [B, S] of each slot."""
        labels, zeros = chain.labels, torch.zeros_like(chain.stats.weight)
        weight = zeros.new_ones(()).expand_as(labels) if self.weight is None else self.weight
        return zeros.scatter_add_(1, labels, weight)

    def ranked_labels(self, chain: Chain) -> Tensor:
        """Return labels [B, N] that count from each chain's largest cluster."""
        order = self.counts(chain).argsort(dim=1, descending=True, stable=True)
        return order.argsort(1).gather(1, chain.labels)

    def packed(self, chain: Chain, by_size: bool = False) -> Chain:
        """Move each chain's clusters to its first slots, and drop the slots that none needs."""
        labels = chain.labels if self.source is None else chain.labels.gather(1, self.source)
        counts = self.counts(chain)
        used = (counts > 0).sum(1, keepdim=True)
        order = (counts if by_size else counts > 0).argsort(dim=1, descending=True, stable=True)
        kept = order[:, : int(used.max())]
        stats = map_tensors(lambda values: take(values, kept), chain.stats)
        # An empty slot repeats the first cluster, since its own parameters may be anything.
        kept = kept.where(torch.arange(kept.shape[1], device=kept.device) < used, kept[:, :1])
        params = map_tensors(lambda values: take(values, kept), chain.params)
        return replace(chain, labels=order.argsort(1).gather(1, labels), params=params, stats=stats)

    def moved(self, move: Callable[..., Chain], chain: Chain, *extra: object) -> Chain:
        """Return the packed chains after a move that is written for one."""
        return self.packed(self.each(move, chain, *extra))


def _guides(labels: Tensor, generator: Generator) -> Tensor:
    """Return guides [B, N]: half of the chains, chosen at random, lend their labels to the others.

    The lenders get a partition into single rows, which suggests nothing. Since their own moves then
    depend on no other chain, the product of the chains' posteriors stays invariant.
    """
    order = torch.randperm(len(labels), generator=generator, device=labels.device)
    place, lenders = order.argsort(), len(labels) // 2
    alone = torch.arange(labels.shape[1], device=labels.device)
    return labels[order[place % lenders]].where(place[:, None] >= lenders, alone)


@dataclass
class Stepper:
    """Takes a ``step`` of all of a stack's chains, through ``torch.compile`` if asked to.

    Chains on ``one_table`` suggest splits to each other, and report their ``OBSERVED`` quantities.
    """

    stack: Stack
    step: Step
    compile: bool = False
    one_table: bool = False
    _slots: int = 0
    _compiled: Compiled = field(default_factory=Compiled)

    def _take(self, step: Step, stack: Stack, chain: Chain, noise: Noise) -> tuple[Chain, Tensor]:
        def one(context: FitContext, chain: Chain, noise: Noise) -> tuple[Chain, Tensor]:
            chain, info = step(context, chain, noise)
            return chain, torch.cat([observed(context, chain), info]) if self.one_table else info

        return stack.each(one, chain, noise)

    def __call__(self, chain: Chain, number: int) -> tuple[Chain, Tensor]:
        """Return the next states, and their moves [B, 4] after any observed quantities."""
        stack, step, slots = self.stack, self.step.at(number), max(self._slots, int(self.compile))
        settings = step.pairs, stack.max_clusters, stack.streams, slots
        chain, noise = prepared(chain, stack.counts(chain), *settings)
        if self.one_table and step.pairs and len(chain.labels) > 1:
            noise = replace(noise, guide=_guides(chain.labels, stack.streams.shared))
        if not self.compile:
            return self._take(step, stack, chain, noise)
        self._slots, noise = noise.fresh, replace(noise, streams=Streams.default())
        stack = replace(stack, streams=noise.streams)
        take = partial(self._take, step)
        return self._compiled(step.pairs, take, self.stack.streams.shared, stack, chain, noise)


def stacked(chains: list[Chain]) -> Chain:
    """Return the states of several chains as one, with empty slots where a chain has fewer."""
    width, leaves = max(map(len, chains)), []
    for chain in chains:
        index = torch.arange(width, device=chain.labels.device).clamp_max_(len(chain) - 1)
        leaves.append(
            tensors_of(replace(chain, params=chain.params[index], stats=chain.stats[index]))
        )
    return filled(chains[0], [torch.stack(column) for column in zip(*leaves, strict=True)])
