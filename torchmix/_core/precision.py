"""The dtypes that work is done in, whatever the caller has turned on."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .torch_internals import without_autocast

_Method = TypeVar("_Method", bound=Callable[..., Any])


class _WholeProducts:
    """Stops float32 products from being rounded, as to TF32, while any thread is inside."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        backends: Any = torch.backends
        self._switches = backends.cuda.matmul, backends.mkldnn.matmul
        self._changed: list[tuple[Any, str]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            for switch in self._switches:
                if (setting := switch.fp32_precision) in ("tf32", "bf16"):
                    self._changed.append((switch, setting))
                    switch.fp32_precision = "ieee"

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            while self._changed and not self._inside:
                switch, setting = self._changed.pop()
                switch.fp32_precision = setting


_WHOLE_PRODUCTS = _WholeProducts()


def promote(x: Tensor) -> Tensor:
    """Return ``x`` in float32 or float64: half precision is too coarse for a density."""
    return x if x.dtype == torch.float64 else x.float()


@contextlib.contextmanager
def _unrounded() -> Iterator[None]:
    with without_autocast(), _WHOLE_PRODUCTS:
        yield


def full_precision(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Return a context with no autocast and no TF32. A compiled graph can only drop the first."""
    if torch.compiler.is_compiling():
        return torch.autocast(x.device.type, enabled=False)
    return _unrounded()


def float_dtype(x: Tensor) -> torch.dtype:
    """Return the dtype in which a function of ``x`` is reported."""
    return x.dtype if x.is_floating_point() else torch.get_default_dtype()


def numerical(method: _Method) -> _Method:
    """Run a method without autograd, autocast or TF32, whatever the caller has turned on."""

    @functools.wraps(method)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with torch.set_grad_enabled(False), _unrounded():
            return method(*args, **kwargs)

    return cast(_Method, wrapped)
