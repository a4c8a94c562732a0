"""Saved files: written whole or not at all, and read without running any of their code."""

import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import torch

from .._core.aliases import FilePath
from .._core.torch_internals import with_checksums
from .encoding import decode, encode
from .migrations import FORMAT_VERSION, check_version
from .numpy_keys import reading_numpy_keys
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


def write_archive(value: object, path: FilePath) -> None:
    """Write ``value`` so that ``path`` holds either its old content or all of the new."""
    folder = Path(path).resolve().parent
    if not folder.is_dir():
        raise FileNotFoundError(f"can't save to {path}: the folder {folder} does not exist")
    try:
        content = {"format": "torchmix", "version": FORMAT_VERSION, "content": encode(value)}
        _check_tree(content, path)
    except RecursionError:
        raise ValueError(f"can't save to {path}: it refers to itself, or is too deep") from None
    try:
        with replacing(path) as file:
            _write(content, file)
            file.flush()
            try:  # A file that would not open must never replace one that does.
                _read(file, path, torch.device("cpu"))
            except ValueError as error:
                raise ValueError(f"can't save to {path}: what was written doesn't load") from error
    except OSError as error:
        raise OSError(error.errno, f"can't save to {path}: {error.strerror or error}") from error


def _check_sums(file: BinaryIO) -> None:
    """Raise if a checksum is wrong. Release 0.2 wrote zeros for them, if torch was set to."""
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


def _read(file: BinaryIO, path: FilePath, device: torch.device) -> Any:
    try:
        _check_sums(file)
        with reading_numpy_keys():
            content = torch.load(file, map_location="cpu", weights_only=True, mmap=False)
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{path} is truncated, damaged or not a torchmix file") from error
    if not isinstance(content, dict) or content.get("format") != "torchmix":
        raise ValueError(f"{path} is not a torchmix file: it was not written by torchmix.save")
    _check_tree(content, path)
    version = check_version(path, content.get("version"))
    try:
        return decode(content["content"], device, version)
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise ValueError(f"can't load {path}: {error}") from error


def read_archive(path: FilePath, device: torch.device) -> Any:
    """Read what :func:`write_archive` wrote, without running any code from the file."""
    with open(path, "rb") as file:
        return _read(file, path, device)
