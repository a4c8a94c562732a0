"""Saving and loading estimators and modules."""

import os
from typing import Any

from . import cluster, heads, regression  # noqa: F401  (importing a class makes it loadable)
from .data import _archive
from .data._table import choose_device

__all__ = ["load", "save"]


def save(obj: Any, path: str | os.PathLike[str]) -> None:
    """Save an estimator, a family or a module. If saving fails, an old file stays whole."""
    _archive.write(obj, path)


def load(path: str | os.PathLike[str], device: Any = None) -> Any:
    """Load what :func:`save` wrote onto ``device``, the CPU by default, running no code from it."""
    return _archive.read(path, choose_device(device, None))
