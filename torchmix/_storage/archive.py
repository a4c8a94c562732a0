"""Saved files: written whole or not at all, and read without running any of their code."""

import os
import secrets
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import torch

from .._core.aliases import FilePath
from .._core.torch_internals import with_checksums
from .encoding import decode, encode
from .migrations import FORMAT_VERSION, check_version
from .numpy_keys import reading_numpy_keys


def _write(value: object, path: Path) -> None:
    content = {"format": "torchmix", "version": FORMAT_VERSION, "content": encode(value)}
    with open(path, "xb") as file, with_checksums():
        try:
            torch.save(content, file)
        except RuntimeError as error:
            # Torch reports a failed write as a fault in the archive that it was closing.
            if isinstance(error.__context__, OSError):
                raise error.__context__ from None
            raise
        file.flush()
        os.fsync(file.fileno())


def write_archive(value: object, path: FilePath) -> None:
    """Write ``value`` so that ``path`` holds either its old content or all of the new."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"can't save to {path}: the folder {target.parent} does not exist")
    staged = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.tmp")
    try:
        _write(value, staged)
        try:  # A file that would not open must never replace one that does.
            read_archive(staged, torch.device("cpu"))
        except ValueError as error:
            raise ValueError(f"can't save to {path}: what was written doesn't load") from error
        if target.exists():
            staged.chmod(target.stat().st_mode)
        os.replace(staged, target)
    except OSError as error:
        raise OSError(error.errno, f"can't save to {path}: {error.strerror or error}") from error
    finally:
        staged.unlink(missing_ok=True)


def _check_sums(file: BinaryIO) -> None:
    """Raise if a checksum is wrong. Release 0.2 wrote zeros for them, if torch was set to."""
    archive = zipfile.ZipFile(file)
    for entry in archive.infolist():
        if entry.CRC:
            with archive.open(entry) as data:
                while data.read(2**24):
                    pass
    file.seek(0)


def read_archive(path: FilePath, device: torch.device) -> Any:
    """Read what :func:`write_archive` wrote, without running any code from the file."""
    with open(path, "rb") as file:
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
    version = check_version(path, content.get("version"))
    try:
        return decode(content["content"], device, version)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"can't load {path}: {error}") from error
