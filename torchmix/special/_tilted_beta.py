"""Exact, reparameterised draws of the angle that vMF and Watson samples are built from.

The angle φ in [0, π/2] has sin²φ ~ s^(a−1) (1−s)^(c−1) exp(−rate·s).
"""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor
from torch.autograd.function import once_differentiable

from .._core.blocks import in_blocks
from .._core.devices import constants
from .._core.draws import metropolis, uniform_like
from .._core.indices import flatnonzero
from .._core.torch_internals import is_transformed, standard_gamma
from ._kummer import tilted_beta_mode, tilted_beta_moments

_MAX_ROUNDS = 200
_NODES = 48
# Up to the first number of draws, each tries many candidates at once, so the host never has to
# check whether one was accepted. With the second as its chance, none is, and the first is used.
_FEW = 512
_FAILURE = 1e-7


@constants
def _legendre(device: torch.device) -> Tensor:
    return torch.from_numpy(np.stack(np.polynomial.legendre.leggauss(_NODES))).to(device)


def _attempt(
    a: float, c: float, rate: Tensor, tries: int, generator: Generator | None
) -> tuple[Tensor, Tensor]:
    """Return a logit for each rate, from a Beta law with shifted logit, and which are accepted."""
    tilt = rate[:, None]
    peak = tilted_beta_mode(a, c, tilt)
    first, second = (
        standard_gamma(rate.new_full((len(rate), tries), v), generator) for v in (a, c)
    )
    candidate = (first / second).log() + (peak - math.log(a / c))
    # Target over proposal is y^(a+c)·exp(−(a+c)·y) in this y, and peaks at y = 1.
    excess = tilt / (a + c) * (candidate.sigmoid() - peak.sigmoid())
    found, chosen = metropolis((a + c) * (excess.log1p() - excess), generator).float().max(1)
    return candidate.gather(1, chosen[:, None])[:, 0], found > 0


def _reject(a: float, c: float, rate: Tensor, generator: Generator | None) -> Tensor:
    """Draw angles for a flat ``rate`` by rejection."""
    if a == c == 1:  # On the 2-sphere the law is a truncated exponential, which can be inverted.
        tilt = rate.abs().clamp_min(1e-100)
        near = (((1 - uniform_like(rate, generator)) * (-tilt).expm1()).log1p() / -tilt).sqrt()
        return torch.where(rate < 0, near.acos(), near.asin())
    # The acceptance rate is at least about the inverse of this.
    effort = math.sqrt((a + c) / c)
    enough = math.ceil(math.log(_FAILURE) / math.log1p(-min(1 / effort, 0.7)))
    if len(rate) <= _FEW or is_transformed():
        return (_attempt(a, c, rate, enough, generator)[0] / 2).exp().atan()
    logit = torch.full_like(rate, math.nan)
    pending = flatnonzero(rate.isfinite())
    for _ in range(_MAX_ROUNDS):
        tries = enough if len(pending) <= _FEW else int(effort)
        logit[pending], found = _attempt(a, c, rate[pending], tries, generator)
        if not len(pending := pending[~found]):
            break
    return (logit / 2).exp().atan()


def _slope(
    a: float, c: float, angle: Tensor, rate: Tensor, mean: Tensor, variance: Tensor
) -> Tensor:
    """Return the implicit gradient −(∂F/∂rate)/density of a drawn angle."""
    start, tilt, mean, variance = (v.unsqueeze(-1) for v in (angle, rate, mean, variance))
    # Integrate over the tail beyond the draw, where the integrand keeps one sign.
    reach = 16 * (variance / (4 * mean * (1 - mean))).sqrt()
    end = torch.where(start.sin() ** 2 > mean, start + reach, start - reach)
    half = (end.clamp(0, math.pi / 2) - start) / 2
    nodes, weights = _legendre(rate.device)
    t = start + half * (nodes + 1)

    def log_density(t: Tensor) -> Tensor:
        sin = t.sin()
        cos = t.cos()
        return torch.xlogy(2 * a - 1, sin) + torch.xlogy(2 * c - 1, cos) - tilt * sin**2

    integrand = (mean - t.sin() ** 2) * (log_density(t) - log_density(start)).exp()
    return (half * weights * integrand).sum(-1)


class _Angle(torch.autograd.Function):
    """Attaches its gradient in the rate to a drawn angle."""

    generate_vmap_rule = True

    @staticmethod
    def forward(rate: Tensor, angle: Tensor, a: float, c: float) -> Tensor:
        return angle.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.shapes = inputs[2:]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        rate, angle = ctx.saved_tensors
        a, c = ctx.shapes
        moments = tilted_beta_moments(a, c, rate)
        slope = in_blocks(partial(_slope, a, c), _NODES, angle, rate, *moments)
        return (grad * slope).sum_to_size(rate.shape), None, None, None


def tilted_beta_angle(
    a: float, c: float, rate: Tensor, shape: torch.Size, generator: Generator | None
) -> Tensor:
    """Return float64 angles of ``shape``, with unbiased gradients in ``rate``; NaN gives NaN."""
    rate = rate.double()
    angle = _reject(a, c, rate.detach().expand(shape).reshape(-1), generator).reshape(shape)
    # A mapped tensor doesn't show whether it needs a gradient.
    traced = rate.requires_grad or (torch.is_grad_enabled() and is_transformed())
    return _Angle.apply(rate, angle, a, c) if traced else angle
