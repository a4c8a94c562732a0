"""The module for a round Gaussian in flat space."""

import math

import torch
from torch import Tensor
from torch.distributions import Independent, Normal

from .._core.aliases import ArrayLike
from .._core.precision import full_precision, promote
from .._core.vectors import dot
from ._base import DistributionModule, as_float, log_parameter


def _all_squares(x: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
    """Return the squared distances [N, K] of points from members, in units of their ``scale``.

    Differences keep the digits that a matrix product would lose, but their backward pass takes
    N × K × D numbers on a GPU. So derivatives come from products whose value is exactly zero.
    """
    fixed_x = x.detach()
    fixed_loc = loc.detach()
    distance = torch.cdist(fixed_x, fixed_loc, compute_mode="donot_use_mm_for_euclid_dist")
    square = (distance / scale).square()
    if not torch.is_grad_enabled():
        return square
    centre = fixed_loc.mean(0)
    points = (fixed_x - centre).nan_to_num()
    members = fixed_loc - centre
    x_step = (x - fixed_x).nan_to_num()
    loc_step = loc - fixed_loc
    own = dot(x_step, points + x_step / 2) + dot(loc_step, members + loc_step / 2).mT
    across = x_step @ (members + loc_step).mT + points @ loc_step.mT
    return square + 2 * (own - across) / scale / scale


class IsotropicGaussian(DistributionModule):
    """A trainable normal with the same standard deviation along every axis.

    Args:
        loc: [..., D].
        scale: [...], the standard deviation.

    Attributes:
        loc, log_scale: the parameters, [..., D] and [...].

    >>> IsotropicGaussian(torch.zeros(2), 1.0).log_prob(torch.zeros(2)).detach()
    tensor(-1.8379)
    """

    loc: Tensor
    log_scale: Tensor

    def __init__(self, loc: Tensor, scale: ArrayLike) -> None:
        loc = as_float(loc)
        normal = Normal(loc, as_float(scale, loc).unsqueeze(-1), validate_args=not loc.is_meta)
        super().__init__(Independent(normal, 1))
        self._hold("loc", normal.loc)
        self._hold("log_scale", log_parameter(normal.scale[..., 0]))

    def forward(self) -> Independent:
        scale = promote(self.log_scale).exp().unsqueeze(-1)
        normal = Normal(promote(self.loc), scale, validate_args=False)
        return Independent(normal, 1, validate_args=False)

    def log_prob(self, x: Tensor) -> Tensor:
        loc = promote(self.loc)
        log_scale = promote(self.log_scale)
        with full_precision(x):
            x = x.to(loc.dtype)
            if loc.ndim == 2 and x.ndim > 1 and x.shape[-2] == 1:
                square = _all_squares(x.reshape(-1, x.shape[-1]), loc, log_scale.exp())
                square = square.view(*x.shape[:-2], len(loc))
            else:
                square = (torch.linalg.vector_norm(x - loc, dim=-1) / log_scale.exp()).square()
            log_root = log_scale + math.log(2 * math.pi) / 2
            return square / -2 - loc.shape[-1] * log_root

    def _estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        loc = weight @ x
        variance = weight @ (x - loc).square().mean(1)
        return {"loc": loc, "log_scale": log_parameter(variance) / 2}
