"""Steps and log-normal laws on SPD matrices, in whitened tangent coordinates."""

import math

import torch
from torch import Tensor

from .._core.devices import constants
from .._core.indices import flatnonzero
from .._core.linalg import congruence, eye_like, symmetrize
from .._core.mapping import mapped
from .._core.spectral import log_spectrum
from ..data import Rows
from ..manifolds import expm, log_exp_jacobian
from ._far_rows import without_far_rows

# The series has the square of so many terms. Within this reach, those left out are under 1e-13.
_BLOCK = 6
_SERIES_REACH = 0.0125
# It pays from the first count of numbers, and its powers stay in a CPU's cache up to the second.
_SERIES_NUMBERS = 2**13, 2**16


def square_norm(v: Tensor) -> Tensor:
    """Return the squared Frobenius norm of each matrix."""
    return v.square().sum((-2, -1))


def entries(size: int) -> int:
    """Return the dimension of the manifold."""
    return size * (size + 1) // 2


def split_trace(v: Tensor) -> tuple[Tensor, Tensor]:
    """Return the multiple of the identity in ``v``, along which space is flat, and the rest."""
    level = v.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None] * eye_like(v)
    return level, v - level


def stiffness(mean_square: Tensor, size: int) -> Tensor:
    """Return the typical curvature of dist²/2, for points at this mean squared distance."""
    half_gap = (mean_square.clamp_min(1e-12) / (2 * max(size - 1, 1))).sqrt()
    return half_gap / half_gap.tanh()


def newton_step(mean: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """Return the step to the Karcher mean, and the typical curvature across the identity.

    The tangents to the points have this ``mean``, and this mean square about it.
    """
    level, shape = split_trace(mean)
    curvature = stiffness(spread, mean.shape[-1])
    return level + shape / curvature[..., None, None], curvature


@constants
def _series_table(device: torch.device) -> Tensor:
    odd = 2 * torch.arange(_BLOCK**2, dtype=torch.float64, device=device) + 1
    return (2 / odd).view(_BLOCK, _BLOCK)


def logarithm(x: Tensor) -> Tensor:
    """Return the logarithms of float64 SPD matrices [N, n, n], soon if they are well conditioned.

    log x = 2·atanh((x − I)/(x + I)), whose series takes a dozen products of the whole batch by
    Paterson and Stockmeyer's scheme. Eigenvalues are found one matrix at a time.
    """
    fewest, most = _SERIES_NUMBERS
    if mapped() or x.numel() < fewest:
        return log_spectrum(x)[0]
    if x.is_cpu and x.numel() > most and len(x) > 1:
        return torch.cat([*map(logarithm, x.chunk(2))])
    eye = eye_like(x)
    level = x.diagonal(0, 1, 2).log().mean(1)[:, None, None]
    z = eye - 2 * torch.linalg.inv_ex(eye.addcdiv(x, level.exp())).inverse.mT
    powers = x.new_empty(_BLOCK + 1, *x.shape)
    powers[0] = eye
    powers[1] = z @ z
    for k in range(2, _BLOCK + 1):
        torch.bmm(powers[k - 1], powers[1], out=powers[k])
    *blocks, total = torch.tensordot(_series_table(x.device), powers[:-1], 1)
    for block in reversed(blocks):
        total = block.baddbmm_(total, powers[-1])
    logs = symmetrize(z @ total).addcmul_(level, eye)
    wide = flatnonzero(~(torch.linalg.matrix_norm(powers[-1]) < _SERIES_REACH))
    return logs.index_copy_(0, wide, log_spectrum(x[wide])[0]) if len(wide) else logs


def log_normal(logs: Tensor, variance: Tensor) -> Tensor:
    """Return the density of exp(V), V ~ N(0, variance), from its log-eigenvalues."""
    log_volume = entries(logs.shape[-1]) * (2 * math.pi * variance).log()
    flat = logs.square().sum(-1) / variance + log_volume
    return -flat / 2 - log_exp_jacobian(logs)


def centring(rows: Rows) -> tuple[Tensor, Tensor]:
    """Return the whitener of the rows' log-Euclidean mean, and their variance in each direction."""

    def moments(part: slice, x: Tensor) -> Tensor:
        logs = log_spectrum(x)[0]
        return rows.weights(part) @ torch.cat([logs.flatten(1), square_norm(logs)[:, None]], 1)

    total = rows.sum(moments, 4 * rows.shape.numel()) / rows.total
    mean = total[:-1].view(rows.shape)
    variance = (total[-1] - square_norm(mean)) / entries(rows.shape[0])
    return symmetrize(expm(-mean / 2)), variance.clamp_min(1e-10)


def without_far_matrices(rows: Rows) -> Rows:
    """Return ``rows`` with no weight on the matrices whose logarithms are far from the others'."""
    return without_far_rows(rows, lambda x: log_spectrum(x)[0].flatten(1))


def reach_of(rows: Rows) -> tuple[Rows, Tensor, Tensor, Tensor]:
    """Return the rows that aren't far, their :func:`centring`, and the variance of all the rows."""
    near = without_far_matrices(rows)
    whitener, variance = centring(near)
    return near, whitener, variance, variance if near is rows else centring(rows)[1]


def with_logarithms(x: Tensor, whitener: Tensor) -> Tensor:
    """Return whitened matrices and their logarithms, as [N, 2, n, n]."""
    x = symmetrize(congruence(whitener, x))
    return torch.stack([x, log_spectrum(x)[0]], 1)
