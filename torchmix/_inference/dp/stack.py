"""Several chains along a batch axis: those of one table, or one for each of many problems."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import torch
from torch import Generator, Tensor

from ..._core.draws import Streams, uniform_like
from ..._core.mapping import filled, for_each, map_tensors, take, tensors_of
from ...data import Rows
from ...families import ClusterModel
from ..context import FitContext
from .chain import Chain
from .compiling import Compiled
from .slice_sweep import Weights
from .step import Noise, Step, observed, prepared, resized

Result = TypeVar("Result")


def check_compilable(model: ClusterModel) -> None:
    """Raise unless a step with this model's clusters is known to compile."""
    if not model.compiles:
        raise ValueError(
            f"compile=True can't compile the step of a {type(model).__name__}, only those of the "
            "vMF and Gaussian families; leave it False"
        )


@dataclass(frozen=True)
class Stack:
    """Encoded rows ``x`` [B, N, ...] for states whose every tensor has that first axis too.

    Chains on one table share it, so their rows and weights have a first axis of length 1.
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

        count = len(tensors_of(arguments)[0])
        rows = map_tensors(lambda v: v.expand(count, *v.shape[1:]), (self.x, self.weight))
        return for_each(one, *rows, self.power, *arguments)

    def counts(self, chain: Chain) -> Tensor:
        """Return the size [B, S] of each slot."""
        zeros = torch.zeros_like(chain.stats.weight)
        weight = zeros.new_ones(()) if self.weight is None else self.weight
        return zeros.scatter_add_(1, chain.labels, weight.expand_as(chain.labels))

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


def _guides(labels: Tensor, counts: Tensor, generator: Generator) -> Tensor:
    """Return guides [B, N]: half of the chains, chosen at random, lend labels to the others.

    The finest partition is lent, by the entropy of its ``counts`` [B, S], since it suggests most.
    The lenders get a partition into single rows, which suggests nothing. Since their own moves then
    depend on no other chain, the product of the chains' posteriors stays invariant.
    """
    lends = uniform_like(counts[:, 0], generator).argsort() < len(labels) // 2
    finest = counts.xlogy(counts).sum(1).where(lends, math.inf).argmin(0, keepdim=True)
    lent = (counts[finest] > 0).cumsum(1).sub_(1).gather(1, labels[finest])
    return lent.where(~lends[:, None], torch.arange(labels.shape[1], device=labels.device))


@dataclass
class Stepper:
    """Takes a ``step`` of all of a stack's chains, through ``torch.compile`` if asked to.

    Chains on ``one_table`` suggest splits to each other.
    """

    stack: Stack
    step: Step
    compile: bool = False
    one_table: bool = False
    # A compiled step has so many slots, and breaks so many sticks.
    _slots: int = 0
    _sticks: int = 0
    _compiled: Compiled = field(default_factory=Compiled)

    def _weights(self, stack: Stack, chain: Chain) -> tuple[Tensor, Weights]:
        counts = stack.counts(chain)
        generator = stack.streams.shared
        weights = Weights.drawn(counts, chain.alpha, generator).broken(self._sticks, generator)
        return counts, weights.heaviest(stack.max_clusters)

    def _take(
        self, step: Step, stack: Stack, chain: Chain, counts: Tensor, noise: Noise
    ) -> tuple[Chain, Tensor]:
        def one(context: FitContext, chain: Chain, noise: Noise) -> tuple[Chain, Tensor]:
            chain, info = step(context, chain, noise)
            return chain, torch.cat([observed(context, chain), info])

        if self.one_table and step.pairs and len(chain.labels) > 1:
            guide = _guides(chain.labels, counts, stack.streams.shared)
            noise = replace(noise, guide=guide)
        return stack.each(one, chain, noise)

    def _in_fixed_slots(
        self, step: Step, stack: Stack, chain: Chain
    ) -> tuple[Chain, Tensor, Tensor]:
        """Take a step that changes no shape, and tell last whether it had room enough."""
        counts, weights = self._weights(stack, chain)
        slots = self._slots
        log_weights, used, wanted = weights.in_slots(counts, stack.max_clusters)
        enough = (wanted + step.pairs <= slots) & (weights.lacking() <= 0)
        noise = Noise(log_weights[:, :slots], used[:, :slots], slots, stack.streams)
        return *self._take(step, stack, chain, counts, noise), enough

    def ranked_labels(self, chain: Chain) -> Tensor:
        return self.stack.ranked_labels(chain)

    def __call__(self, chain: Chain, number: int) -> tuple[Chain, Tensor]:
        """Return the next states, and their ``OBSERVED`` quantities and ``MOVES`` [B, 8]."""
        chain, info = self._moved(chain, number)
        # A padded problem's copies must follow their rows.
        return chain if self.one_table else self.stack.packed(chain), info

    def _moved(self, chain: Chain, number: int) -> tuple[Chain, Tensor]:
        stack = self.stack
        step = self.step.at(number)
        generator = self.stack.streams.shared
        if chain.stats.weight.shape[1] <= self._slots:
            chain = resized(chain, self._slots)
            before = generator.get_state()
            arguments = replace(stack, streams=Streams.default()), chain
            take = partial(self._in_fixed_slots, step)
            key = (step.pairs, self._sticks)
            after, info, enough = self._compiled(key, take, generator, *arguments)
            if enough:
                return after, info
            generator.set_state(before)  # New weights would favour those that need less room.
        counts, weights = self._weights(stack, chain)
        weights = weights.completed(stack.max_clusters, generator)
        chain, noise = prepared(
            chain, counts, weights, step.pairs, stack.max_clusters, stack.streams
        )
        if self.compile:  # Each new shape is compiled again, so leave room to spare.
            slots = noise.used.shape[1]
            sticks = weights.sticks.shape[1]
            self._slots = self._slots if slots <= self._slots else slots + slots // 8 + 8
            self._sticks = max(self._sticks if sticks <= self._sticks else 2 * sticks, self._slots)
        return self._take(step, stack, chain, counts, noise)


def stacked(chains: list[Chain]) -> Chain:
    """Return the states of several chains as one, with empty slots where a chain has fewer."""
    width = max(map(len, chains))
    leaves = [tensors_of(resized(chain, width)) for chain in chains]
    return filled(chains[0], [torch.stack(column) for column in zip(*leaves, strict=True)])
