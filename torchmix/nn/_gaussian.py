"""The module for a Gaussian in flat space."""

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from .._core.linalg import eye_like
from .._core.precision import full_precision, promote
from ._base import DistributionModule, as_float


def _unconstrain(covariance: Tensor) -> dict[str, Tensor]:
    """Split a Cholesky factor into its log diagonal and its rows relative to that diagonal."""
    factor = torch.linalg.cholesky(covariance)
    scale = factor.diagonal(dim1=-2, dim2=-1)
    return {"log_scale": scale.log(), "shear": (factor / scale.unsqueeze(-1)).tril(-1)}


class Gaussian(DistributionModule):
    """A trainable multivariate normal.

    Args:
        loc: [..., D].
        covariance: [..., D, D].

    Attributes:
        loc, log_scale, shear: the parameters, [..., D], [..., D] and [..., D, D]. The Cholesky
            factor is diag(exp(log_scale))·(I + the part of shear below its diagonal).

    >>> Gaussian(torch.zeros(2), torch.eye(2)).log_prob(torch.zeros(2)).detach()
    tensor(-1.8379)
    """

    loc: Tensor
    log_scale: Tensor
    shear: Tensor

    def __init__(self, loc: Tensor, covariance: Tensor) -> None:
        loc = as_float(loc)
        start = MultivariateNormal(loc, as_float(covariance, loc), validate_args=False)
        super().__init__(start)
        self._hold("loc", start.loc)
        for name, value in _unconstrain(start.covariance_matrix).items():
            self._hold(name, value)

    def forward(self) -> MultivariateNormal:
        loc, log_scale, shear = map(promote, (self.loc, self.log_scale, self.shear))
        factor = log_scale.exp().unsqueeze(-1) * (shear.tril(-1) + eye_like(shear))
        return MultivariateNormal(loc, scale_tril=factor, validate_args=False)

    def log_prob(self, x: Tensor) -> Tensor:
        with full_precision(x):
            return self().log_prob(x.to(promote(self.loc).dtype))

    def _estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        loc = weight @ x
        covariance = (weight[:, None] * (x - loc)).mT @ (x - loc)
        floor = (1e-10 * covariance.diagonal()).clamp_min(1e-30)
        return {"loc": loc, **_unconstrain(covariance + floor.diag())}
