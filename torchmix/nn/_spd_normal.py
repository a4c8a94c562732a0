"""The module for the Riemannian Gaussian on SPD matrices."""

import torch
from torch import Tensor

from .. import distributions
from .._core.linalg import symmetrize
from ..distributions import positive_definite
from ..manifolds import POSITIVE_DEFINITE, SPD, karcher_mean
from ..special import spd_scale
from ._base import DistributionModule, as_float, log_parameter


class SPDNormal(DistributionModule):
    """A trainable :class:`torchmix.distributions.SPDNormal`; train it with geoopt's optimizers.

    Args:
        loc: [..., n, n], symmetric and positive definite.
        scale: σ > 0, [...].

    Attributes:
        loc, log_scale: the parameters, [..., n, n] and [...].

    >>> SPDNormal(torch.eye(1), 1.0).fit(torch.tensor([[[1.0]], [[4.0]]]))().loc.detach()
    tensor([[2.]])
    """

    loc: Tensor
    log_scale: Tensor

    def __init__(self, loc: Tensor, scale: Tensor | float) -> None:
        loc = as_float(loc)
        start = distributions.SPDNormal(loc, as_float(scale, loc), validate_args=True)
        super().__init__(start)
        self._hold("loc", symmetrize(start.loc), SPD())
        self._hold("log_scale", log_parameter(start.scale))

    @property
    def scale(self) -> Tensor:
        return self.log_scale.exp()

    def forward(self) -> distributions.SPDNormal:
        loc = symmetrize(self.loc)
        if not positive_definite.check(loc.detach()).all():
            raise RuntimeError(
                "loc is no longer positive definite: a Euclidean optimizer has left the manifold. "
                "Train this module with geoopt.optim.RiemannianAdam."
            )
        return distributions.SPDNormal(loc, self.scale, validate_args=False)

    def _estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        if not positive_definite.check(x).all():
            raise ValueError("x holds a matrix that is not symmetric positive definite")
        loc = karcher_mean(POSITIVE_DEFINITE, x, weight)
        scale = spd_scale(x.shape[-1], weight @ POSITIVE_DEFINITE.dist2(loc, x))
        return {"loc": loc, "log_scale": torch.log(scale)}
