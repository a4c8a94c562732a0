"""Bringing the attributes of stored objects up to the present format."""

from collections.abc import Callable
from typing import Any

FORMAT_VERSION = 4
Fields = dict[str, Any]
Migration = Callable[[Fields], Fields]
_MIGRATIONS: dict[tuple[str, int], Migration] = {}


def migration(name: str, version: int) -> Callable[[Migration], Migration]:
    """Register the step that takes the attributes of a ``name`` from ``version`` to the next."""
    return lambda step: _MIGRATIONS.setdefault((name, version), step)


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
    for step in range(check_version(f"the stored {name}", version), FORMAT_VERSION):
        if (name, step) in _MIGRATIONS:
            fields = _MIGRATIONS[name, step](fields)
    return fields
