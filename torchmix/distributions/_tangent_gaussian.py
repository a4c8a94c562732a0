"""A Gaussian in a tangent space, wrapped onto the sphere (Straub et al. 2015)."""

import math

import torch
from torch import Generator, Tensor
from torch.distributions import constraints

from .._core.arguments import check_vector
from .._core.vectors import dot, unit
from ..manifolds import SPHERE, angle_over_sine, decompose
from ._base import ManifoldDistribution, is_outer, project, unit_vector
from ._low_rank_normal import checked_factor, draw_low_rank, explained_square

# Turns of the great circle that are summed, around the likeliest radius. They hold all the
# mass up to a standard deviation of about 5 radians, far past uniformity.
_TURNS = 10


def _tangent_factor(loc: Tensor, factor: Tensor) -> Tensor:
    return factor - loc.unsqueeze(-1) * project(loc, factor).unsqueeze(-2)


def _log_wrapped(
    dim: int, sine_square: Tensor, cosine: Tensor, precision: Tensor, on_axis: Tensor
) -> Tensor:
    """Return log Σ exp(−r²·precision/2)·|r / sin θ|^(D−2) over the radii r that reach a point."""
    square = sine_square.clamp_min(torch.finfo(cosine.dtype).eps ** 2)
    stretch = angle_over_sine(sine_square, cosine)
    principal = (dim - 2) * stretch.log() - stretch**2 * square * precision / 2
    angle = torch.atan2(square.sqrt(), cosine).unsqueeze(-1)
    precision = precision.clamp_min(1e-12).unsqueeze(-1)
    likeliest = ((dim - 2) / precision.detach()).sqrt() / (2 * math.pi)
    turn = (likeliest.floor() - _TURNS // 2).clamp_min(0) + torch.arange(
        _TURNS, device=angle.device
    )
    radius = torch.cat([2 * math.pi * (turn + 1) - angle, 2 * math.pi * (turn + 1) + angle], -1)
    further = ((dim - 2) * radius.log() - precision * radius**2 / 2).logsumexp(-1)
    total = torch.logaddexp(principal, further - (dim - 2) / 2 * square.log())
    # Whole turns focus on the mean, where their density has an integrable pole: leave it out.
    return torch.where(on_axis & (cosine > 0), principal, total) if dim > 2 else total


class TangentGaussian(ManifoldDistribution):
    """The law of Exp(loc, v), v ~ N(0, scale²·P + (PF)(PF)ᵀ), where P = I − loc·locᵀ.

    The density includes the Jacobian of Exp and the mass that wraps around the sphere, at
    O(D·r) a point. Entropy and KL divergence have no closed form.

    Args:
        loc: [..., D], of unit length.
        scale: [...], the isotropic standard deviation, in radians.
        cov_factor: F, [..., D, r], or None for a round law.
        validate_args: whether to check parameters and values, as in torch.distributions.

    >>> north = torch.tensor([0.0, 0.0, 1.0])
    >>> TangentGaussian(north, 0.1).log_prob(north)
    tensor(2.7673)
    """

    arg_constraints = {
        "loc": unit_vector,
        "scale": constraints.positive,
        "cov_factor": constraints.independent(constraints.real, 2),
    }
    support = unit_vector
    has_rsample = True
    loc: Tensor
    scale: Tensor
    cov_factor: Tensor

    def __init__(
        self,
        loc: Tensor,
        scale: Tensor | float,
        cov_factor: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_vector("loc", loc)
        factor, self._isotropic = checked_factor(cov_factor, loc.shape[-1], loc)
        super().__init__(loc.shape[-1:], validate_args, loc=loc, scale=scale, cov_factor=factor)

    @property
    def mode(self) -> Tensor:
        """The centre, which is the mode while the spread is small."""
        return self.loc

    def log_prob(self, value: Tensor) -> Tensor:
        operands = self._operands(value)
        # Woodbury's identity subtracts nearly equal numbers when F is much larger than scale.
        x, loc, scale, factor = (tensor.double() for tensor in operands)
        dim = x.shape[-1]
        if dim > 4 and is_outer(x.shape[:-1], loc.shape[:-1]):
            x, loc = unit(x), unit(loc)
            cosine = project(x, loc.unsqueeze(-1)).squeeze(-1)
            square = (1 - cosine**2).clamp_min(0)
            square = torch.where(square < 1e-14, square - square.detach(), square)
        else:
            x, cosine = decompose(loc, x)
            cosine, square = cosine.squeeze(-1), x.square().sum(-1)
        quadratic, log_root = square, (dim - 1) * scale.log()
        if not self._isotropic:
            factor = _tangent_factor(loc, factor) / scale[..., None, None]
            explained, stretch = explained_square(x, factor)
            quadratic, log_root = (square - explained).clamp_min(0), log_root + stretch
        # The mean and its antipode have no direction; they get the typical precision.
        on_axis = square < max(1e-20, (2 * torch.finfo(operands[0].dtype).eps) ** 2)
        precision = quadratic / (torch.where(on_axis, 1, square) * scale**2)
        precision = torch.where(on_axis, (-2 * log_root / (dim - 1)).exp(), precision)
        log_density = _log_wrapped(dim, square, cosine, precision, on_axis) - log_root
        return self._per_batch(
            (log_density - (dim - 1) / 2 * math.log(2 * math.pi)).to(operands[0].dtype)
        )

    def _draw(self, shape: torch.Size, generator: Generator | None) -> Tensor:
        loc, scale, factor = self._given.values()
        columns = None if self._isotropic else factor
        tangent = draw_low_rank(loc.expand(shape), scale, columns, generator)
        return unit(SPHERE.expmap(loc, tangent - dot(tangent, loc) * loc))
