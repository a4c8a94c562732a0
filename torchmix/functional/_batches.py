"""Users' tensors as a checked, flat batch of problems."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.advice import EmptyRowsWarning, warn
from .._core.devices import to_home, to_working
from .._core.indices import flatnonzero
from .._core.mapping import take
from .._core.precision import full_precision, promote, real
from .._core.torch_internals import may_need_gradient
from .._core.vectors import unit
from ..data import (
    COMPLAINTS,
    EMPTY,
    LONG_INTEGERS,
    Directions,
    Space,
    first_few,
    row_status,
    too_fine_for_float32,
)

_FEW_COLUMNS = 4  # A budget for speed.


class Batched(NamedTuple):
    """Rows ``x`` [B, N, ...] in standard form, and the ``mask`` [B, N] of those that count.

    The others are copies of one that does. The problems came in this ``shape``, on ``home``.
    """

    x: Tensor
    mask: Tensor
    shape: torch.Size
    home: torch.device

    def restore(self, values: Tensor) -> Tensor:
        """Return ``values`` [B, ...] with the user's leading axes, on their device."""
        return to_home(self.unflatten(values), self.home)

    def unflatten(self, values: Tensor) -> Tensor:
        return values.reshape((*self.shape, *values.shape[1:]))

    def labels(self, labels: Tensor) -> Tensor:
        """Return labels [B, N] as the user gets them."""
        return self.restore(labels.where(self.mask, -1))

    def by_size(self, labels: Tensor, count: int) -> Tensor:
        """Return each problem's clusters [B, count], from the one with the most rows."""
        sizes = labels.new_zeros(len(labels), count).scatter_add(1, labels, self.mask.long())
        return sizes.argsort(dim=1, descending=True, stable=True)


def name_first(bad: Tensor, shape: torch.Size) -> tuple[int, str]:
    """Return the position of the first problem that is ``bad`` [B], and its name in a message."""
    first = int(bad.nonzero()[0])
    others = int(bad.sum()) - 1
    index = bad.reshape(shape).nonzero()[0].tolist()
    name = "x" if not index else f"problem {index[0] if len(index) == 1 else tuple(index)}"
    return first, name + (f" (like {others} more)" if others else "")


def _standard_form(x: Tensor, space: Space) -> tuple[Tensor, Tensor | None]:
    """Return rows [B, N, ...] as the space prepares them, with gradients, and their status."""
    if not isinstance(space, Directions) or not (x.requires_grad or torch.compiler.is_compiling()):
        with full_precision(x):
            rows, status = space.prepare(x.flatten(0, 1))
        return rows.unflatten(0, x.shape[:2]), None if status is None else status.view(x.shape[:2])
    # Its shortcut for rows of unit length would let gradients change that length.
    return unit(x), row_status(x.detach().flatten(0, 1), zero_is_empty=True).view(x.shape[:2])


def _complain(status: Tensor, shape: torch.Size, what: str) -> None:
    for code, complaint in COMPLAINTS.items():
        if (status == code).any():
            first, name = name_first((status == code).any(1), shape)
            rows = first_few(flatnonzero(status[first] == code))
            raise ValueError(f"{what}{name} has {complaint.format(rows=rows)}")


def _filled(x: Tensor, mask: Tensor) -> Tensor:
    """Replace each problem's padding by its first real row."""
    place = torch.arange(x.shape[1], device=x.device)
    return take(x, place.where(mask, mask.long().argmax(1, keepdim=True)))


def read_batch(x: Tensor, mask: Tensor | None, space: Space, least: int) -> Batched:
    """Check problems that each need ``least`` rows. While compiling, only shapes are checked."""
    if not isinstance(x, Tensor) or x.layout != torch.strided or x.is_complex():
        got = f"a {x.layout} {x.dtype} one" if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"x must be a dense, real tensor, got {got}")
    manifold = getattr(x, "manifold", None)
    space = space.for_shape(x.shape)
    x = x if manifold is None else x.as_subclass(Tensor)
    axis = x.ndim - space.ndim - 1
    if axis < 0 or not space.fits(tuple(x.shape[axis + 1 :])) or 0 in x.shape:
        layout = space.layout.replace("[", "[..., ", 1)
        raise ValueError(f"expected x of shape {layout}, and not empty, got {list(x.shape)}")
    shape = x.shape[:axis]
    rows = x.shape[: axis + 1]
    home = x.device
    x = to_working(x).reshape(math.prod(shape), *x.shape[axis:])
    # Timestamps have more digits than float32 keeps.
    x = x.double() if space.has_offsets and x.dtype in LONG_INTEGERS else promote(x)
    if mask is None:
        mask = torch.ones(x.shape[:2], dtype=torch.bool, device=x.device)
    elif not isinstance(mask, Tensor) or mask.is_floating_point():
        got = str(mask.dtype) if isinstance(mask, Tensor) else type(mask).__name__
        raise TypeError(f"mask must be a boolean tensor that is False on padding, got {got}")
    else:
        mask = broadcast("mask", mask, rows, 1).to(x.device, torch.bool)
        x = _filled(x, mask)
    if checking := not torch.compiler.is_compiling():
        space.check_manifold(manifold)
        space.check_units(x[0].detach())
        # Places have few columns. A layer in a network must keep its dtype.
        places = isinstance(space, Directions) and x.shape[2] <= _FEW_COLUMNS
        if places and not may_need_gradient(x) and too_fine_for_float32(unit(x.double())):
            x = x.double()
    x, status = _standard_form(x, space)
    if status is not None and (not checking or (status * mask).any()):
        status = status * mask
        if checking:
            _complain(status, shape, "")
            name = name_first((status == EMPTY).any(1), shape)[1]
            warn(EmptyRowsWarning, f"{name} has all-zero rows, which are left out and get label -1")
        mask = mask & (status != EMPTY)
        x = _filled(x, mask)
    if checking and (few := mask.sum(1) < least).any():
        first, name = name_first(few, shape)
        raise ValueError(f"expected at least {least} rows, but {name} has {int(mask[first].sum())}")
    return Batched(x, mask, shape, home)


def broadcast(name: str, value: Tensor, shape: tuple[int, ...], own: int) -> Tensor:
    """Return an argument as [B, ...]; all but the last ``own`` axes of ``shape`` may broadcast."""
    axis = len(shape) - own
    if (
        not own <= value.ndim <= len(shape)
        or tuple(value.shape[value.ndim - own :]) != tuple(shape[axis:])
        or any(value.shape[i] not in (1, shape[i]) for i in range(-value.ndim, -own))
    ):
        raise ValueError(f"expected {name} of shape {list(shape)}, got {list(value.shape)}")
    return value.expand(shape).reshape(-1, *shape[axis:])


def read_centres(init: Tensor, batch: Batched, count: int, space: Space) -> Tensor:
    """Return checked starting centres [B, K, ...], like the rows."""
    if not isinstance(init, Tensor):
        raise TypeError(f"init must be a tensor of centres, got {type(init).__name__}")
    space = space.for_shape(init.shape)
    row = batch.x.shape[2:] if batch.x.ndim - 2 == space.ndim else init.shape[-space.ndim :]
    shape = (*batch.shape, count, *row)
    centres = broadcast("init", real(init), shape, space.ndim + 1)
    centres = centres.to(batch.x.device).to(batch.x.dtype)
    centres, status = _standard_form(centres, space)
    if status is not None and not torch.compiler.is_compiling() and status.any():
        _complain(status, batch.shape, "the init of ")
        name = name_first(status.any(1), batch.shape)[1]
        raise ValueError(f"the init of {name} has an all-zero centre")
    return centres
