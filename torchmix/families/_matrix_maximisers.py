"""Differentiable EM for Gaussians in flat space and on SPD matrices."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from .._core.linalg import cholesky, congruence, frame, symmetrize
from ..distributions import SPDNormal
from ..manifolds import expm, logm
from ..special import check_spd_size, spd_scale
from ._maximiser import RIDGE, Components, Maximiser, check_full_covariances, row_mean, shrunk
from ._spd_geometry import newton_step, square_norm


def _centred(x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows less their mean, and each column's variance [B, 1, D], which is positive."""
    share = (weight / weight.sum(1, keepdim=True)).double()[:, None]
    mean = share @ x.double()
    variance = share @ (x - mean).square()
    return x - mean, variance.where(variance > 1e-26 * mean.square(), mean.square().clamp_min(1))


class GaussianMaximiser(Maximiser):
    """Components are means, Cholesky factors, and a typical row's variance in each column."""

    def features(self, x: Tensor, weight: Tensor) -> Tensor:
        centred, variance = _centred(x, weight)
        return centred * variance.rsqrt()

    def start(self, x: Tensor, weight: Tensor, centres: Tensor) -> Components:
        check_full_covariances(
            centres, x.shape[2], x.shape[1], "reduce the dimension, or use 'vmf'"
        )
        variance = _centred(x, weight)[1]
        nearest = ((x[:, None] - centres[:, :, None]).square() / variance[:, None]).mean(3).amin(1)
        typical = (variance * (row_mean(nearest, weight)[..., None] + 1e-6)).expand(centres.shape)
        return centres, typical.sqrt().diag_embed().to(x.dtype), typical

    def step(self, x: Tensor, shares: Tensor, last: Components) -> Components:
        shares, typical = shares.double(), last[2]
        size = shares.sum(2, keepdim=True)
        loc = shrunk(shares @ x.double(), size, last[0])
        offset = x[:, None] - loc[:, :, None]
        scatter = (offset * shares[..., None]).mT @ offset
        ridge = (typical + 1e-10 * scatter.diagonal(0, 2, 3)).diag_embed()
        return (
            loc.to(x.dtype),
            cholesky(shrunk(scatter, size[..., None], ridge)).to(x.dtype),
            typical,
        )

    def distribution(self, components: Components) -> Distribution:
        return MultivariateNormal(components[0], scale_tril=components[1], validate_args=False)


@dataclass(frozen=True)
class SPDMaximiser(Maximiser):
    """Components are means, scales, and a typical row's squared distance to its mean."""

    scale: float | None

    def features(self, x: Tensor, weight: Tensor) -> Tensor:
        return _centred(logm(x).flatten(2), weight)[0]

    def _at(self, loc: Tensor, square: Tensor, typical: Tensor) -> Components:
        if self.scale is not None:
            return loc, torch.full_like(square, self.scale), typical
        return loc, spd_scale(loc.shape[-1], square.clamp_min(1e-10)), typical

    def start(self, x: Tensor, weight: Tensor, centres: Tensor) -> Components:
        check_spd_size(x.shape[-1])
        square = square_norm(logm(congruence(frame(centres)[1][:, :, None], x[:, None])))
        typical = row_mean(square.amin(1), weight).expand(centres.shape[:2])
        return self._at(centres, typical, typical)

    def step(self, x: Tensor, shares: Tensor, last: Components) -> Components:
        (root, inverse), typical, size = frame(last[0]), last[2], shares.sum(2)
        tangents = logm(congruence(inverse[:, :, None], x[:, None]))
        total = torch.einsum("bkn,bknij->bkij", shares, tangents)
        square = (shares * square_norm(tangents)).sum(2)
        mean = total / (size + RIDGE)[..., None, None]
        step = newton_step(mean, square / (size + RIDGE) - square_norm(mean))[0]
        loc = symmetrize(congruence(root, expm(step)))
        return self._at(loc, shrunk(square - (step * total).sum((2, 3)), size, typical), typical)

    def distribution(self, components: Components) -> Distribution:
        return SPDNormal(components[0], components[1], validate_args=False)
