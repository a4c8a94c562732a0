"""Driving an algorithm step by step, with a progress bar, checkpoints and Ctrl-C."""

import contextlib
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeVar

import torch
from tqdm import tqdm

from ..data import _archive
from ._passes import Task

State = TypeVar("State")


class Algorithm(Protocol[State]):
    """Steps that each return a new state, from which the run could go on in another process."""

    def step(self, state: State) -> State: ...

    def done(self, state: State) -> bool: ...

    def describe(self, state: State) -> str: ...


@dataclass(frozen=True)
class Checkpoint:
    """A file for each rank; ``identity`` tells this fit from any other."""

    task: Task
    location: str | os.PathLike[str]
    every: int
    identity: dict[str, Any]

    def _paths(self) -> tuple[Path, Path]:
        team = self.task.rows.team
        name = os.fspath(self.location) + (f".rank{team.rank}" if team.size > 1 else "")
        return Path(name), Path(name + ".next")

    def write(self, steps: int, state: Any) -> None:
        team, streams = self.task.rows.team, self.task.streams
        path, staged = self._paths()
        random = [streams.shared.get_state(), streams.local.get_state()]
        with team.together():
            content = {"identity": self.identity, "steps": steps, "state": state, "random": random}
            _archive.write(content, staged if team.size > 1 else path)
        if team.size > 1:  # Only now has every rank got this step, so the last one can go.
            os.replace(staged, path)

    def read(self) -> tuple[int, Any] | None:
        """Restore the random streams, and return the latest step that every rank has."""
        team, found = self.task.rows.team, {}
        with team.together():
            if not self._paths()[0].resolve().parent.is_dir():
                raise ValueError(f"the folder of checkpoint {self.location} does not exist")
            for path in filter(Path.exists, self._paths()):
                content = _archive.read(path, self.task.rows.device)
                identity = content.get("identity", {}) if isinstance(content, dict) else {}
                # A setting that a later release added is absent from an older file.
                changed = [
                    key for key, value in identity.items() if self.identity.get(key) != value
                ]
                if changed or not identity:
                    raise ValueError(
                        f"{path} is not a checkpoint of this fit "
                        f"(it differs in {changed or 'kind'}); "
                        "delete it or choose another path"
                    )
                found[content["steps"]] = content
        common = set.intersection(*map(set, team.gather(list(found))))
        if not common:
            return None
        content = found[max(common)]
        self.task.streams.shared.set_state(content["random"][0].cpu())
        self.task.streams.local.set_state(content["random"][1].cpu())
        return content["steps"], content["state"]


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
    task: Task,
    algorithm: Algorithm[State],
    start: Any,
    progress: bool | None = False,
    checkpoint: Checkpoint | None = None,
) -> State:
    """Step from ``start()``, or from the checkpoint, until done or interrupted."""
    team = task.rows.team
    steps, state = (checkpoint and checkpoint.read()) or (0, start())
    bar = progress_bar(progress if team.rank == 0 else False, initial=steps, unit=" steps")
    stop = False
    with bar, _deferred_interrupt() as interrupt:
        try:
            while not (stop or algorithm.done(state)):
                state, steps = algorithm.step(state), steps + 1
                stop = interrupt.is_set()
                if team.size > 1:
                    stop = bool(team.max(torch.tensor(int(stop), device=task.rows.device)))
                if checkpoint and (stop or steps % checkpoint.every == 0 or algorithm.done(state)):
                    checkpoint.write(steps, state)
                bar.set_description(algorithm.describe(state), refresh=False)
                bar.update()
        except KeyboardInterrupt:
            if team.size > 1:  # The ranks are out of step, and can't finish.
                raise
            stop = True
    if stop:
        warnings.warn(
            f"interrupted after {steps} steps: the model is usable but unfinished", stacklevel=4
        )
    return state


def run_quietly(algorithm: Algorithm[State], state: State) -> State:
    """Step until done, as one part of a larger algorithm."""
    while not algorithm.done(state):
        state = algorithm.step(state)
    return state
