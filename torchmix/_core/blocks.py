"""Bounding the temporaries of an elementwise function that works on a grid for each element."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.utils.checkpoint import checkpoint

from .devices import chunk_length
from .torch_internals import is_traced, is_transformed

# Such a function holds about so many grids at once.
_GRIDS = 8
# Beyond this many numbers, the backward pass makes the grids again, and none is kept for it.
_KEPT_NUMBERS = 2**22


def _in_plain_autograd(tensors: tuple[Tensor, ...]) -> bool:
    """Tell whether only reverse mode records these, as ``checkpoint`` needs."""
    if is_transformed() or any(unpack_dual(x).tangent is not None for x in tensors):
        return False
    return torch.is_grad_enabled() and any(x.requires_grad for x in tensors)


def in_blocks(function: Callable[..., Tensor], width: int, *tensors: Tensor) -> Tensor:
    """Return ``function(*tensors)``, which takes ``width`` numbers for each element of the first.

    The others broadcast to the first's shape, and the result may have more axes after those.
    """
    first = tensors[0]
    most = chunk_length(first.device, _GRIDS * width)
    # A graph must suit any batch size.
    if is_traced() or first.numel() <= most:
        return function(*tensors)
    if first.numel() * width > _KEPT_NUMBERS and _in_plain_autograd(tensors):
        function = partial(checkpoint, function, use_reentrant=False, preserve_rng_state=False)
    blocks = zip(*(x.expand_as(first).flatten().split(most) for x in tensors), strict=True)
    return torch.cat([function(*block) for block in blocks]).unflatten(0, first.shape)
