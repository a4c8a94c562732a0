"""The normal law N(0, scale²·I + F·Fᵀ) that both tangent Gaussians are built on."""

import math

from torch import Generator, Tensor

from .._core.draws import normal_like
from .._core.linalg import cholesky, eye_like, invert_lower, log_diagonal
from ._base import combine, project


def checked_factor(factor: Tensor | None, size: int, like: Tensor) -> tuple[Tensor, bool]:
    """Return F [..., size, r], or a column of zeros for none, and whether it is that."""
    if factor is None or factor.shape[-1:] == (0,):
        return like.new_zeros(size, 1), True
    if factor.ndim < 2 or factor.shape[-2] != size:
        raise ValueError(f"cov_factor must have shape [..., {size}, r], got {tuple(factor.shape)}")
    return factor, False


def explained_square(v: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
    """Return ‖v‖² − vᵀ(I + F·Fᵀ)⁻¹v, by Woodbury's identity, and half that log-determinant."""
    root = cholesky(factor.mT @ factor + eye_like(factor))
    return project(v, factor @ invert_lower(root).mT).square().sum(-1), log_diagonal(root)


def log_low_rank(v: Tensor, scale: Tensor, factor: Tensor | None) -> Tensor:
    """Return the log-density of vectors [..., size]."""
    square = v.square().sum(-1)
    log_root = v.shape[-1] * (scale.log() + math.log(2 * math.pi) / 2)
    if factor is not None:
        explained, stretch = explained_square(v, factor / scale[..., None, None])
        square = (square - explained).clamp_min(0)
        log_root = log_root + stretch
    return -square / (2 * scale**2) - log_root


def draw_low_rank(
    like: Tensor, scale: Tensor, factor: Tensor | None, generator: Generator | None
) -> Tensor:
    """Return reparameterised draws of the shape of ``like``."""
    v = scale.unsqueeze(-1) * normal_like(like, generator)
    if factor is None:
        return v
    latent = normal_like(v[..., :1].expand(*v.shape[:-1], factor.shape[-1]), generator)
    return v + combine(factor, latent)
