"""What differs between devices: float64, room for data and temporaries, constants, generators."""

import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import torch
from torch import Generator, Tensor

from .mapping import mapped
from .torch_internals import is_traced

_Maker = TypeVar("_Maker", bound=Callable[..., Any])
# A CPU's chunks should stay in its cache; a GPU's should be worth their launches.
_HOST_CHUNK = 2**20
_DEVICE_CHUNK = 2**25
_WITHOUT_FLOAT64 = {"mps"}
_CPU = torch.device("cpu")
_HOST_BYTES = 2**30
# The rest of a GPU's free memory is for a second, encoded copy of the rows, and for temporaries.
_FREE_SHARE = 1 / 3


def working_device(device: torch.device) -> torch.device:
    """Return where to compute for data on ``device``: there, unless it has no float64."""
    return _CPU if device.type in _WITHOUT_FLOAT64 else device


def to_working(x: Tensor) -> Tensor:
    """Return ``x`` on its working device, with its gradient."""
    return x.cpu() if x.device.type in _WITHOUT_FLOAT64 else x


def to_home(x: Tensor, home: torch.device) -> Tensor:
    """Return a result on the user's device, in float32 if that has no float64."""
    if x.device == home:
        return x
    narrow = x.dtype == torch.float64 and home.type in _WITHOUT_FLOAT64
    return (x.float() if narrow else x).to(home)


def resident_bytes(device: torch.device) -> int:
    """Return the size up to which rows are copied to a device, not read again on every pass."""
    if device.type != "cuda":
        return _HOST_BYTES
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return int(_FREE_SHARE * (torch.cuda.mem_get_info(device)[0] + cached))


def chunk_length(device: torch.device, width: int) -> int:
    """Return how many rows to take at once, if each needs temporaries of ``width`` numbers.

    Under ``vmap`` the problems share one budget. It is a GPU's, since each call costs as much.
    """
    problems = 0 if torch.compiler.is_compiling() else mapped()
    budget = _HOST_CHUNK if device.type == "cpu" and not problems else _DEVICE_CHUNK
    return max(budget // (max(width, 1) * max(problems, 1)), 1)


def constants(make: _Maker) -> _Maker:
    """Keep what ``make`` returns for each tuple of arguments, of which one names the device.

    An upload synchronises with the host, so a constant tensor is made once for each device.
    """

    @functools.lru_cache(256)
    def kept(*arguments: Hashable) -> object:
        with torch.inference_mode(False):  # Autograd may need them later.
            return make(*arguments)

    def lookup(*arguments: Hashable) -> object:
        return make(*arguments) if is_traced() else kept(*arguments)

    return cast(_Maker, lookup)


def restore_generator(generator: Generator, state: Tensor) -> Generator:
    """Give a generator a stored state. That of another kind of device can only seed it."""
    state = state.cpu()
    if len(state) == len(generator.get_state()):
        return generator.set_state(state)
    digest = hashlib.sha256(state.numpy().tobytes()).digest()
    return generator.manual_seed(int.from_bytes(digest[:7], "little"))
