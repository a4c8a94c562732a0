"""Driving an algorithm step by step, with a progress bar, checkpoints and Ctrl-C."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar

import torch
from tqdm import tqdm

from .._core.advice import InterruptedWarning, warn
from .._core.team import Team
from .checkpoint import Checkpoint
from .context import FitContext

State = TypeVar("State")


class Algorithm(Protocol[State]):
    """Steps that each return a new state, from which the run could go on in another process."""

    def step(self, state: State) -> State: ...

    def done(self, state: State) -> bool: ...

    def describe(self, state: State) -> str: ...


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Turn a first Ctrl-C into a flag, so that a step, and all ranks, can finish together."""
    flag = threading.Event()

    def handle(*_: object) -> None:
        if flag.is_set():
            raise KeyboardInterrupt
        flag.set()

    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, handle)
    try:
        yield flag
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def progress_bar(progress: bool | None, **options: Any) -> tqdm:
    """Return a bar that, if ``progress`` is None, shows on a terminal once a second has passed."""
    if progress is None:
        return tqdm(disable=None, delay=1, leave=False, **options)
    return tqdm(disable=not progress, **options)


def run(
    context: FitContext,
    algorithm: Algorithm[State],
    start: Callable[[], State],
    progress: bool | None = False,
    checkpoint: Checkpoint | None = None,
) -> State:
    """Step from ``start()``, or from the checkpoint, until done or interrupted."""
    team = context.rows.team
    steps, state = (checkpoint and checkpoint.resumed) or (0, start())
    bar = progress_bar(progress if team.rank == 0 else False, initial=steps, unit=" steps")
    stop = False
    with bar, _deferred_interrupt() as interrupt:
        try:
            while not (stop or algorithm.done(state)):
                state = algorithm.step(state)
                steps = steps + 1
                stop = interrupt.is_set()
                if team.size > 1:
                    stop = bool(team.max(torch.tensor(int(stop), device=context.rows.device)))
                if checkpoint and (stop or steps % checkpoint.every == 0 or algorithm.done(state)):
                    checkpoint.write(steps, state)
                bar.set_description(algorithm.describe(state), refresh=False)
                bar.update()
        except KeyboardInterrupt:
            if team.size > 1:  # The ranks are out of step, and can't finish.
                raise
            stop = True
    if stop:
        warn(
            InterruptedWarning,
            f"interrupted after {steps} steps: the model is usable but unfinished",
        )
    return state


@contextlib.contextmanager
def stages(team: Team, progress: bool | None) -> Iterator[Callable[[], bool]]:
    """Yield what to call after each stage of a fit. It tells all ranks if Ctrl-C was pressed."""
    bar = progress_bar(progress if team.rank == 0 else False, unit=" stages")
    stop = False

    def advance() -> bool:
        nonlocal stop
        bar.update()
        stop = any(team.gather(interrupt.is_set()))
        return stop

    with bar, _deferred_interrupt() as interrupt:
        yield advance
    if stop:
        warn(
            InterruptedWarning,
            "interrupted: the model is usable, but its later rounds and runs were skipped",
        )


def run_quietly(
    algorithm: Algorithm[State], state: State, after_step: Callable[[], object] = lambda: None
) -> State:
    """Step until done, as one part of a larger algorithm."""
    while not algorithm.done(state):
        state = algorithm.step(state)
        after_step()
    return state
