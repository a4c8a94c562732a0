"""Modified Bessel functions of the first kind, and the vMF quantities built on them.

Debye's expansion is uniform in the argument once the order is large, and the recurrence is
stable towards lower orders. So one formula serves every argument, with no seam.
"""

import math

import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from .._core.precision import float_dtype

# Twelve terms from this order on leave a relative error near 1e-13.
_MIN_ORDER = 14
_TERMS = 12


def _debye_table() -> Tensor:
    """Return the coefficients of Debye's polynomials, one polynomial to a row."""
    table = torch.zeros(_TERMS + 1, 3 * _TERMS + 1, dtype=torch.float64, device="cpu")
    u = Polynomial([1.0])
    for row in table:
        row[: len(u.coef)] = torch.from_numpy(u.coef)
        u = Polynomial([0, 0, 0.5, 0, -0.5]) * u.deriv() + (Polynomial([1, 0, -5]) * u).integ() / 8
    return table


_DEBYE = _debye_table()


def _reduced(order: float, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return log(I(order, x) / (x^order e^x)) and I(order + 1, x) / (x I(order, x)), in float64."""
    if not order > -1:
        raise ValueError(f"order must be greater than -1, got {order}")
    x = x.double()
    shift = max(0, math.ceil(_MIN_ORDER - order))
    nu = float(order + shift)
    degree = torch.arange(3 * _TERMS + 1, dtype=x.dtype, device=x.device)
    coefficients = nu ** -degree[: _TERMS + 1] @ _DEBYE.to(x.device)
    square = x * x
    h = (square + nu * nu).sqrt()
    # The floor keeps high powers of a small number from becoming slow denormals.
    powers = ((nu / h).log().unsqueeze(-1) * degree).clamp_min(-200).exp()
    series, slope = powers @ coefficients, powers @ (coefficients * degree)
    log_value = nu * nu / (h + x) - nu * (nu + h).log() + (series / (2 * math.pi * h).sqrt()).log()
    ratio = 1 / (nu + h) - (0.5 + slope / series) / (h * h)
    ratios = []
    for step in range(shift):
        ratio = (square * ratio + 2 * (nu - step)).reciprocal()
        ratios.append(ratio)
    if ratios:
        log_value = log_value - torch.stack(ratios).log().sum(0)
    return log_value, ratio


def log_bessel_iv(order: float, x: Tensor) -> Tensor:
    """Return log I(order, x) for ``order > -1`` and ``x >= 0``, differentiable twice in ``x``.

    >>> log_bessel_iv(511.0, torch.tensor(10.0))
    tensor(-1857.3506)
    """
    value = _reduced(order, x)[0] + x
    if order != 0:
        value = value + order * x.double().log()
    return value.to(float_dtype(x))


def bessel_ratio(order: float, x: Tensor) -> Tensor:
    """Return I(order + 1, x) / I(order, x), the mean resultant length of a vMF.

    Accurate where both functions overflow, and differentiable twice in ``x``.

    >>> bessel_ratio(0.5, torch.tensor(2.0))
    tensor(0.5373)
    """
    return (_reduced(order, x)[1] * x).to(float_dtype(x))


def log_sphere_area(dim: int) -> float:
    """Return the log surface area of the unit sphere in ``dim`` coordinates."""
    return math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)


def vmf_log_peak(dim: int, concentration: Tensor) -> Tensor:
    """Return the vMF log-density at its mean, log C(κ) + κ, in float64."""
    return -_reduced(dim / 2 - 1, concentration)[0] - dim / 2 * math.log(2 * math.pi)


def vmf_concentration(dim: int, resultant: Tensor, limit: float) -> Tensor:
    """Return the κ, at most ``limit``, whose mean resultant length is ``resultant``."""

    def guess(r: Tensor) -> Tensor:  # Banerjee et al. (2005)
        return r * (dim - r * r) / (1 - r * r)

    # The guess is a nearly constant multiple of κ, so rescaling by it converges quickly.
    target = guess(resultant.double().clamp(1e-100, 1 - 1e-12))
    kappa = target
    for _ in range(6):
        kappa = (kappa * target / guess(bessel_ratio(dim / 2 - 1, kappa))).clamp_max(limit)
    return kappa
