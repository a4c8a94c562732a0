"""The module for a wrapped normal on any manifold."""

import math

import torch
from torch import Tensor

from .. import distributions
from .._core.geoopt import Manifold
from ..manifolds import Chart, Rotations, chart_of, from_quaternion, karcher_mean
from ._base import DistributionModule, as_float, log_parameter
from ._resettable import was_loaded
from ._tangent_covariance import fit_covariance


class WrappedNormal(DistributionModule):
    """A trainable :class:`torchmix.distributions.WrappedNormal`; train it with geoopt's optimizers.

    The manifold is a submodule, so a learnable curvature trains too. On ``Rotations``, points may
    also be quaternions [..., 4]. ``fit`` takes the Karcher mean, and the maximum-likelihood
    covariance of the shortest tangents there.

    Args:
        manifold: any that the distribution takes.
        loc: [..., *point].
        scale: [...], the isotropic standard deviation.
        cov_factor: F, [..., dimensions, r], or None for a round law.

    Attributes:
        loc, log_scale, cov_factor: the parameters; the last may be None.

    >>> from torchmix.manifolds import Torus
    >>> WrappedNormal(Torus(), torch.zeros(1), 1.0).fit(torch.tensor([[2.9], [-3.0]])).loc.data
    tensor([3.0916])
    """

    loc: Tensor
    log_scale: Tensor
    cov_factor: Tensor | None

    def __init__(
        self,
        manifold: Manifold,
        loc: Tensor,
        scale: Tensor | float,
        cov_factor: Tensor | None = None,
    ) -> None:
        loc = as_float(loc)
        factor = None if cov_factor is None else as_float(cov_factor, loc)
        start = distributions.WrappedNormal(manifold, loc, as_float(scale, loc), factor, True)
        super().__init__(start)
        self.manifold = manifold
        # A checkpoint that lacks the curvature must not leave it uninitialised.
        curvature = manifold.named_parameters("manifold")
        self._curvatures = {name: 1.0 if p.is_meta else p.tolist() for name, p in curvature}
        self._hold("loc", start.loc, manifold)
        self._hold("log_scale", log_parameter(start.scale))
        self._hold("cov_factor", None if start._isotropic else start.cov_factor)

    def _manifold_of(self, name: str) -> Manifold:
        return self.manifold

    def _initial_point(self, name: str, noise: Tensor) -> Tensor:
        with torch.no_grad():
            for key, curvature in self.manifold.named_parameters("manifold"):
                if not was_loaded(curvature):
                    curvature.copy_(torch.tensor(self._curvatures[key], dtype=curvature.dtype))
        chart = self._chart
        v = noise.double().flatten(-len(chart.shape))[..., : chart.size].to(self.loc.device)
        return chart.exp(chart.origin(v), v / chart.size**0.5)

    @property
    def _chart(self) -> Chart:
        return chart_of(self.manifold, self.event_shape)

    @property
    def _width(self) -> int:
        choices = distributions.BEAM if self._chart.wraps else 1
        return choices * math.prod(self.event_shape)

    @property
    def scale(self) -> Tensor:
        """The standard deviation, [...]."""
        return self.log_scale.exp()

    def _points(self, x: Tensor) -> Tensor:
        are_quaternions = isinstance(self.manifold, Rotations) and x.shape[-1] == 4
        return from_quaternion(x) if are_quaternions else x

    def forward(self) -> distributions.WrappedNormal:
        chart = self._chart
        loc = chart.rounded(chart.project(self.loc.double()), self.loc.dtype)
        return distributions.WrappedNormal(self.manifold, loc, self.scale, self.cov_factor, False)

    def _estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        chart = self._chart
        if not chart.contains(x, 1e-3).all():
            raise ValueError(f"x holds a point that is not on {self.manifold!r}")
        loc = karcher_mean(self.manifold, x, weight)
        tangents = weight.sqrt()[:, None] * chart.log(loc, x)
        return {"loc": loc, **fit_covariance(tangents, chart.size, self.cov_factor)}
