"""Exact, reparameterised draws of the angle that vMF and Watson samples are built from.

The angle φ in [0, π/2] has sin²φ ~ s^(a−1) (1−s)^(c−1) exp(−rate·s).
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor
from torch.autograd.function import once_differentiable

from .._core.draws import metropolis
from ._draws import log_gamma
from ._kummer import tilted_beta_moments, tilted_beta_peak

_MAX_ROUNDS = 200
_LEGENDRE = torch.from_numpy(np.stack(np.polynomial.legendre.leggauss(48)))


def _reject(a: float, c: float, rate: Tensor, generator: Generator | None) -> Tensor:
    """Draw angles for a flat ``rate`` by rejection from a Beta law with shifted logit."""
    mode = tilted_beta_peak(a, c, rate)[0]
    logit = torch.full_like(rate, math.nan)
    pending = rate.isfinite().nonzero()[:, 0]
    # The acceptance rate is at least about √(c/(a + c)). Small batches try enough candidates
    # at once to finish in one round, and so wait for the device once.
    effort = math.sqrt((a + c) / c)
    for _ in range(_MAX_ROUNDS):
        if len(pending) == 0:
            break
        tries = math.ceil(effort * 12) if len(pending) <= 512 else int(effort)
        shape = rate.new_ones(len(pending), tries)
        beta = log_gamma(a * shape, generator) - log_gamma(c * shape, generator)
        peak, tilt = mode[pending, None], rate[pending, None]
        candidate = beta - math.log(a / c) + peak
        # Target over proposal is y^(a+c)·exp(−(a+c)·y) in this y, and peaks at y = 1.
        excess = tilt * (candidate.sigmoid() - peak.sigmoid()) / (a + c)
        accepted = metropolis((a + c) * (excess.log1p() - excess), generator)
        found, first = accepted.max(1)
        logit[pending] = torch.where(found, candidate.gather(1, first[:, None])[:, 0], math.nan)
        pending = pending[~found]
    return (logit / 2).exp().atan()


class _Angle(torch.autograd.Function):
    """Attaches the implicit gradient −(∂F/∂rate)/density to a drawn angle."""

    @staticmethod
    def forward(ctx: Any, rate: Tensor, angle: Tensor, a: float, c: float) -> Tensor:
        ctx.save_for_backward(rate, angle)
        ctx.shapes = a, c
        return angle.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        rate, angle = ctx.saved_tensors
        a, c = ctx.shapes
        mean, variance = (m.unsqueeze(-1) for m in tilted_beta_moments(a, c, rate))
        tilt, start = rate.unsqueeze(-1), angle.unsqueeze(-1)
        # Integrate over the tail beyond the draw, where the integrand keeps one sign.
        reach = 16 * (variance / (4 * mean * (1 - mean))).sqrt()
        end = torch.where(start.sin() ** 2 > mean, start + reach, start - reach)
        half = (end.clamp(0, math.pi / 2) - start) / 2
        nodes, weights = _LEGENDRE.to(rate.device)
        t = start + half * (nodes + 1)

        def log_density(t: Tensor) -> Tensor:
            sin, cos = t.sin(), t.cos()
            return torch.xlogy(2 * a - 1, sin) + torch.xlogy(2 * c - 1, cos) - tilt * sin**2

        integrand = (mean - t.sin() ** 2) * (log_density(t) - log_density(start)).exp()
        slope = (half * weights * integrand).sum(-1)
        return (grad * slope).sum_to_size(rate.shape), None, None, None


def tilted_beta_angle(
    a: float, c: float, rate: Tensor, shape: torch.Size, generator: Generator | None
) -> Tensor:
    """Return float64 angles of ``shape``, with unbiased gradients in ``rate``; NaN gives NaN."""
    rate = rate.double()
    angle = _reject(a, c, rate.detach().expand(shape).reshape(-1), generator).reshape(shape)
    return _Angle.apply(rate, angle, a, c) if rate.requires_grad else angle
