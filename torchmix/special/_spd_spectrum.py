"""Draws of the log-eigenvalues of a Riemannian Gaussian on SPD matrices.

Their density is ∝ exp(−‖r‖²/2σ²)·∏ sinh(|r_i − r_j|/2). Narrow laws are drawn exactly, by
rejection. No envelope copes with wide ones, so each such draw is the end of its own Hamiltonian
chain. The gaps between eigenvalues are unit·softplus(y), and the chain moves y, whitened at its
mode, where the law is nearly standard normal.
"""

import math

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid, pad, softplus

from .._core.devices import chunk_length
from .._core.draws import metropolis, normal_like, symmetric_normal_like, uniform_like
from .._core.indices import flatnonzero
from .._core.linalg import eigvalsh
from .._core.torch_internals import is_transformed

# Up to this (size·σ)², rejection keeps about a third of its proposals or more.
_REJECTION_LIMIT = 9.0
_MAX_ROUNDS = 200
_NEWTON_STEPS = 12
_TRAJECTORIES = 24
_LEAPFROGS = 5


def _unit(y: Tensor, precision: Tensor) -> Tensor:
    """Return a fraction of the typical gap that repulsion alone would leave."""
    return (precision * (y.shape[-1] + 1)).rsqrt()


def _spectrum(y: Tensor, precision: Tensor) -> Tensor:
    r = pad((_unit(y, precision) * softplus(y)).cumsum(-1), (1, 0))
    return r - r.mean(-1, keepdim=True)


def _suffix_sum(v: Tensor, dim: int = -1) -> Tensor:
    """Pull a derivative in the eigenvalues back to the gaps."""
    return v.flip(dim).cumsum(dim).flip(dim).narrow(dim, 1, v.shape[dim] - 1)


def _half_differences(r: Tensor) -> Tensor:
    """Return (r_i − r_j)/2, with an infinite diagonal that drops out of every sum below."""
    half = (r.unsqueeze(-1) - r.unsqueeze(-2)) / 2
    half.diagonal(dim1=-2, dim2=-1).fill_(math.inf)
    return half


def _log_density(y: Tensor, precision: Tensor) -> Tensor:
    r = _spectrum(y, precision)
    half = _half_differences(r).abs()
    repulsion = (-(-2 * half).expm1()).log() + half.nan_to_num(posinf=0.0)
    return repulsion.sum((-2, -1)) / 2 + logsigmoid(y).sum(-1) - (precision * r * r).sum(-1) / 2


def _gradient(y: Tensor, precision: Tensor) -> Tensor:
    r = _spectrum(y, precision)
    force = (_half_differences(r).tanh_().reciprocal_().sum(-1) - 1) / 2 - precision * r
    return _suffix_sum(force) * _unit(y, precision) * y.sigmoid() + (-y).sigmoid()


def _laplace(size: int, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mode of y and a square root of its covariance there."""
    precision = scale**-2
    eye = torch.eye(size, dtype=scale.dtype, device=scale.device)
    y = (scale * math.sqrt(size) + 2).expand(*scale.shape[:-1], size - 1)
    for _ in range(_NEWTON_STEPS):
        slope = _unit(y, precision) * y.sigmoid()
        stiffness = _half_differences(_spectrum(y, precision)).sinh() ** -2 / 4
        hessian = stiffness.sum(-1).diag_embed() - stiffness
        hessian = _suffix_sum(_suffix_sum(hessian + precision[..., None] * (eye - 1 / size)), -2)
        hessian = hessian * slope.unsqueeze(-1) * slope.unsqueeze(-2)
        hessian = hessian + ((-y).sigmoid() / 2).diag_embed()
        factor = torch.linalg.cholesky_ex(hessian).L
        step = torch.cholesky_solve(_gradient(y, precision).unsqueeze(-1), factor).squeeze(-1)
        y = y + step.clamp_min(-1)
    return y, torch.linalg.solve_triangular(factor, eye[1:, 1:], upper=False)


def _chains(
    mode: Tensor, root: Tensor, precision: Tensor, count: int, generator: Generator | None
) -> Tensor:
    """Run ``count`` chains for each of B laws; the result is [B, count, size − 1]."""
    y = mode.expand(-1, count, -1)
    y = y + 0.7 * normal_like(y, generator) @ root
    log_density = _log_density(y, precision)
    longest = 0.55 * min(1.0, (8 / mode.shape[-1]) ** 0.25)
    for _ in range(_TRAJECTORIES):
        step = longest * (0.25 + 0.75 * uniform_like(y[..., :1], generator))
        momentum = normal_like(y, generator)
        before = log_density - momentum.square().sum(-1) / 2
        moved = y
        for leap in range(_LEAPFROGS):
            force = _gradient(moved, precision) @ root.mT
            momentum = momentum + (step if leap else step / 2) * force
            moved = moved + step * (momentum @ root)
        momentum = momentum + step / 2 * (_gradient(moved, precision) @ root.mT)
        proposed = _log_density(moved, precision)
        accepted = metropolis(proposed - momentum.square().sum(-1) / 2 - before, generator)
        y = torch.where(accepted.unsqueeze(-1), moved, y)
        log_density = torch.where(accepted, proposed, log_density)
    return y


def _reject(size: int, scale: Tensor, generator: Generator | None) -> Tensor:
    """Draw centred spectra exactly, from a Gaussian ensemble widened by sinh(x)/x ≤ exp(x²/6)."""
    widened = (scale**-2 - size / 12).rsqrt()
    result = scale.new_full((len(scale), size), math.nan)
    pending = flatnonzero(widened[:, 0].isfinite())
    for _ in range(_MAX_ROUNDS):
        if len(pending) == 0:
            break
        r = eigvalsh(symmetric_normal_like(scale[pending, None].expand(-1, size, size), generator))
        r = (r - r.mean(1, keepdim=True)) * widened[pending]
        half = ((r[:, :, None] - r[:, None]) / 2).abs().clamp_min(1e-30)
        accepted = metropolis(((half.sinh() / half).log() - half**2 / 6).sum((1, 2)) / 2, generator)
        result[pending[accepted]] = r[accepted]
        pending = pending[~accepted]
    return result


def spd_log_eigenvalues(
    size: int, scale: Tensor, count: int, generator: Generator | None
) -> Tensor:
    """Return sorted float64 log-eigenvalues [count, B, size] for scales [B]."""
    scale = scale.double()[:, None]
    trace = normal_like(scale.expand(count, -1, 1), generator) * scale / math.sqrt(size)
    if size == 1 or trace.numel() == 0:
        return trace.expand(-1, -1, size)
    narrow = (scale.nan_to_num() ** 2).max() * size * max(size, 3) <= _REJECTION_LIMIT
    if not is_transformed() and narrow:
        drawn = _reject(size, scale.expand(count, -1, 1).reshape(-1, 1), generator)
        return drawn.view(count, -1, size) + trace
    mode, root = _laplace(size, scale)
    block = chunk_length(scale.device, 2 * len(scale) * size * size)
    draws = [
        _chains(mode[:, None], root, scale[:, None] ** -2, min(block, count - start), generator)
        for start in range(0, count, block)
    ]
    return _spectrum(torch.cat(draws, 1), scale[:, None] ** -2).transpose(0, 1) + trace
