"""Rows at unit length, in a training step, where fresh memory costs more than arithmetic."""

from typing import Any

import torch
from torch import Tensor

from .precision import full_precision
from .torch_internals import is_traced, is_transformed
from .vectors import unit


def _dot(u: Tensor, v: Tensor) -> Tensor:
    with full_precision(u):
        return (u.unsqueeze(-2) @ v.unsqueeze(-1)).squeeze(-1)


class _Unit(torch.autograd.Function):
    """``unit`` with one new array forwards, and one backwards."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        largest = x.amax(-1, keepdim=True).maximum(-x.amin(-1, keepdim=True))
        rows = x / torch.where(largest > 0, largest, 1)
        rows.div_(torch.linalg.vector_norm(rows, dim=-1, keepdim=True).clamp_min(0.5))
        ctx.save_for_backward(x, rows)
        ctx.save_for_forward(x, rows)
        return rows

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        x, rows = ctx.saved_tensors
        length = _dot(x, rows)
        return grad.addcmul(rows, _dot(grad, rows), value=-1).div_(length + (length == 0))

    jvp = backward  # The Jacobian is symmetric.


def directions(x: Tensor) -> Tensor:
    """Return the rows of ``x`` at unit length; a zero row stays zero."""
    return unit(x) if is_traced() or is_transformed() else _Unit.apply(x)
