"""Modules for the two Gaussians on SPD matrices."""

import torch
from torch import Tensor

from .. import distributions
from .._core.linalg import congruence, symmetrize
from ..distributions import positive_definite
from ..manifolds import POSITIVE_DEFINITE, SPD, coordinates, karcher_mean, logm, powm
from ..special import spd_scale
from ._base import DistributionModule, as_float, log_parameter
from ._tangent_covariance import fit_covariance


class _MatrixModule(DistributionModule):
    """Holds an SPD matrix, which it can't project as a module on the sphere does, and a scale."""

    loc: Tensor
    log_scale: Tensor

    def __init__(self, start: distributions.SPDNormal | distributions.SPDTangentGaussian) -> None:
        super().__init__(start)
        self._hold("loc", symmetrize(start.loc), SPD())
        self._hold("log_scale", log_parameter(start.scale))

    @property
    def scale(self) -> Tensor:
        """The standard deviation, [...]."""
        return self.log_scale.exp()

    def _checked_loc(self) -> Tensor:
        loc = symmetrize(self.loc)
        if not positive_definite.check(loc.detach()).all():
            raise RuntimeError(
                "loc is no longer positive definite: a Euclidean optimizer has left the manifold. "
                "Train this module with geoopt.optim.RiemannianAdam."
            )
        return loc


def _checked_mean(x: Tensor, weight: Tensor) -> Tensor:
    if not positive_definite.check(x).all():
        raise ValueError("x holds a matrix that is not symmetric positive definite")
    return karcher_mean(POSITIVE_DEFINITE, x, weight)


class SPDNormal(_MatrixModule):
    """A trainable :class:`torchmix.distributions.SPDNormal`; train it with geoopt's optimizers.

    Args:
        loc: [..., n, n], symmetric and positive definite.
        scale: σ > 0, [...].

    Attributes:
        loc, log_scale: the parameters, [..., n, n] and [...].

    >>> SPDNormal(torch.eye(1), 1.0).fit(torch.tensor([[[1.0]], [[4.0]]]))().loc.detach()
    tensor([[2.]])
    """

    def __init__(self, loc: Tensor, scale: Tensor | float) -> None:
        loc = as_float(loc)
        super().__init__(distributions.SPDNormal(loc, as_float(scale, loc), validate_args=True))

    def forward(self) -> distributions.SPDNormal:
        return distributions.SPDNormal(self._checked_loc(), self.scale, validate_args=False)

    def _estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        loc = _checked_mean(x, weight)
        scale = spd_scale(x.shape[-1], weight @ POSITIVE_DEFINITE.dist2(loc, x))
        return {"loc": loc, "log_scale": torch.log(scale)}


class SPDTangentGaussian(_MatrixModule):
    """A trainable :class:`torchmix.distributions.SPDTangentGaussian`, for geoopt's optimizers.

    ``fit`` takes the Karcher mean, and the maximum-likelihood covariance of this rank there.

    Args:
        loc: [..., n, n], symmetric and positive definite.
        scale: [...], the isotropic standard deviation.
        cov_factor: F, [..., n(n + 1)/2, r], or None for a round law.

    Attributes:
        loc, log_scale, cov_factor: the parameters; the last may be None.

    >>> SPDTangentGaussian(torch.eye(2), 0.1, torch.ones(3, 1)).sample((5,)).shape
    torch.Size([5, 2, 2])
    """

    cov_factor: Tensor | None

    def __init__(
        self, loc: Tensor, scale: Tensor | float, cov_factor: Tensor | None = None
    ) -> None:
        loc = as_float(loc)
        factor = None if cov_factor is None else as_float(cov_factor, loc)
        start = distributions.SPDTangentGaussian(loc, as_float(scale, loc), factor, True)
        super().__init__(start)
        self._hold("cov_factor", None if start._isotropic else start.cov_factor)

    def forward(self) -> distributions.SPDTangentGaussian:
        loc = self._checked_loc()
        return distributions.SPDTangentGaussian(loc, self.scale, self.cov_factor, False)

    def _estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        loc = _checked_mean(x, weight)
        tangents = weight.sqrt()[:, None] * coordinates(logm(congruence(powm(loc, -0.5), x)))
        return {"loc": loc, **fit_covariance(tangents, tangents.shape[1], self.cov_factor)}
