"""Entries that only the files of releases 0.1 and 0.2 hold.

Release 0.2 also left NumPy scalars pickled wherever they were a dict's keys. NumPy's own functions
can unpickle objects, so stand-ins that only read numbers and text do it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.migrations import OLD_ENTRIES, OLD_GLOBALS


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


def _random_state(body: Any, decode: Callable[[Any], Any]) -> np.random.RandomState:
    source = np.random.RandomState()
    source.set_state(decode(body))
    return source


def _pcg64(body: Any, _: object) -> np.random.Generator:
    bits = np.random.PCG64()
    body["state"] = {name: int(value) for name, value in body["state"].items()}
    bits.state = body
    return np.random.Generator(bits)


OLD_ENTRIES["strings"] = lambda body, _: np.array(body, dtype=object)
OLD_ENTRIES["random_state"] = _random_state
OLD_ENTRIES["pcg64"] = _pcg64
OLD_GLOBALS.append((_Dtype, "numpy.dtype"))
OLD_GLOBALS.extend((_scalar, f"numpy.{core}.multiarray.scalar") for core in ("core", "_core"))
