"""The module for a round Gaussian in flat space."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor
from torch.distributions import Independent, Normal

from .._core.aliases import ArrayLike
from .._core.draws import normal_like
from .._core.precision import full_precision, promote
from ._base import DistributionModule, as_float, log_parameter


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
        loc, log_scale = promote(self.loc), promote(self.log_scale)
        with full_precision(x):
            x = x.to(loc.dtype)
            if loc.ndim == 2 and x.ndim > 1 and x.shape[-2] == 1:
                # A mixture scores every point under every member, here with no N × K × D temporary.
                mode = "donot_use_mm_for_euclid_dist"
                distance = torch.cdist(x.reshape(-1, x.shape[-1]), loc, compute_mode=mode)
                distance = distance.view(*x.shape[:-2], len(loc))
            else:
                distance = torch.linalg.vector_norm(x - loc, dim=-1)
            log_root = log_scale + math.log(2 * math.pi) / 2
            return (distance / log_scale.exp()).square() / -2 - loc.shape[-1] * log_root

    @torch.no_grad()
    def sample(self, shape: Sequence[int] = (), generator: Generator | None = None) -> Tensor:
        law = self().base_dist
        return law.loc + law.scale * normal_like(law.loc.expand(*shape, *law.loc.shape), generator)

    def _estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        loc = weight @ x
        variance = weight @ (x - loc).square().mean(1)
        return {"loc": loc, "log_scale": log_parameter(variance) / 2}
