"""Replacing a file whole or not at all, with its permissions, and with nothing left behind."""

import contextlib
import glob
import os
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from .._core.aliases import FilePath

if sys.platform != "win32":
    import fcntl


def _lock(file: BinaryIO) -> None:
    """Claim a staged file until it is closed, or its process dies. On Windows, opening it does."""
    if sys.platform != "win32":
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _clear_abandoned(folder: Path, prefix: str) -> None:
    """Delete the staged files of writers that were killed."""
    for staged in folder.glob(glob.escape(prefix) + "[0-9a-f]" * 8 + ".tmp"):
        with contextlib.suppress(OSError):
            with open(staged, "rb+") as file:
                _lock(file)
            staged.unlink()


@contextlib.contextmanager
def replacing(path: FilePath, like: Path | None = None) -> Iterator[BinaryIO]:
    """Yield a new file, open to write and read, which takes the place of ``path`` afterwards.

    It has the permissions of the file that it replaces, or of one that it is to be ``like``.
    """
    target = Path(path).resolve()
    like = like or target
    prefix = f".{target.name[:48]}."
    _clear_abandoned(target.parent, prefix)
    staged = target.with_name(f"{prefix}{secrets.token_hex(4)}.tmp")
    try:
        with open(staged, "xb+") as file:
            with contextlib.suppress(OSError):  # Some network file systems have no locks.
                _lock(file)
            if like.exists():  # Before anything is written, as the content may be private.
                staged.chmod(like.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # Elsewhere the lock must outlast the renaming.
                file.close()
            os.replace(staged, target)
    finally:
        staged.unlink(missing_ok=True)
