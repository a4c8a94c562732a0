"""Batched linear algebra, in which a bad matrix gives NaN and not an error."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .mapping import mapped
from .precision import real

# cuSOLVER is reported to take up to 2 MB of workspace for each matrix of a batch, however small.
_SOLVER_BATCH = 512


def symmetrize(x: Tensor) -> Tensor:
    """Return the symmetric part of each matrix."""
    return (x + x.mT) / 2


def eye_like(x: Tensor) -> Tensor:
    """Return the identity as wide as the last axis of ``x``."""
    return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)


def _in_batches(solve: Callable[[Tensor], Sequence[Tensor]], x: Tensor) -> Sequence[Tensor]:
    """Return what ``solve`` gives for matrices [..., n, n], which it gets so many at a time."""
    problems = 1 if torch.compiler.is_compiling() else max(mapped(), 1)
    most = max(_SOLVER_BATCH // problems, 1)
    if x.numel() <= most * x.shape[-1] ** 2:
        return solve(x)
    parts = zip(*map(solve, x.flatten(0, -3).split(most)), strict=True)
    return [torch.cat(part).unflatten(0, x.shape[:-2]) for part in parts]


def _to_first_order(x: Tensor, values: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Attach gradients to the eigendecomposition of ``x``, by first-order perturbation.

    Unlike torch's they stay finite at repeated eigenvalues, whose vectors they leave unturned.
    """
    turned = vectors.mT @ symmetrize(x - x.detach()) @ vectors
    gap = values.unsqueeze(-2) - values.unsqueeze(-1)
    apart = gap.abs() > 100 * torch.finfo(gap.dtype).eps * values.abs().amax(-1)[..., None, None]
    turn = turned * gap.reciprocal().where(apart, 0)
    return values + turned.diagonal(dim1=-2, dim2=-1), vectors + vectors @ turn


def eigh(x: Tensor) -> tuple[Tensor, Tensor]:
    """Decompose symmetric matrices; one that isn't finite gets NaN eigenvalues, not an error."""
    finite = x.sum((-2, -1)).isfinite().unsqueeze(-1)
    x = x.where(finite.unsqueeze(-1), 0)
    if torch.is_grad_enabled():
        values, vectors = _to_first_order(x, *_in_batches(torch.linalg.eigh, x.detach()))
    else:
        values, vectors = _in_batches(torch.linalg.eigh, x)
    return torch.where(finite, values, math.nan), vectors


def eigvalsh(x: Tensor) -> Tensor:
    """Return the eigenvalues alone, as :func:`eigh` would."""
    finite = x.sum((-2, -1)).isfinite().unsqueeze(-1)
    (values,) = _in_batches(lambda v: [torch.linalg.eigvalsh(v)], x.where(finite.unsqueeze(-1), 0))
    return torch.where(finite, values, math.nan)


def compose(values: Tensor, vectors: Tensor) -> Tensor:
    """Return the matrices with these eigenvalues and eigenvectors."""
    return (vectors * values.unsqueeze(-2)) @ vectors.mT


def cholesky(x: Tensor) -> Tensor:
    """Return Cholesky factors, NaN where there is none, without waiting for the device."""
    factor, failed = torch.linalg.cholesky_ex(x)
    return factor.masked_fill(failed.bool().view(*failed.shape, 1, 1), math.nan)


def invert_lower(factor: Tensor) -> Tensor:
    """Return the inverses of lower-triangular matrices."""
    return torch.linalg.solve_triangular(factor, eye_like(factor), upper=False)


def invert_spd(x: Tensor) -> Tensor:
    """Return the inverses of positive definite matrices. ``inv`` would wait for a GPU."""
    whitener = invert_lower(cholesky(x))
    return whitener.mT @ whitener


def log_diagonal(factor: Tensor) -> Tensor:
    """Return the log-determinants of triangular matrices."""
    return factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def congruence(a: Tensor, x: Tensor) -> Tensor:
    """Return a·x·aᵀ."""
    return a @ x @ a.mT


def frame(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return a float64 factor L of x = L·Lᵀ and its inverse, which whitens."""
    factor = cholesky(symmetrize(real(x).double()))
    return factor, invert_lower(factor)


def orthonormalize(x: Tensor) -> Tensor:
    """Return Gram-Schmidt of the columns, which leaves an orthonormal basis as it is."""
    wide = x.double()
    return (wide @ invert_lower(cholesky(wide.mT @ wide)).mT).to(x.dtype)


def principal_axes(x: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Return the top eigenvalues [rank] and eigenvectors [D, rank] of xᵀx, for rows [N, D]."""
    if len(x) >= x.shape[-1]:
        values, vectors = torch.linalg.eigh(x.mT @ x)
        return values.flip(0)[:rank].clamp_min(0), vectors.flip(1)[:, :rank]
    x = torch.nn.functional.pad(x, (0, 0, 0, max(0, rank - len(x))))
    _, singular, axes = torch.linalg.svd(x, full_matrices=False)
    return singular[:rank] ** 2, axes[:rank].mT
