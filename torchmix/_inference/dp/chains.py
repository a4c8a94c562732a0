"""Several chains of the sampler, which take steps in turn."""

from dataclasses import dataclass

from .sampler import Sampler, SamplerState

_FIRST_COUNTS = (4, 16, 64)


def dispersed_count(chain: int, most: int) -> int:
    """Return the number of clusters with which a chain after the first starts."""
    return max(min(_FIRST_COUNTS[(chain - 1) % len(_FIRST_COUNTS)], most), 1)


@dataclass(frozen=True)
class Chains:
    """An algorithm for :func:`run`, whose state is that of each chain."""

    samplers: list[Sampler]

    def _behind(self, states: list[SamplerState]) -> int:
        """Return the chain to step next. All warm up first, and then keep pace."""
        return min(range(len(states)), key=lambda k: (states[k].warm, states[k].samples))

    def step(self, states: list[SamplerState]) -> list[SamplerState]:
        turn = self._behind(states)
        return [*states[:turn], self.samplers[turn].step(states[turn]), *states[turn + 1 :]]

    def done(self, states: list[SamplerState]) -> bool:
        return all(map(self.samplers[0].done, states))

    def describe(self, states: list[SamplerState]) -> str:
        turn = self._behind(states)
        return f"chain {turn + 1}/{len(states)}, {self.samplers[0].describe(states[turn])}"
