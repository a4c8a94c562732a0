"""Keeping training rows out of a saved model, in a second file beside it.

That file's name has a random token, which the model's file holds. So a new pair is written beside
the old one, and takes its place in one renaming.
"""

import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .encoding import encode
from .registry import APART, storable

_LONGEST_STEM = 200  # Bytes. File systems allow 255 for a whole name.


@storable("Absent")
@dataclass(frozen=True)
class Absent:
    """Stands for the object of this ``number`` in a ``file`` of rows that hasn't been read."""

    file: str
    number: int


def _objects(node: Any, names: set[str]) -> Iterator[list[Any]]:
    """Yield the encoded objects of these names."""
    if isinstance(node, dict):
        node = [*node.values()]
    if isinstance(node, list):
        is_object = len(node) == 3 and isinstance(node[0], str) and node[0] == "object"
        if (
            is_object
            and isinstance(node[1], str)
            and node[1] in names
            and isinstance(node[2], list)
        ):
            yield node
        else:
            for child in node:
                yield from _objects(child, names)


def _stem(path: Path) -> str:
    return path.name.encode()[:_LONGEST_STEM].decode(errors="ignore")


def set_apart(content: object, path: Path) -> tuple[Path, list[object]]:
    """Take what holds rows out of encoded ``content``. Return its file, and a list of it."""
    file = path.with_name(f"{_stem(path)}.{secrets.token_hex(4)}.rows")
    taken: list[object] = []
    for number, node in enumerate([*_objects(content, APART)]):
        taken.append([*node])
        node[:] = encode(Absent(file.name, number))  # type: ignore[call-overload]
    return file, taken


def references(content: object) -> list[tuple[list[Any], Absent]]:
    """Return the nodes of encoded ``content`` that stand for something in a file of rows."""
    return [(node, Absent(**node[2][1])) for node in _objects(content, {"Absent"})]


def beside(path: Path, absent: Absent) -> Path | None:
    """Return the file of rows in the model's folder, which may have been renamed with it."""
    ending = absent.file[-len(".01234567.rows") :]
    named = [path.with_name(Path(absent.file).name), path.with_name(_stem(path) + ending)]
    return next((file for file in named if file.is_file()), None)


def own_files(content: object, path: Path) -> set[Path]:
    """Return the files of rows that were written with this content, under this name."""
    files = {beside(path, absent) for _, absent in references(content)}
    return {file for file in files if file and file.name.rsplit(".", 2)[0] == _stem(path)}
