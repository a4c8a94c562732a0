"""The state of a run, on disk."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._core.aliases import FilePath
from .._storage.archive import read_archive, write_archive
from .context import FitContext


@dataclass(frozen=True)
class Checkpoint:
    """A file for each rank; ``identity`` tells this fit from any other."""

    context: FitContext
    location: FilePath
    every: int
    identity: dict[str, Any]

    def _paths(self) -> tuple[Path, Path]:
        team = self.context.rows.team
        name = os.fspath(self.location) + (f".rank{team.rank}" if team.size > 1 else "")
        return Path(name), Path(name + ".next")

    def write(self, steps: int, state: object) -> None:
        team, streams = self.context.rows.team, self.context.streams
        path, staged = self._paths()
        random = [streams.shared.get_state(), streams.local.get_state()]
        with team.together():
            content = {"identity": self.identity, "steps": steps, "state": state, "random": random}
            write_archive(content, staged if team.size > 1 else path)
        if team.size > 1:  # Only now has every rank got this step, so the last one can go.
            os.replace(staged, path)

    def read(self) -> tuple[int, Any] | None:
        """Restore the random streams, and return the latest step that every rank has."""
        team, found = self.context.rows.team, {}
        with team.together():
            if not self._paths()[0].resolve().parent.is_dir():
                raise ValueError(f"the folder of checkpoint {self.location} does not exist")
            for path in filter(Path.exists, self._paths()):
                content = read_archive(path, self.context.rows.device)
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
        self.context.streams.shared.set_state(content["random"][0].cpu())
        self.context.streams.local.set_state(content["random"][1].cpu())
        return content["steps"], content["state"]
