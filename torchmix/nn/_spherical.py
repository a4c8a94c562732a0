"""Modules for distributions on the sphere.

Each projects its parameters when called, so it stays right under any optimizer. Only the
direction of a row counts.
"""

from torch import Tensor

from .. import distributions
from .._core.directions import directions
from .._core.linalg import orthonormalize, principal_axes
from .._core.precision import promote
from .._core.vectors import unit
from ..manifolds import SPHERE, Grassmann, Sphere, karcher_mean
from ..special import vmf_concentration, watson_concentration
from ._base import MAX_CONCENTRATION, DistributionModule, as_float, log_parameter
from ._tangent_covariance import fit_covariance


class VonMisesFisher(DistributionModule):
    """A trainable :class:`torchmix.distributions.VonMisesFisher`.

    Args:
        loc: [..., D], of which the direction is kept.
        concentration: κ ≥ 0, [...].

    Attributes:
        loc, log_concentration: the parameters, [..., D] and [...].

    >>> module = VonMisesFisher(torch.tensor([1.0, 0.0]), 1.0).fit(torch.eye(2))
    >>> module().loc.detach()
    tensor([0.7071, 0.7071])
    """

    loc: Tensor
    log_concentration: Tensor

    def __init__(self, loc: Tensor, concentration: Tensor | float) -> None:
        loc = unit(as_float(loc))
        start = distributions.VonMisesFisher(loc, as_float(concentration, loc), validate_args=True)
        super().__init__(start)
        self._hold("loc", start.loc, Sphere())
        self._hold("log_concentration", log_parameter(start.concentration))

    @property
    def concentration(self) -> Tensor:
        """κ, [...]."""
        return self.log_concentration.exp()

    def forward(self) -> distributions.VonMisesFisher:
        loc = directions(promote(self.loc))
        return distributions.VonMisesFisher(loc, self.concentration, validate_args=False)

    def _estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        x = unit(x)
        kappa = vmf_concentration(x.shape[-1], (weight @ x).norm(), MAX_CONCENTRATION)
        return {"loc": SPHERE._start_mean(x, weight), "log_concentration": log_parameter(kappa)}


class GeneralizedWatson(DistributionModule):
    """A trainable :class:`torchmix.distributions.GeneralizedWatson`.

    Args:
        basis: [..., D, d] with d < D, whose columns are made orthonormal.
        concentration: κ ≥ 0, [...].

    Attributes:
        basis, log_concentration: the parameters, [..., D, d] and [...].

    >>> module = GeneralizedWatson(torch.eye(3)[:, :1], 1.0).fit(torch.eye(3)[[2, 2, 1]])
    >>> module().mode.detach().abs()
    tensor([0., 0., 1.])
    """

    basis: Tensor
    log_concentration: Tensor

    def __init__(self, basis: Tensor, concentration: Tensor | float) -> None:
        basis = as_float(basis)
        if basis.ndim >= 2:
            basis = orthonormalize(basis)
        kappa = as_float(concentration, basis)
        start = distributions.GeneralizedWatson(basis, kappa, validate_args=True)
        super().__init__(start)
        self._hold("basis", start.basis, Grassmann())
        self._hold("log_concentration", log_parameter(start.concentration))

    @property
    def concentration(self) -> Tensor:
        """κ, [...]."""
        return self.log_concentration.exp()

    def forward(self) -> distributions.GeneralizedWatson:
        basis = orthonormalize(self.basis)
        return distributions.GeneralizedWatson(basis, self.concentration, validate_args=False)

    def _estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        dim, rank = self.basis.shape[-2:]
        values, basis = principal_axes(weight.sqrt()[:, None] * unit(x), rank)
        kappa = watson_concentration(dim, rank, 1 - values.sum(), MAX_CONCENTRATION)
        return {"basis": basis, "log_concentration": log_parameter(kappa)}


class TangentGaussian(DistributionModule):
    """A trainable :class:`torchmix.distributions.TangentGaussian`.

    ``fit`` takes the Karcher mean, and the maximum-likelihood covariance of this rank there.

    Args:
        loc: [..., D], of which the direction is kept.
        scale: [...], the isotropic standard deviation, in radians.
        cov_factor: F, [..., D, r], or None for a round law.

    Attributes:
        loc, log_scale, cov_factor: the parameters, [..., D], [...] and [..., D, r] or None.

    >>> TangentGaussian(torch.tensor([0.0, 1.0]), 0.1).sample((5,)).shape
    torch.Size([5, 2])
    """

    loc: Tensor
    log_scale: Tensor
    cov_factor: Tensor | None

    def __init__(
        self, loc: Tensor, scale: Tensor | float, cov_factor: Tensor | None = None
    ) -> None:
        loc = unit(as_float(loc))
        factor = None if cov_factor is None else as_float(cov_factor, loc)
        start = distributions.TangentGaussian(loc, as_float(scale, loc), factor, validate_args=True)
        super().__init__(start)
        self._hold("loc", start.loc, Sphere())
        self._hold("log_scale", log_parameter(start.scale))
        self._hold("cov_factor", None if start._isotropic else start.cov_factor)

    @property
    def scale(self) -> Tensor:
        """The standard deviation, [...]."""
        return self.log_scale.exp()

    def forward(self) -> distributions.TangentGaussian:
        return distributions.TangentGaussian(unit(self.loc), self.scale, self.cov_factor, False)

    def _estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        x = unit(x)
        loc = karcher_mean(SPHERE, x, weight)
        tangents = weight.sqrt()[:, None] * SPHERE.logmap(loc, x)
        return {"loc": loc, **fit_covariance(tangents, x.shape[-1] - 1, self.cov_factor)}
