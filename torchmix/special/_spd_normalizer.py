"""The normaliser of the Riemannian Gaussian on SPD matrices.

Its Pfaffian cancels to nothing in float64. It is evaluated once for each size in long
fixed-point arithmetic, then interpolated by Chebyshev pieces in log σ.
"""

import functools
import math

import mpmath
import numpy as np
import torch
from numpy.polynomial import chebyshev, polynomial
from torch import Tensor

from .._core.advice import PerformanceWarning, warn
from .._core.devices import constants
from .._core.precision import float_dtype

_NODES = 20
# Above σ = e^2.5 every erf in the Pfaffian is 1 to rounding.
_TOP = 2.5
# A table takes seconds at size 64, and its cost grows with about the fifth power of the size.
_SLOW_SIZE = 80
_LARGEST_SIZE = 192
_INSTEAD = "project them to fewer channels first, or use their logarithms as vectors"


def _log_pfaffian(size: int, sigma: float) -> float:
    """Return log Pf(A) for A_ij = erf(σ(j − i)/2), bordered by ones when the size is odd."""
    bits = 128 + int(size * (2 + 2.2 * max(0.0, -math.log2(sigma))))
    with mpmath.workprec(bits):
        half = mpmath.mpf(sigma) / 2
        a = [int(mpmath.ldexp(mpmath.erf(half * k), bits)) for k in range(size + 1)]
    if size % 2:  # Differencing rows and columns removes the border and keeps A Toeplitz.
        a = [0] + [2 * a[k] - a[k - 1] - a[k + 1] for k in range(1, size)]
    # A skew Toeplitz Pfaffian is a determinant of half the size (Gordon 1971).
    order = range(size // 2)
    sums = [[sum(a[abs(i - j) + 1 : i + j + 2 : 2]) for j in order] for i in order]
    matrix = np.array(sums, dtype=object)
    total = 0.0
    for _ in order:
        pivot = matrix[0, 0]
        excess = max(pivot.bit_length() - 64, 0)
        total += math.log(pivot >> excess) + (excess - bits) * math.log(2)
        factor = (matrix[1:, :1] << bits) // pivot
        matrix = matrix[1:, 1:] - ((factor * matrix[:1, 1:]) >> bits)
    return total


def _log_constant(size: int) -> float:
    """Return the terms of log Z − (n(n+1)/4)·log(2πσ²) that hold no σ."""
    pairs = size * (size - 1) / 4
    log_gamma = pairs * math.log(math.pi) + sum(math.lgamma((j + 1) / 2) for j in range(size))
    return (size * size / 2 - pairs) * math.log(math.pi) - log_gamma


def check_spd_size(size: int) -> None:
    """Refuse matrices whose normaliser would take hours."""
    if size > _LARGEST_SIZE:
        raise ValueError(
            f"the SPD normaliser takes matrices up to {_LARGEST_SIZE} × {_LARGEST_SIZE}, got "
            f"{size} × {size}; {_INSTEAD}"
        )


@functools.cache
def _table(size: int) -> Tensor:
    """Return log Pf − (n(n−1)/2)·log σ and its slope, as polynomials [pieces, terms, 2].

    Each piece is a unit interval of log σ, scaled to [−1, 1].
    """
    check_spd_size(size)
    if size > _SLOW_SIZE:
        warn(
            PerformanceWarning,
            f"the SPD normaliser for {size} × {size} matrices will be slow, once in each process: "
            f"from a minute to many; {_INSTEAD}",
        )
    # Below σ = 1e-3/√n the first term of the series is exact to rounding.
    pieces = math.ceil(_TOP - math.log(1e-3 / math.sqrt(size)))
    nodes = chebyshev.chebpts2(_NODES)  # They include both ends, so the pieces meet.
    rows = []
    for piece in range(pieces):
        points = _TOP - pieces + piece + (nodes + 1) / 2
        values = [_log_pfaffian(size, math.exp(t)) - size * (size - 1) / 2 * t for t in points]
        powers = chebyshev.cheb2poly(chebyshev.chebfit(nodes, values, _NODES - 1))
        powers = np.pad(powers, (0, _NODES - len(powers)))
        rows.append(np.stack([powers, np.append(2 * polynomial.polyder(powers), 0)], 1))
    return torch.from_numpy(np.stack(rows))


@constants
def _table_on(size: int, device: torch.device) -> Tensor:
    return _table(size).movedim(2, 0).contiguous().to(device)


def _curvature_term(size: int, scale: Tensor, derivative: bool = False) -> Tensor:
    """Return log Z less its flat-space value, or the derivative of that in log σ."""
    if size < 1:
        raise ValueError(f"size must be at least 1, got {size}")
    table = _table_on(size, scale.device)[int(derivative)]
    bottom = _TOP - len(table)
    t = scale.log()
    position = t.clamp(bottom, _TOP) - bottom
    piece = position.detach().nan_to_num().long().clamp_max(len(table) - 1)
    u = (2 * (position - piece) - 1).unsqueeze(-1)
    powers = torch.cat([torch.ones_like(u), u.expand(*t.shape, _NODES - 1)], -1).cumprod(-1)
    coefficients = table.index_select(0, piece.flatten())
    value = (coefficients.view(powers.shape) * powers).sum(-1)
    pairs = size * (size - 1) / 2
    variance = scale * scale
    above = t > _TOP
    below = t < bottom
    growth = size * (size * size - 1) / 24
    series = pairs * (size + 2) / 24
    if derivative:
        slope = value.masked_fill(above, -pairs).add(variance, alpha=2 * growth)
        return torch.where(below, 2 * series * variance, slope)
    value = torch.where(above, -pairs * t, value).add(variance, alpha=growth) + _log_constant(size)
    return torch.where(below, series * variance, value)


def spd_log_normalizer(size: int, scale: Tensor) -> Tensor:
    """Return log ∫ exp(−dist²/2σ²) over SPD matrices of this size, differentiable in σ.

    The first call for a size builds a table, which takes seconds at size 64.

    Args:
        size: n, of matrices [n, n].
        scale: σ, [...].

    >>> spd_log_normalizer(3, torch.tensor(1.0))
    tensor(6.1612)
    """
    sigma = scale.double()
    flat = size * (size + 1) / 4 * (math.log(2 * math.pi) + 2 * sigma.log())
    return (flat + _curvature_term(size, sigma)).to(float_dtype(scale))


def spd_mean_squared_distance(size: int, scale: Tensor) -> Tensor:
    """Return E[dist²] = σ³·d(log Z)/dσ for the Riemannian Gaussian on SPD matrices.

    Args:
        size: n, of matrices [n, n].
        scale: σ, [...].

    >>> spd_mean_squared_distance(1, torch.tensor(2.0))
    tensor(4.)
    """
    sigma = scale.double()
    slope = size * (size + 1) / 2 + _curvature_term(size, sigma, True)
    return (sigma**2 * slope).to(float_dtype(scale))


def spd_scale(size: int, mean_square: Tensor, steps: int = 6) -> Tensor:
    """Return the σ whose mean squared distance is ``mean_square``; each step gains two digits."""
    target = mean_square.double().clamp_min(1e-24)
    # E[dist²] = p·σ² + g·σ⁴, where g varies slowly with σ.
    p = size * (size + 1) / 2
    g = torch.full_like(target, size * (size - 1) * (size + 2) / 24)
    for _ in range(steps):
        variance = 2 * target / (p + (p * p + 4 * g * target).sqrt())
        g = _curvature_term(size, variance.sqrt(), True) / variance
    return (2 * target / (p + (p * p + 4 * g * target).sqrt())).sqrt()
