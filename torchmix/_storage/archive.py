"""Saved files: written whole or not at all, and read without running any of their code."""

import contextlib
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import torch

from .._core.aliases import FilePath
from .._core.migrations import FORMAT_VERSION, OLD_GLOBALS, check_version
from .._core.torch_internals import with_checksums
from .encoding import decode, encode
from .rows_file import beside, own_files, references, set_apart
from .staging import replacing

# Our own files nest some thirty deep, and Python's stack has room for a few hundred.
_DEEPEST = 200


def _write(content: object, file: BinaryIO) -> None:
    with with_checksums():
        try:
            torch.save(content, file)
        except RuntimeError as error:
            # Torch reports a failed write as a fault in the archive that it was closing.
            if isinstance(error.__context__, OSError):
                raise error.__context__ from None
            raise


def _whole(content: object) -> dict[str, object]:
    return {"format": "torchmix", "version": FORMAT_VERSION, "content": content}


def _write_checked(content: object, file: BinaryIO, path: FilePath) -> None:
    _write(_whole(content), file)
    file.flush()
    try:  # A file that would not open must never replace one that does.
        _decoded(*_read(file, path), path, torch.device("cpu"))
    except ValueError as error:
        raise ValueError(f"can't save to {path}: what was written doesn't load") from error


def _rows_files(target: Path) -> set[Path]:
    """Return the files of rows that belong to whatever is now at ``target``."""
    if not any(target.parent.glob("*.rows")):
        return set()
    try:
        with open(target, "rb") as file:
            return own_files(_read(file, target)[0], target)
    except (OSError, ValueError, TypeError, LookupError):
        return set()


def write_archive(value: object, path: FilePath) -> None:
    """Write ``value`` so that ``path`` holds either its old content or all of the new."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"can't save to {path}: the folder {target.parent} does not exist")
    try:
        content = encode(value)
        _check_tree(_whole(content), path)
    except RecursionError:
        raise ValueError(f"can't save to {path}: it refers to itself, or is too deep") from None
    outdated = _rows_files(target)
    rows_file, rows = set_apart(content, target)
    try:
        with replacing(path) as file:
            _write_checked(content, file, path)
            if rows:
                with replacing(rows_file, like=min(outdated, default=target)) as second:
                    _write_checked(["list", rows], second, path)
    except BaseException as error:
        if rows_file not in _rows_files(target):
            rows_file.unlink(missing_ok=True)
        if isinstance(error, OSError):
            raise OSError(
                error.errno, f"can't save to {path}: {error.strerror or error}"
            ) from error
        raise
    for file_of_rows in outdated - own_files(content, target):
        file_of_rows.unlink(missing_ok=True)


def _check_sums(file: BinaryIO) -> None:
    """Raise if a checksum is wrong. An entry with none has 0."""
    archive = zipfile.ZipFile(file)
    for entry in archive.infolist():
        if entry.CRC:
            with archive.open(entry) as data:
                while data.read(2**24):
                    pass
    file.seek(0)


def _check_tree(content: object, path: FilePath) -> None:
    """Raise unless containers form a shallow tree. Shared ones could take for ever to walk."""
    seen = set()
    level = [content]
    for _ in range(_DEEPEST):
        containers = [node for node in level if isinstance(node, list | tuple | dict) and node]
        level = []
        for node in containers:
            if id(node) in seen:
                raise ValueError(f"{path} is no torchmix file: its entries refer to each other")
            seen.add(id(node))
            level += [*node, *node.values()] if isinstance(node, dict) else node
    if level:
        raise ValueError(f"{path} is no torchmix file: its entries nest over {_DEEPEST} deep")


def _read(file: BinaryIO, path: FilePath) -> tuple[Any, int]:
    """Return a file's encoded content, and its version."""
    try:
        _check_sums(file)
        with torch.serialization.safe_globals(OLD_GLOBALS):
            content = torch.load(file, map_location="cpu", weights_only=True, mmap=False)
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{path} is truncated, damaged or not a torchmix file") from error
    if not isinstance(content, dict) or content.get("format") != "torchmix":
        raise ValueError(f"{path} is not a torchmix file: it was not written by torchmix.save")
    _check_tree(content, path)
    return content.get("content", []), check_version(path, content.get("version"))


@contextlib.contextmanager
def _loading(path: FilePath) -> Iterator[None]:
    try:
        yield
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise ValueError(f"can't load {path}: {error}") from error


def _decoded(content: object, version: int, path: FilePath, device: torch.device) -> Any:
    with _loading(path):
        return decode(content, device, version)


def read_archive(path: FilePath, device: torch.device) -> Any:
    """Read what :func:`write_archive` wrote, without running any code from the file."""
    with open(path, "rb") as file:
        content, version = _read(file, path)
    rows: dict[Path, Any] = {}
    with _loading(path):
        for node, absent in references(content):
            if rows_file := beside(Path(path).resolve(), absent):
                if rows_file not in rows:
                    with open(rows_file, "rb") as file:
                        rows[rows_file] = _read(file, rows_file)[0][1]
                node[:] = rows[rows_file][absent.number]
    return _decoded(content, version, path, device)
