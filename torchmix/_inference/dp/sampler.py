"""The Dirichlet-process sampler: a greedy warm-up of each chain, and then exact steps of all."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ..._core.mapping import map_tensors
from ...families import ClusterModel
from ..context import FitContext
from ..predictive import KEPT_DRAWS, Draw
from .chain import Chain
from .leads import Leads
from .settling import FIRST_STRETCH, next_stretch
from .stack import Stack, Stepper, stacked
from .state import SamplerState, anchor_pairs
from .step import MOVES, OBSERVED, Step, log_posterior, observed
from .walk import Alone, Mover, walk
from .warmup import warmed

# The likeliest partition is sought among about so many of the steps, at least five apart.
_SCORED = 10
# Budgets for speed. Up to so many numbers in all the chains' rows, a batch is faster than a loop.
# It takes so many steps between two looks at Ctrl-C.
_MOST_NUMBERS = 2**21
_BLOCK = 100
_MORE_PASSES = 64
# In a batch, moves cost little more for being many: about one for each cluster, up to a cap.
# Among fewer clusters than that, one move changes much, so every step has some.
_MOST_PAIRS = 8
States = list[SamplerState]


def why_not_stacked(context: FitContext) -> str | None:
    """Return what keeps these rows from being one dense tensor in a batch, if anything does."""
    if context.rows.team.size > 1:
        return "distributed=True"
    if context.rows.like.is_sparse:
        return "sparse rows"
    return None if context.rows.resident else "rows that don't fit on the device"


def _faster_together(context: FitContext, model: ClusterModel, chains: int) -> bool:
    rows = context.rows
    room = _MOST_NUMBERS * (1 if rows.like.is_cpu else 32)
    # A batch takes all rows through every move. Without sufficient statistics that is many passes.
    room //= 1 if model.sufficient else _MORE_PASSES
    small = chains * len(rows) * rows.shape.numel() <= room
    able = model.is_plain_torch and not model.bounded and not why_not_stacked(context)
    return chains > 2 and small and able


def _record(sampling: bool, values: list[float]) -> dict[str, Any]:
    """Return a step's entry in the trace. One of the warm-up has no moves."""
    entry = dict(zip(OBSERVED + MOVES, values, strict=False))
    return {"sampling": sampling, **entry, "n_clusters": int(entry["n_clusters"])}


