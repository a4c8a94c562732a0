"""Functions of matrices, with right gradients at repeated eigenvalues."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .linalg import compose, eigh, symmetrize
from .precision import real

Scalar = Callable[[Tensor], Tensor]


class _Spectral(torch.autograd.Function):
    """Applies a function to eigenvalues; the gradient is Daleckii and Krein's."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, function: Scalar, floor: float) -> tuple[Tensor, Tensor, Tensor]:
        values, vectors = eigh(x)
        return compose(function(values), vectors), values, vectors

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*output[1:])
        ctx.function, ctx.floor = inputs[1:]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor, None, None]:
        values, vectors = ctx.saved_tensors
        left = values.unsqueeze(-1)
        right = values.unsqueeze(-2)
        middle = (left + right) / 2
        half = (left - right).abs() / 2
        # Widening a tiny gap to 1e-5 turns the divided difference into a derivative that is
        # good to about 1e-10 in float64.
        least = 1e-5 * (middle.abs() if ctx.floor == 0 else torch.full_like(middle, ctx.floor))
        upper = torch.where(half < least, middle + least, torch.maximum(left, right))
        lower = torch.where(half < least, middle - least, torch.minimum(left, right))
        slopes = (ctx.function(upper) - ctx.function(lower)) / (upper - lower)
        return vectors @ (slopes * (vectors.mT @ grad @ vectors)) @ vectors.mT, None, None


def spectral(x: Tensor, function: Scalar, floor: float = 1.0) -> Tensor:
    """Apply ``function`` to symmetric matrices; ``floor=0`` suits one that is singular at 0."""
    apply = _Spectral.apply if torch.is_grad_enabled() else _Spectral.forward
    return apply(symmetrize(real(x).double()), function, floor)[0].to(x.dtype)


def log_spectrum(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the logarithm of float64 SPD matrices and its eigenvalues, from one ``eigh``."""
    if torch.is_grad_enabled():
        x = symmetrize(x)
        logarithm, values, vectors = _Spectral.apply(x, torch.log, 0.0)
        # The second term is zero, and has the eigenvalues' gradient.
        return logarithm, _floored_log(values + ((x - x.detach()) @ vectors * vectors).sum(-2))
    values, vectors = eigh(x)
    logs = _floored_log(values)
    return compose(logs, vectors), logs


def _floored_log(values: Tensor) -> Tensor:
    """Rounding may leave the least of rising eigenvalues at or below 0."""
    return torch.maximum(values, 1e-17 * values[..., -1:]).log()


class _Polar(torch.autograd.Function):
    """The orthogonal factor of a square matrix, differentiable at repeated singular values."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor) -> tuple[Tensor, ...]:
        left, values, right = torch.linalg.svd(x)
        return left @ right, left, values, right

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*output[1:])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor, *_: Tensor) -> Tensor:
        left, values, right = ctx.saved_tensors
        inner = left.mT @ grad @ right.mT
        total = (values.unsqueeze(-1) + values.unsqueeze(-2)).clamp_min(1e-12)
        return left @ ((inner - inner.mT) / total) @ right


def polar(x: Tensor) -> Tensor:
    """Return the orthogonal matrix nearest to each square matrix."""
    return _Polar.apply(x)[0]
