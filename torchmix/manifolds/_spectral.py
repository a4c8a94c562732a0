"""Functions of symmetric matrices, with right gradients at repeated eigenvalues."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

Scalar = Callable[[Tensor], Tensor]


def symmetrize(x: Tensor) -> Tensor:
    """Return the symmetric part of each matrix."""
    return (x + x.mT) / 2


def eye_like(x: Tensor) -> Tensor:
    """Return the identity as wide as the last axis of ``x``."""
    return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)


def eigh(x: Tensor) -> tuple[Tensor, Tensor]:
    """Decompose symmetric matrices; one that isn't finite gets NaN eigenvalues, not an error."""
    finite = x.sum((-2, -1)).isfinite().unsqueeze(-1)
    values, vectors = torch.linalg.eigh(torch.where(finite.unsqueeze(-1), x, 0))
    return torch.where(finite, values, math.nan), vectors


def eigvalsh(x: Tensor) -> Tensor:
    """Return the eigenvalues alone, as :func:`eigh` would."""
    finite = x.sum((-2, -1)).isfinite().unsqueeze(-1)
    values = torch.linalg.eigvalsh(torch.where(finite.unsqueeze(-1), x, 0))
    return torch.where(finite, values, math.nan)


def compose(values: Tensor, vectors: Tensor) -> Tensor:
    """Return the matrices with these eigenvalues and eigenvectors."""
    return (vectors * values.unsqueeze(-2)) @ vectors.mT


def cholesky(x: Tensor) -> Tensor:
    """Return Cholesky factors, NaN where there is none, without waiting for the device."""
    factor, failed = torch.linalg.cholesky_ex(x)
    return torch.where((failed > 0)[..., None, None], math.nan, factor)


def invert_lower(factor: Tensor) -> Tensor:
    """Return the inverses of lower-triangular matrices."""
    return torch.linalg.solve_triangular(factor, eye_like(factor), upper=False)


def log_diagonal(factor: Tensor) -> Tensor:
    """Return the log-determinants of triangular matrices."""
    return factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


class _Spectral(torch.autograd.Function):
    """Applies a function to eigenvalues; the gradient is Daleckii and Krein's."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, function: Scalar, floor: float) -> Tensor:
        values, vectors = eigh(x)
        ctx.save_for_backward(values, vectors)
        ctx.function, ctx.floor = function, floor
        return compose(function(values), vectors)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        values, vectors = ctx.saved_tensors
        left, right = values.unsqueeze(-1), values.unsqueeze(-2)
        middle, half = (left + right) / 2, (left - right).abs() / 2
        # Widening a tiny gap to 1e-5 turns the divided difference into a derivative that is
        # good to about 1e-10 in float64.
        least = 1e-5 * (middle.abs() if ctx.floor == 0 else torch.full_like(middle, ctx.floor))
        upper = torch.where(half < least, middle + least, torch.maximum(left, right))
        lower = torch.where(half < least, middle - least, torch.minimum(left, right))
        slopes = (ctx.function(upper) - ctx.function(lower)) / (upper - lower)
        return vectors @ (slopes * (vectors.mT @ grad @ vectors)) @ vectors.mT, None, None


def spectral(x: Tensor, function: Scalar, floor: float = 1.0) -> Tensor:
    """Apply ``function`` to symmetric matrices; ``floor=0`` suits one that is singular at 0."""
    return _Spectral.apply(symmetrize(x.double()), function, floor).to(x.dtype)


def expm(x: Tensor) -> Tensor:
    """Return the exponential of symmetric matrices.

    >>> expm(torch.zeros(1, 1))
    tensor([[1.]])
    """
    return spectral(x, torch.exp)


def logm(x: Tensor) -> Tensor:
    """Return the logarithm of SPD matrices.

    >>> logm(torch.ones(1, 1))
    tensor([[0.]])
    """
    return spectral(x, torch.log, floor=0.0)


def powm(x: Tensor, exponent: float) -> Tensor:
    """Return a real power of SPD matrices.

    >>> powm(torch.tensor([[4.0]]), -0.5)
    tensor([[0.5000]])
    """
    return spectral(x, lambda values: values**exponent, floor=0.0)


class _Polar(torch.autograd.Function):
    """The orthogonal factor of a square matrix, differentiable at repeated singular values."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        left, values, right = torch.linalg.svd(x)
        ctx.save_for_backward(left, values, right)
        return left @ right

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        left, values, right = ctx.saved_tensors
        inner = left.mT @ grad @ right.mT
        total = (values.unsqueeze(-1) + values.unsqueeze(-2)).clamp_min(1e-12)
        return left @ ((inner - inner.mT) / total) @ right


def polar(x: Tensor) -> Tensor:
    """Return the orthogonal matrix nearest to each square matrix."""
    return _Polar.apply(x)
