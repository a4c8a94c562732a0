"""Several chains on one table. They warm up in turn, and then sample together if they can."""

from dataclasses import dataclass, replace

import torch

from ..._core.mapping import map_tensors
from ...families import ClusterModel
from ..context import FitContext
from .sampler import Sampler, SamplerState
from .stack import Stack, Stepper, stacked
from .step import MOVES, OBSERVED, Step

_FIRST_COUNTS = (4, 16, 64)
# Budgets for speed. Up to so many numbers in all the chains' rows, a batch is faster than a loop.
# It takes so many steps between two looks at Ctrl-C.
_MOST_NUMBERS, _BLOCK = 2**21, 100
# In a batch, moves cost little more for being many: about one for each cluster, up to a cap.
# Among fewer clusters than that, one move changes much, so every step has some.
_MOST_PAIRS = 8


def dispersed_count(chain: int, most: int) -> int:
    """Return the number of clusters with which a chain after the first starts."""
    return max(min(_FIRST_COUNTS[(chain - 1) % len(_FIRST_COUNTS)], most), 1)


def why_not_stacked(context: FitContext) -> str | None:
    """Return what keeps these rows from being one dense tensor in a batch, if anything does."""
    if context.rows.team.size > 1:
        return "distributed=True"
    if context.rows.like.is_sparse:
        return "sparse rows"
    return None if context.rows.resident else "rows that don't fit on the device"


def gains_from_a_batch(context: FitContext, model: ClusterModel, chains: int) -> bool:
    """Tell whether chains are faster together. A user's family may not work under ``vmap``."""
    rows, ours = context.rows, type(model).__module__.startswith("torchmix.")
    small = chains * len(rows) * rows.shape.numel() <= _MOST_NUMBERS * (
        1 if rows.like.is_cpu else 32
    )
    return chains > 2 and ours and small and not model.bounded and not why_not_stacked(context)


@dataclass
class Chains:
    """An algorithm for :func:`run`, whose state is that of each chain."""

    samplers: list[Sampler]
    together: bool = False
    compile: bool = False
    _stepper: Stepper | None = None

    def _behind(self, states: list[SamplerState]) -> int:
        """Return the chain to step next. All warm up first, and then keep pace."""
        return min(range(len(states)), key=lambda k: (states[k].warm, states[k].samples))

    def step(self, states: list[SamplerState]) -> list[SamplerState]:
        turn = self._behind(states)
        if self.together and states[turn].warm and len({state.samples for state in states}) == 1:
            return self._block(states)
        return [*states[:turn], self.samplers[turn].step(states[turn]), *states[turn + 1 :]]

    def _new_stepper(self, count: int, pairs: int) -> Stepper:
        sampler, context = self.samplers[0], self.samplers[0].context
        x = context.rows.read(slice(None))[None]
        weight = None if context.rows.weight is None else context.rows.weight[None]
        stack = Stack(x, weight, None, context.power, context.streams, context.max_clusters)
        period = 1 if count > 1 and pairs < _MOST_PAIRS else Step.period
        step = Step(pairs, sampler.infer_alpha, period=period)
        return Stepper(stack, step, self.compile, one_table=True)

    def _block(self, states: list[SamplerState]) -> list[SamplerState]:
        """Step all chains at once, up to the next step whose state is kept or scored."""
        sampler, samples = self.samplers[0], states[0].samples
        pairs = states[0].pairs
        if not samples and len(states) > 1:  # It must not follow the state, so it is set once.
            most = max(len(state.chain) for state in states)
            pairs = min(most, _MOST_PAIRS)
        self._stepper = stepper = self._stepper or self._new_stepper(len(states), pairs)
        chain, infos, labels = stacked([state.chain for state in states]), list[torch.Tensor](), []
        while not infos or not (sampler.looks_at(samples) or samples % _BLOCK == 0):
            (chain, info), samples = stepper(chain, samples), samples + 1
            infos.append(info)
            if sampler.keep_labels:
                labels.append(stepper.stack.ranked_labels(chain).int())
        after, traces = [], torch.stack(infos, 1).tolist()
        for k, (state, trace) in enumerate(zip(states, traces, strict=True)):
            state.trace.extend(sampler.record(True, OBSERVED + MOVES, values) for values in trace)
            state.label_samples.extend(drawn[k] for drawn in labels)
            own = map_tensors(lambda values: values[k], chain).occupied(sampler.context)
            after.append(sampler.noted(replace(state, chain=own, samples=samples, pairs=pairs)))
        return after

    def done(self, states: list[SamplerState]) -> bool:
        return all(map(self.samplers[0].done, states))

    def describe(self, states: list[SamplerState]) -> str:
        turn = self._behind(states)
        return f"chain {turn + 1}/{len(states)}, {self.samplers[0].describe(states[turn])}"
