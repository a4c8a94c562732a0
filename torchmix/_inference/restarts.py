"""Running an algorithm from several starts, and keeping the best result."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from .._storage.registry import storable


@storable("Attempt")
@dataclass(frozen=True)
class Attempt:
    """One start so far: its ``objective`` is to be high, and ``trace`` holds the past ones."""

    state: Any
    objective: float = -float("inf")
    converged: bool = False
    trace: list[float] = field(default_factory=list)

    def advanced(self, state: object, objective: float, converged: bool) -> "Attempt":
        """Return the attempt one step later."""
        return Attempt(state, objective, converged, [*self.trace, objective])


@storable("RestartState")
@dataclass(frozen=True)
class RestartState:
    current: Attempt
    number: int = 1
    finished: Attempt | None = None

    @property
    def best(self) -> Attempt:
        if self.finished is None or self.current.objective > self.finished.objective:
            return self.current
        return self.finished


@dataclass(frozen=True)
class Restarts:
    """``n_init`` attempts of at most ``max_iter`` steps each, for :func:`run`."""

    begin: Callable[[], Attempt]
    advance: Callable[[Attempt], Attempt]
    n_init: int
    max_iter: int

    def start(self) -> RestartState:
        return RestartState(self.begin())

    def _over(self, attempt: Attempt) -> bool:
        return attempt.converged or len(attempt.trace) >= self.max_iter

    def done(self, state: RestartState) -> bool:
        return state.number >= self.n_init and self._over(state.current)

    def describe(self, state: RestartState) -> str:
        return f"start {state.number}/{self.n_init}, objective {state.current.objective:.6g}"

    def step(self, state: RestartState) -> RestartState:
        if self._over(state.current):
            return RestartState(self.begin(), state.number + 1, state.best)
        return replace(state, current=self.advance(state.current))
