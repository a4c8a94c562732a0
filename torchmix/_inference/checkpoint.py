"""The state of a run, on disk."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._core.aliases import FilePath
from .._core.devices import restore_generator
from .._core.migrations import migrate
from .._storage.archive import read_archive, write_archive
from ..families import ClusterModel
from .context import FitContext

_LENGTHS = "n_samples", "n_chains"


class Checkpoint:
    """A file for each rank; ``identity`` tells this fit from any other.

    If all ranks have a step in common, ``resumed`` holds its number and state, ``model`` is the
    one that the run began with, and the random streams are put back to where they were.
    """

    def __init__(
        self, context: FitContext, location: FilePath, every: int, identity: Mapping[str, object]
    ) -> None:
        self.team = context.rows.team
        self.streams = context.streams
        self.every = every
        self.identity = identity
        name = os.fspath(location) + (f".rank{self.team.rank}" if self.team.size > 1 else "")
        self.path = Path(name)
        self.staged = Path(name + ".next")
        self.resumed: tuple[int, Any] | None = None
        self.model: ClusterModel | None = None
        self.temperature: float | None = None  # The one that a run chose for itself.
        self.rounding: Tensor | None = None  # The steps of the cells that rows were spread over.
        self.adopted: dict[str, Any] = {}  # The stored values of settings that are now "auto".
        self._read(context.rows.device)

    def write(self, steps: int, state: object) -> None:
        content = {
            "identity": self.identity,
            "steps": steps,
            "state": state,
            "model": self.model,
            "temperature": self.temperature,
            "rounding": self.rounding,
            "random": [self.streams.shared.get_state(), self.streams.local.get_state()],
        }
        with self.team.together():
            write_archive(content, self.staged if self.team.size > 1 else self.path)
        if self.team.size > 1:  # Only now has every rank got this step, so the last one can go.
            os.replace(self.staged, self.path)

    def _check(self, path: Path, content: object) -> None:
        identity = content.get("identity", {}) if isinstance(content, dict) else {}
        both = {"stored": identity, "present": self.identity}
        stored = migrate("a checkpoint's settings", 1, both)["stored"]
        open_ones = [name for name in _LENGTHS if self.identity.get(name) == "auto"]
        self.adopted = {name: stored[name] for name in open_ones if name in stored}
        self.identity = {**self.identity, **self.adopted}
        changed = [name for name, value in stored.items() if self.identity.get(name) != value]
        if changed or not identity:
            raise ValueError(
                f"{path} is not a checkpoint of this fit (it differs in {changed or 'kind'}); "
                "delete it or choose another path"
            )

    def _read(self, device: torch.device) -> None:
        found = {}
        with self.team.together():
            if not self.path.resolve().parent.is_dir():
                raise ValueError(f"the folder of checkpoint {self.path} does not exist")
            for path in filter(Path.exists, (self.path, self.staged)):
                content = read_archive(path, device)
                self._check(path, content)
                found[content["steps"]] = content
        common = set.intersection(*map(set, self.team.gather(list(found))))
        if not common:
            return
        content = found[max(common)]
        restore_generator(self.streams.shared, content["random"][0])
        restore_generator(self.streams.local, content["random"][1])
        content = migrate("a checkpoint", 1, content)
        self.resumed = content["steps"], content["state"]
        self.model = content["model"]
        self.temperature = content["temperature"]
        self.rounding = content["rounding"]
