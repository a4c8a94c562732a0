"""NumPy scalars, which release 0.2 left pickled in a file wherever they were a dict's keys.

NumPy's own functions can unpickle objects, so stand-ins that only read numbers and text do it.
"""

import contextlib
from typing import Any

import numpy as np
import torch


class _Dtype:
    def __init__(self, code: str, *_: object) -> None:
        self.code = code
        self.order = "="

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.order = state[1]


def _scalar(dtype: _Dtype, data: bytes) -> object:
    kind = np.dtype(dtype.order + dtype.code)
    if kind.kind not in "biufU":
        raise ValueError(f"a NumPy scalar of type {kind} can't be read")
    return np.frombuffer(data, kind)[0].item()


def reading_numpy_keys() -> contextlib.AbstractContextManager[Any]:
    """Return a context in which ``torch.load`` reads such scalars as plain values."""
    scalars = [(_scalar, f"numpy.{core}.multiarray.scalar") for core in ("core", "_core")]
    return torch.serialization.safe_globals([(_Dtype, "numpy.dtype"), *scalars])
