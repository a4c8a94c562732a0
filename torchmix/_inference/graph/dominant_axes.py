"""Turning down leading axes that are only noise, as one badly scaled column is."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core import linalg
from ...data import Rows
from ...families import leading_axes

# Budgets for speed: the rows that axes and entropies are estimated on, and the axes examined.
_AXES_ROWS = 4096
_ENTROPY_ROWS = 600
_EXAMINED = 3
# Axes with this much less entropy than a Gaussian, in nats, hold clusters. Two groups that are four
# standard deviations apart have about as much.
_STRUCTURE = 0.2
# Axes swamp the rest from about this share of the variance. Faint clusters lie along lesser ones.
_DOMINANT = 0.06


def widest_axes(x: Tensor, count: int) -> Tensor:
    """Return roughly the leading axes [D, ≤ count] of centred rows, from the widest."""
    some = x[:: math.ceil(len(x) / _AXES_ROWS)]
    axes = leading_axes(Rows.of(some), min(count, *x.shape)).to(x.dtype)
    return axes @ linalg.principal_axes((some @ axes).double(), axes.shape[1])[1].to(x.dtype)


def negentropy(z: Tensor) -> Tensor:
    """Return how much less entropy rows [n, d] have than a Gaussian of the same variances.

    The estimate is that of Kozachenko and Leonenko (1987), from the distances to near rows.
    """
    size, dim = z.shape
    z = (z - z.mean(0)) / z.std(0).clamp_min(1e-30)
    rank = math.isqrt(size) // 3 + 1
    radius = torch.cdist(z, z).topk(rank + 1, largest=False).values[:, -1].clamp_min(1e-30)
    ball = dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1)
    entropy = math.log((size - 0.5) / (rank - 0.5)) + ball + dim * radius.log().mean()
    return dim / 2 * math.log(2 * math.pi * math.e) - entropy


@dataclass(frozen=True)
class Damping:
    """Multiplies coordinates along ``axes`` [D, few] by ``scales`` [few], which are at most 1."""

    axes: Tensor
    scales: Tensor

    def __call__(self, x: Tensor, times: int = 1) -> Tensor:
        axes = self.axes.to(x.dtype)
        return torch.addmm(x, (x @ axes) * (self.scales**times - 1).to(x.dtype), axes.mT)


def find_damping(x: Tensor, spherical: bool) -> Damping:
    """Turn down the leading axes, as far as they are jointly Gaussian and so hold no clusters.

    Such an axis ends as far below the next in variance as it began above it. One that is hardly
    wider than the next hardly changes, so no threshold has to say which are dominant.
    """
    centred = (x := x[:: math.ceil(len(x) / _AXES_ROWS)]) - x.mean(0)
    axes = widest_axes(centred, 2 * _EXAMINED + 2)
    count = min(_EXAMINED, axes.shape[1] - 1)
    variance = (centred @ axes).double().square().mean(0).clamp_min(1e-300)
    total = centred.double().square().sum(1).mean()
    scales = torch.ones_like(variance[:count])
    some = x[:: math.ceil(len(x) / _ENTROPY_ROWS)].double()
    for dominant in range(1, count + 1):
        along = some @ axes[:, :dominant].double()
        if spherical:
            # This undoes the squeeze towards ±1 that unit length gives a dominant column.
            along = along / (1 - along.square().sum(1, keepdim=True)).clamp_min(1e-12).sqrt()
        # A standard error or so gives a few rows the benefit of the doubt.
        structure = negentropy(along).clamp_min(0) + len(along) ** -0.5
        plain = (-((structure / _STRUCTURE) ** 4)).exp()
        # There is only something to uncover if the other axes are many, and hold much variance.
        rest = (total - variance[:dominant].sum()).clamp_min(0)
        hidden = (rest / variance[dominant] * rest / total).nan_to_num().square()
        swamping = (variance[:count] / (_DOMINANT * total)) ** 4
        strength = (plain / (1 + 1 / hidden) / (1 + 1 / swamping)).nan_to_num()
        scales = scales.minimum((variance[dominant] / variance[:count]).clamp_max(1) ** strength)
    return Damping(axes[:, :count], scales)
