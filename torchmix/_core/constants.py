"""Constant tensors that are made once for each device, as an upload waits for it."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import torch

from .torch_internals import is_traced

_Maker = TypeVar("_Maker", bound=Callable[..., Any])


def constants(make: _Maker) -> _Maker:
    """Keep what ``make`` returns for each tuple of arguments, of which one names the device."""

    @functools.lru_cache(256)
    def kept(*arguments: Hashable) -> Any:
        with torch.inference_mode(False):  # Autograd may need them later.
            return make(*arguments)

    def lookup(*arguments: Hashable) -> Any:
        return make(*arguments) if is_traced() else kept(*arguments)

    return cast(_Maker, lookup)
