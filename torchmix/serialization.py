"""Saving and loading estimators and modules."""

from typing import Any

from . import cluster, heads, regression  # noqa: F401  (importing a class makes it loadable)
from ._core.aliases import Device, FilePath
from ._storage.archive import read_archive, write_archive
from .data import choose_device

__all__ = ["load", "save"]


def save(obj: object, path: FilePath) -> None:
    """Save an estimator, a family or a module. If saving fails, an old file stays whole.

    Args:
        obj: what to save.
        path: the file, whose folder must exist.
    """
    write_archive(obj, path)


def load(path: FilePath, device: Device = None) -> Any:
    """Load what :func:`save` wrote onto ``device``, the CPU by default, running no code from it.

    Args:
        path: the file.
        device: where its tensors are to be.
    """
    return read_archive(path, choose_device(device, None))
