"""The dtypes that work is done in, whatever the caller has turned on."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .torch_internals import PRODUCT_SWITCHES, own_precision, without_autocast

_Method = TypeVar("_Method", bound=Callable[..., Any])


class _Entered(threading.local):
    def __init__(self) -> None:
        self.guards: list[_Unrounded] = []


_entered = _Entered()


class _Unrounded:
    """Turns autocast off, and stops float32 products being rounded while any thread is inside."""

    _lock = threading.Lock()
    _inside = 0
    _changed: list[tuple[Any, str]] = []

    def __enter__(self) -> None:
        self._autocast = without_autocast()
        self._autocast.__enter__()
        _entered.guards.append(self)
        with self._lock:
            _Unrounded._inside += 1
            for switch in PRODUCT_SWITCHES:
                if switch.fp32_precision in ("tf32", "bf16"):
                    self._changed.append((switch, own_precision(switch)))
                    switch.fp32_precision = "ieee"

    def __exit__(self, *_: object) -> None:
        with self._lock:
            _Unrounded._inside -= 1
            while self._changed and not self._inside:
                switch, setting = self._changed.pop()
                switch.fp32_precision = setting
        _entered.guards.pop()
        self._autocast.__exit__(None, None, None)


@contextlib.contextmanager
def callers_precision() -> Iterator[None]:
    """Run a user's code, such as a loader, with the autocast and TF32 that they had turned on."""
    guards = list(_entered.guards)
    for guard in reversed(guards):
        guard.__exit__()
    try:
        yield
    finally:
        for guard in guards:
            guard.__enter__()


def real(x: Tensor) -> Tensor:
    """Return ``x``, unless it is complex: a cast would drop its imaginary part."""
    if x.is_complex():
        raise TypeError(f"expected real numbers, got {x.dtype}; complex ones are not supported")
    return x


def as_dtype(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Return ``x.to(dtype)``, which costs as much as a small sum even if it does nothing."""
    return x if x.dtype == dtype else x.to(dtype)


def promote(x: Tensor) -> Tensor:
    """Return ``x`` in float32 or float64: half precision is too coarse for a density."""
    return x if x.dtype == torch.float64 else real(x).float()


def full_precision(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Return a context with no autocast and no TF32. A compiled graph can only drop the first."""
    if torch.compiler.is_compiling():
        return torch.autocast(x.device.type, enabled=False)
    return _Unrounded()


def float_dtype(x: Tensor) -> torch.dtype:
    """Return the dtype in which a function of ``x`` is reported."""
    return x.dtype if x.is_floating_point() else torch.get_default_dtype()


def numerical(method: _Method) -> _Method:
    """Run a method without autograd, autocast or TF32, whatever the caller has turned on."""

    @functools.wraps(method)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with torch.set_grad_enabled(False), _Unrounded():
            return method(*args, **kwargs)

    return cast(_Method, wrapped)
