"""Bringing the attributes of stored objects up to the present format."""

from collections.abc import Callable
from typing import Any

FORMAT_VERSION = 4
Fields = dict[str, Any]
Migration = Callable[[Fields], Fields]
_MIGRATIONS: dict[tuple[str, int], list[Migration]] = {}
#: What ``_legacy`` lets a file hold beyond today's: readers of entries, and globals for torch.load.
OLD_ENTRIES: dict[str, Callable[[Any, Callable[[Any], Any]], Any]] = {}
OLD_GLOBALS: list[Any] = []


def migration(name: str, version: int) -> Callable[[Migration], Migration]:
    """Register a step that takes the attributes of a ``name`` from ``version`` to the next."""

    def register(step: Migration) -> Migration:
        _MIGRATIONS.setdefault((name, version), []).append(step)
        return step

    return register


def check_version(what: object, version: object) -> int:
    """Return a format version, or raise if this release can't read it."""
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"{what} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads; upgrade torchmix"
        )
    return version


def migrate(name: str, version: int, fields: Fields) -> Fields:
    """Return what an object stored under ``version`` holds in the present format."""
    for earlier in range(check_version(f"the stored {name}", version), FORMAT_VERSION):
        for step in _MIGRATIONS.get((name, earlier), ()):
            fields = step(fields)
    return fields
