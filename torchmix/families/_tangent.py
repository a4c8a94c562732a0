"""What the full and the low-rank tangent Gaussian clusters share."""

import math

import torch
from torch import Tensor

from .._core.groups import group_sum, similarities, tally, widen
from ..manifolds import SPHERE
from ._base import Statistics


class TangentMoments(Statistics):
    sum: Tensor  # [K, D], of the tangents from loc to the rows
    jacobian: Tensor  # [K], the sum of the log Jacobians of that map


def angles(x: Tensor, loc: Tensor) -> tuple[Tensor, Tensor]:
    """Return θ and θ / sin θ between every row and every mean."""
    least = 1e-8 if x.dtype == torch.float64 else 1e-4  # What a cosine can resolve.
    angle = similarities(x, loc).clamp(-1, 1).acos_().clamp(least, math.pi - 1e-4)
    return angle, angle / angle.sin()


def tangents(x: Tensor, loc: Tensor) -> tuple[Tensor, Tensor]:
    """Return Log(loc, x) for paired rows, and the log Jacobian (θ / sin θ)^(D−2) of that map."""
    x = widen(x)
    v = SPHERE.logmap(loc.to(x.dtype), x)
    return v, log_jacobian(torch.linalg.vector_norm(v, dim=1), x.shape[1])


def log_jacobian(angle: Tensor, dim: int) -> Tensor:
    """Return (D − 2)·log(θ / sin θ)."""
    angle = angle.clamp(1e-8, math.pi - 1e-4)
    return (dim - 2) * (angle / angle.sin()).log()


def first_moments(
    v: Tensor, jacobian: Tensor, labels: Tensor, weight: Tensor, count: int
) -> TangentMoments:
    """Return each cluster's weight, sum of tangents and sum of log Jacobians."""
    return TangentMoments(
        weight=tally(labels, weight, count),
        sum=group_sum(v.nan_to_num(), labels, weight, count),
        jacobian=tally(labels, weight * jacobian, count),
    )


def mean_tangent(stats: TangentMoments) -> Tensor:
    """Return the step of the Karcher mean algorithm, [K, D]."""
    return stats.sum / stats.weight.clamp_min(1e-300)[:, None]


def carry(start: Tensor, end: Tensor, columns: Tensor) -> Tensor:
    """Parallel-transport the columns of [K, D, r] between tangent spaces."""
    return SPHERE.transp(start[:, None], end[:, None], columns.mT).mT


def moved_moments(
    stats: TangentMoments, centre: Tensor, to: Tensor, square: Tensor
) -> tuple[TangentMoments, Tensor]:
    """Return first moments as seen from ``to``, and the offset Log(to, centre).

    ``square`` is the sum of squared distances to ``centre``, the rows' Karcher mean.
    """
    offset = SPHERE.logmap(to, centre)
    mean_square = square.clamp_min(0) / stats.weight.clamp_min(1e-300) + offset.square().sum(1)
    jacobian = stats.weight * log_jacobian(mean_square.sqrt().clamp_max(2.5), to.shape[1])
    return TangentMoments(
        weight=stats.weight, sum=stats.weight[:, None] * offset, jacobian=jacobian
    ), offset