@dataclass
class Sampler:
    """The whole run as a sequence of steps, for :func:`run`. Its state is that of each chain.

    With ``n_samples`` None it runs until it has settled. It may then start ``more_chains``, given
    their numbers. Chains warm up in turn, and sample together where that is faster.
    """

    context: FitContext
    n_warmup: int | None
    n_samples: int | None
    infer_alpha: bool = False
    keep_labels: bool = False
    compile: bool = False
    more_chains: Callable[[int], Chain] | None = None
    _leads: dict[int, Leads] = field(default_factory=dict)
    _steppers: dict[tuple[int, int], Stepper] = field(default_factory=dict)

    def start(self, *chains: Chain, warm: bool = False) -> States:
        """Return the state of these chains, which may be ``warm`` already."""
        states = [
            SamplerState(chain, warm or self.n_warmup == 0, pairs=anchor_pairs(len(chain)))
            for chain in chains
        ]
        return [self._noted(state, len(states)) for state in states] if warm else states

    def _goal(self, state: SamplerState) -> int:
        return state.goal or (FIRST_STRETCH if self.n_samples is None else self.n_samples)

    def _has_ended(self, states: States) -> bool:
        return all(state.warm and state.samples >= self._goal(state) for state in states)

    def done(self, states: States) -> bool:
        decided = self.n_samples is not None or states[0].verdict is not None
        return decided and self._has_ended(states)

    @staticmethod
    def _behind(states: States) -> int:
        """Return the chain to step next. All warm up first, and then keep pace."""
        return min(range(len(states)), key=lambda k: (states[k].warm, states[k].samples))

    def describe(self, states: States) -> str:
        state = states[turn := self._behind(states)]
        which = f"chain {turn + 1}/{len(states)}, " if len(states) > 1 else ""
        phase = f"sample {state.samples}/{self._goal(state)}" if state.warm else "warm-up"
        return f"{which}{phase}, K={len(state.chain)}"

    def step(self, states: States) -> States:
        if self._has_ended(states):
            return self._after_a_stretch(states)
        state = states[turn := self._behind(states)]
        together = self.compile or _faster_together(self.context, state.chain.model, len(states))
        if not state.warm:
            after = [self._warmed(state, len(states))]
        elif together and len({one.samples for one in states}) == 1:
            return self._sampled_together(states)
        else:
            step = Step(state.pairs, self.infer_alpha, self._leads.setdefault(turn, Leads()))
            after = self._sampled(Alone(self.context, step), state.chain, [state], 1, len(states))
        return [*states[:turn], *after, *states[turn + 1 :]]

    def _warmed(self, state: SamplerState, chains: int) -> SamplerState:
        state = warmed(self.context, state, self.n_warmup, self.infer_alpha)
        state.trace.append(_record(False, observed(self.context, state.chain).tolist()))
        return self._noted(state, chains) if state.warm else state

    def _after_a_stretch(self, states: States) -> States:
        rivals: States = []

        def rival(start: Callable[[int], Chain]) -> int:
            (state,) = self.start(start(len(states)))
            while not state.warm:
                state = self._warmed(state, len(states))
            rivals.append(state)
            return len(state.chain)

        more = self.more_chains
        plan = next_stretch(self.context, states, partial(rival, more) if more else None)
        if not plan.steps:
            return [replace(state, verdict=plan.settled) for state in states]
        states = states + rivals
        if more:
            states += self.start(*map(more, range(len(states), plan.chains)))
        return [
            replace(
                state,
                samples=0,
                goal=plan.steps,
                pairs=anchor_pairs(len(state.chain)),
                trace=[record | {"sampling": False} for record in state.trace],
                draws=[],
                label_samples=[],
            )
            for state in states
        ]

    def _stepper(self, chains: int, pairs: int) -> Stepper:
        if (chains, pairs) not in self._steppers:
            context = self.context
            x = context.rows.read(slice(None))[None]
            weight = None if context.rows.weight is None else context.rows.weight[None]
            stack = Stack(x, weight, None, context.power, context.streams, context.max_clusters)
            period = 1 if chains > 1 and pairs < _MOST_PAIRS else Step.period
            step = Step(pairs, self.infer_alpha, period=period)
            self._steppers[chains, pairs] = Stepper(stack, step, self.compile, one_table=True)
        return self._steppers[chains, pairs]

    def _sampled_together(self, states: States) -> States:
        """Step all chains at once, up to the next step whose state is kept or scored."""
        first = states[0]
        if (
            not first.samples and len(states) > 1
        ):  # It must not follow the state, so it is set once.
            pairs = min(max(len(state.chain) for state in states), _MOST_PAIRS)
            states = [replace(state, pairs=pairs) for state in states]
        left = self._goal(first) - first.samples
        strides = *self._strides(first, len(states)), _BLOCK
        steps = min((left - 1) % stride + 1 for stride in strides)
        stepper = self._stepper(len(states), states[0].pairs)
        chain = stacked([state.chain for state in states])
        return self._sampled(stepper, chain, states, steps, len(states))

    def _sampled(
        self, mover: Mover, chain: Chain, states: States, steps: int, chains: int
    ) -> States:
        """Return these states, of so many ``chains`` in all, after ``steps`` from ``chain``."""
        chain, infos, labels = walk(mover, chain, states[0].samples, steps, self.keep_labels)
        after = []
        for k, (state, trace) in enumerate(zip(states, infos.tolist(), strict=True)):
            state.trace.extend(_record(True, values) for values in trace)
            state.label_samples.extend(drawn[k].int() for drawn in labels)
            own = chain
            if isinstance(mover, Stepper):
                own = map_tensors(lambda values: values[k], chain).occupied(self.context)
            stepped = replace(state, chain=own, samples=state.samples + steps)
            after.append(self._noted(stepped, chains))
        return after

    def _strides(self, state: SamplerState, chains: int) -> tuple[int, int]:
        """Return the steps between two of a chain's kept draws, and between two scores."""
        goal = self._goal(state)
        return max(1, math.ceil(goal * chains / KEPT_DRAWS)), max(goal // _SCORED, 5)

    def _noted(self, state: SamplerState, chains: int) -> SamplerState:
        """Keep a warm chain's draw and score its partition, if it is their turn."""
        chain = state.chain
        kept, scored = self._strides(state, chains)
        left = self._goal(state) - state.samples
        if state.samples and left % kept == 0:
            sizes = chain.stats.weight / self.context.power
            state.draws.append(Draw(chain.model, chain.params, sizes, chain.alpha))
        if state.samples and left % scored:
            return state
        score = float(log_posterior(self.context, chain))
        return replace(state, mode=chain, mode_score=score) if score > state.mode_score else state
