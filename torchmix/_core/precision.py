"""The dtypes that work is done in, whatever the caller has turned on."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

_Method = TypeVar("_Method", bound=Callable[..., Any])


def promote(x: Tensor) -> Tensor:
    """Return ``x`` in float32 or float64: half precision is too coarse for a density."""
    return x if x.dtype == torch.float64 else x.float()


def full_precision(x: Tensor) -> torch.autocast:
    """Return a context that turns autocast off on the device of ``x``."""
    return torch.autocast(x.device.type, enabled=False)


def float_dtype(x: Tensor) -> torch.dtype:
    """Return the dtype in which a function of ``x`` is reported."""
    return x.dtype if x.is_floating_point() else torch.get_default_dtype()


def numerical(method: _Method) -> _Method:
    """Run a method without autograd or autocast, whatever the caller has turned on."""

    @functools.wraps(method)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with torch.no_grad(), torch._C._DisableAutocast():
            return method(*args, **kwargs)

    return cast(_Method, wrapped)
