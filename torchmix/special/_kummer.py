"""Kummer's function, through the tilted Beta law ∝ s^(a−1) (1−s)^(c−1) exp(−rate·s)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .._core.blocks import in_blocks
from .._core.precision import float_dtype
from .._core.vectors import log_total
from ._bessel import log_sphere_area

_NODES = 257


def tilted_beta_mode(a: float, c: float, rate: Tensor) -> Tensor:
    """Return the mode of logit(s). Its odds o solve c·o² + (rate + c − a)·o = a."""
    return math.log(a / c) / 2 - ((rate + (c - a)) / (2 * math.sqrt(a * c))).asinh()


def tilted_beta_peak(a: float, c: float, rate: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mode of logit(s), and the curvature of its log-density there."""
    mode = tilted_beta_mode(a, c, rate)
    s = mode.sigmoid()
    rest = (-mode).sigmoid()
    return mode, a * rest.square() + c * s.square()


def log_beta_function(a: float, c: float) -> float:
    """Return log B(a, c)."""
    return math.lgamma(a) + math.lgamma(c) - math.lgamma(a + c)


def _quadrature(a: float, c: float, rate: Tensor) -> tuple[Tensor, Tensor]:
    """Return nodes s and log masses, on a new last axis, that sum to E[exp(−rate·s)] under Beta.

    The trapezoid rule in logit(s) = mode + width·sinh(t) converges geometrically. The nodes
    carry no gradient, so derivatives in ``rate`` are moments under the same rule.
    """
    rate = rate.double().unsqueeze(-1)
    mode, curvature = tilted_beta_peak(a, c, rate.detach())
    width = curvature.rsqrt().clamp_max(1.0)
    reach = torch.asinh(10 + 45 / min(a, c, 4.0) / width)
    # Many rates make this costly, and one exp is far cheaper than a sinh and a cosh.
    rise = (reach * torch.linspace(-1, 1, _NODES, dtype=rate.dtype, device=rate.device)).exp()
    fall = rise.reciprocal()
    logit = torch.addcmul(mode, width / 2, rise - fall)
    log_sum = logit.abs().clamp_max(700).neg().exp().log1p()
    log_s = logit.clamp_max(0) - log_sum
    log_rest = -log_sum - logit.clamp_min(0)
    level = (width * reach / (_NODES - 1)).log() - log_beta_function(a, c)
    log_mass = ((rise + fall).log() + level).add(log_s, alpha=a).add(log_rest, alpha=c)
    s = log_s.clamp_min(-700).exp()
    return s, log_mass.addcmul(rate, s, value=-1)


def log_kummer(a: float, b: float, x: Tensor) -> Tensor:
    """Return log ₁F₁(a; b; x) for ``0 < a < b`` and any real ``x``, differentiable twice in ``x``.

    Args:
        a: a number.
        b: a number.
        x: a tensor of any shape, which the result has too.

    >>> log_kummer(0.5, 1.5, torch.tensor(1000.0))
    tensor(992.3996)
    """
    if not 0 < a < b:
        raise ValueError(f"log_kummer needs 0 < a < b, got a={a} and b={b}")
    value = in_blocks(lambda rate: log_total(_quadrature(a, b - a, rate)[1]), _NODES, -x)
    return value.to(float_dtype(x))


def log_kummer_laplace(a: float, b: float, x: Tensor) -> Tensor:
    """Return Laplace's approximation to :func:`log_kummer`, exact at 0 and cheap, for proposals."""
    c = b - a
    mode, curvature = tilted_beta_peak(a, c, -x)
    peak = a * logsigmoid(mode) + c * logsigmoid(-mode) + x * mode.sigmoid()
    at_zero = a * math.log(a / b) + c * math.log(c / b) - 0.5 * math.log(a * c / b)
    return peak - 0.5 * curvature.log() - at_zero


def tilted_beta_moments(a: float, c: float, rate: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and variance of the tilted Beta law, in float64."""

    def moments(rate: Tensor) -> Tensor:
        s, log_mass = _quadrature(a, c, rate)
        mass = log_mass.softmax(-1)
        mean = (mass * s).sum(-1)
        return torch.stack([mean, (mass * (s - mean.unsqueeze(-1)) ** 2).sum(-1)], -1)

    mean, variance = in_blocks(moments, _NODES, rate).unbind(-1)
    return mean, variance


def watson_log_peak(dim: int, rank: int, concentration: Tensor) -> Tensor:
    """Return the generalized Watson log-density on its subspace, in float64."""
    log_mean = log_kummer((dim - rank) / 2, dim / 2, -concentration.double() / 2)
    return -log_mean - log_sphere_area(dim)


def watson_concentration(
    dim: int, rank: int, residual: Tensor, limit: float, steps: int = 12
) -> Tensor:
    """Return the κ in [0, limit] whose mean squared distance to the subspace is ``residual``."""
    a = (dim - rank) / 2
    c = rank / 2
    s = residual.double().clamp(a / limit, a / (a + c))
    # Newton's method on 1/mean, which is convex and nearly linear in the rate, from above.
    rate = a / s
    for _ in range(steps):
        mean, variance = tilted_beta_moments(a, c, rate)
        rate = (rate + (mean - s) * mean / (s * variance)).clamp_min(0)
    return (2 * rate).clamp_max(limit)
