"""Modified Bessel functions of the first kind, and the vMF quantities built on them.

Debye's expansion is uniform in the argument once the order is large, and the recurrence is
stable towards lower orders. So one formula serves every argument, with no seam.
"""

import math
from typing import NamedTuple

import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from .._core.devices import constants
from .._core.precision import float_dtype
from .._core.torch_internals import is_traced

# Twelve terms from this order on leave a relative error near 1e-13.
_MIN_ORDER = 14
_TERMS = 12
# Higher orders need only the terms before order⁻ᵏ has this many zeros.
_DIGITS = 13
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def _debye_table() -> Tensor:
    """Return the coefficients of Debye's polynomials, one polynomial to a row."""
    table = torch.zeros(_TERMS + 1, 3 * _TERMS + 1, dtype=torch.float64, device="cpu")
    u = Polynomial([1.0])
    for row in table:
        row[: len(u.coef)] = torch.from_numpy(u.coef)
        u = Polynomial([0, 0, 0.5, 0, -0.5]) * u.deriv() + (Polynomial([1, 0, -5]) * u).integ() / 8
    return table


_DEBYE = _debye_table()


class _Expansion(NamedTuple):
    """The constants for one order, which is raised to ``nu`` and brought back by ``steps``."""

    nu: Tensor
    degree: Tensor  # [m], from 1
    coefficients: Tensor  # [m, 2], of the series less 1 and of its slope
    steps: tuple[Tensor, ...]


def _expand(order: float, device: torch.device) -> _Expansion:
    if not order > -1:
        raise ValueError(f"order must be greater than -1, got {order}")
    shift = max(0, math.ceil(_MIN_ORDER - order))
    nu = float(order + shift)
    terms = min(_TERMS, int(_DIGITS / math.log10(nu)))
    degree = torch.arange(3 * terms + 1, dtype=torch.float64, device=device)
    series = nu ** -degree[: terms + 1] @ _DEBYE[: terms + 1, : len(degree)].to(device)
    steps = 2 * (nu - torch.arange(shift, dtype=torch.float64, device=device))
    coefficients = torch.stack([series, series * degree], 1)[1:]
    # An exported program that unbinds an empty tensor can't be loaded again.
    shifts = steps.unbind() if shift else ()
    return _Expansion(degree.new_full((), nu), degree[1:], coefficients, shifts)


_kept_expansion = constants(_expand)


def _series(expansion: _Expansion, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return √(x² + ν²), and there Debye's series less 1 and its slope."""
    nu = expansion.nu
    degree = expansion.degree
    traced = is_traced()
    # ONNX has neither hypot nor cumprod.
    h = (x * x + nu * nu).sqrt() if traced else torch.hypot(x, nu)
    # The floor keeps high powers of a small number from becoming slow denormals.
    p = (nu / h).clamp_min(1e-8).unsqueeze(-1)
    by_power = traced or p.requires_grad
    powers = p.pow(degree) if by_power else p.expand(*x.shape, len(degree)).cumprod(-1)
    series, slope = (powers @ expansion.coefficients).unbind(-1)
    return h, series, slope


def _plus_ratio(start: Tensor, top: Tensor, bottom: Tensor) -> Tensor:
    """Stands in for ``addcdiv``, which the older ONNX exporter lacks."""
    return start + top / bottom


def _quotients(
    expansion: _Expansion, x: Tensor, h: Tensor, series: Tensor, slope: Tensor
) -> list[Tensor]:
    """Return x·I(n, x) / I(n + 1, x) for n from ν down to the order."""
    plus_ratio = _plus_ratio if is_traced() else torch.addcdiv
    first = (expansion.nu + h).reciprocal() - (slope / (series + 1) + 0.5) / (h * h)
    found = [first.reciprocal()]
    square = x * x if expansion.steps else x
    for step in expansion.steps:
        found.append(plus_ratio(step, square, found[-1]))
    return found


def _log_reduced(order: float, x: Tensor, scaled: bool = True) -> Tensor:
    """Return −log(I(order, x) / x^order) − log √(2π) in float64; if ``scaled``, plus x."""
    expansion = _kept_expansion(order, x.device)
    x = x.double()
    nu = expansion.nu
    h, series, slope = _series(expansion, x)
    value = h.log().sub(series.log1p(), alpha=2).mul(0.5).addcmul(nu, (nu + h).log())
    value = value - (nu * nu / (h + x) if scaled else h)
    if expansion.steps:
        value = value - torch.stack(_quotients(expansion, x, h, series, slope)[1:]).log().sum(0)
    return value


def log_bessel_iv(order: float, x: Tensor) -> Tensor:
    """Return log I(order, x) for ``order > -1`` and ``x >= 0``, differentiable twice in ``x``.

    Args:
        order: a number.
        x: a tensor of any shape, which the result has too.

    >>> log_bessel_iv(511.0, torch.tensor(10.0))
    tensor(-1857.3506)
    """
    value = x - _log_reduced(order, x) - _LOG_ROOT_TWO_PI
    if order != 0:
        value = value + order * x.double().log()
    return value.to(float_dtype(x))


def bessel_ratio(order: float, x: Tensor) -> Tensor:
    """Return I(order + 1, x) / I(order, x), the mean resultant length of a vMF.

    Accurate where both functions overflow, and differentiable twice in ``x``.

    Args:
        order: a number above −1.
        x: a tensor of any shape, which the result has too.

    >>> bessel_ratio(0.5, torch.tensor(2.0))
    tensor(0.5373)
    """
    expansion = _kept_expansion(order, x.device)
    wide = x.double()
    return (wide / _quotients(expansion, wide, *_series(expansion, wide))[-1]).to(float_dtype(x))


def log_sphere_area(dim: int) -> float:
    """Return the log surface area of the unit sphere in ``dim`` coordinates."""
    return math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)


def vmf_log_peak(dim: int, concentration: Tensor) -> Tensor:
    """Return the vMF log-density at its mean, log C(κ) + κ, in float64."""
    return _log_reduced(dim / 2 - 1, concentration) - (dim - 1) * _LOG_ROOT_TWO_PI


def vmf_log_normalizer(dim: int, concentration: Tensor) -> Tensor:
    """Return log C(κ), in float64."""
    return _log_reduced(dim / 2 - 1, concentration, scaled=False) - (dim - 1) * _LOG_ROOT_TWO_PI


def vmf_concentration(dim: int, resultant: Tensor, limit: float, digits: int = 9) -> Tensor:
    """Return the κ, at most ``limit``, whose mean resultant length is ``resultant``."""

    def guess(r: Tensor) -> Tensor:  # Banerjee et al. (2005)
        return r.addcdiv(r, 1 - r * r, value=dim - 1)

    # The guess is a nearly constant multiple of κ, so rescaling by it converges quickly: it
    # starts within 1/(4·dim), and each step multiplies the error by about that.
    target = guess(resultant.double().clamp(1e-100, 1 - 1e-12))
    kappa = target
    for _ in range(min(math.ceil(digits / math.log10(4 * dim)) - 1, 6)):
        kappa = (kappa * target / guess(bessel_ratio(dim / 2 - 1, kappa))).clamp_max(limit)
    return kappa
