"""Many small maximisations at once, by L-BFGS within a trust region."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core.vectors import dot

_MEMORY = 8
_MOST_STEPS = 300
# A climb ends when its next step promises less than this.
_LEAST_GAIN = 1e-12
# It starts with so short a step that it can't cross a valley, and lengthens them while they gain
# this share of what the slope promised.
_FIRST_RADIUS = 0.05
_TRUSTED = 0.2
# A step, the fall of the slope over it, and 1/(their product).
_Pair = tuple[Tensor, Tensor, Tensor]


def _newton_step(slope: Tensor, scale: Tensor, history: list[_Pair]) -> Tensor:
    """Return the slope times the inverse curvature, by Nocedal's (1980) two loops."""
    shares = []
    for step, fall, weight in reversed(history):
        shares.append(weight * dot(step, slope))
        slope = slope - shares[-1] * fall
    slope = scale * slope
    for (step, fall, weight), share in zip(history, reversed(shares), strict=True):
        slope = slope + (share - weight * dot(fall, slope)) * step
    return slope


def climb(height: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """Return the peaks [..., n] that lie uphill of ``start``, for features about 1 wide.

    ``height`` maps points [..., n] to values [...], each from its own point alone.
    """

    def measured(place: Tensor) -> tuple[Tensor, Tensor]:
        value = height(place.requires_grad_())
        (slope,) = torch.autograd.grad(value.sum(), place)
        return value.detach().unsqueeze(-1), slope.nan_to_num(0, 0, 0)

    place = start
    value, slope = measured(place.clone())
    scale = torch.ones_like(value)
    radius = _FIRST_RADIUS * scale
    history: list[_Pair] = []
    for _ in range(_MOST_STEPS):
        step = _newton_step(slope, scale, history)
        length = step.norm(dim=-1, keepdim=True).clamp_min(1e-300)
        step = step * (radius / length).clamp_max(1)
        promise = dot(step, slope)
        if not (promise > _LEAST_GAIN).any():
            break
        new_value, new_slope = measured(place + step)
        better = new_value - value > _TRUSTED * promise
        fall = slope - new_slope
        bend = dot(step, fall)
        # Where the ground curves upwards a step teaches nothing, and the next one is longer.
        concave = better & (bend > 1e-30)
        history = [*history[1 - _MEMORY :], (step, fall, torch.where(concave, 1 / bend, 0))]
        scale = torch.where(concave, bend / dot(fall, fall), scale.where(~better, 2 * scale))
        radius = radius.minimum(length) * torch.where(better, 2.0, 0.25)
        place = place.where(~better, place + step)
        value = new_value.where(better, value)
        slope = new_slope.where(better, slope)
    return place
