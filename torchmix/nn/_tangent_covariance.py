"""Fitting the covariance of a tangent Gaussian, on any manifold."""

import torch
from torch import Tensor

from .._core.linalg import principal_axes
from ._base import MAX_CONCENTRATION


def fit_covariance(tangents: Tensor, size: int, factor: Tensor | None) -> dict[str, Tensor]:
    """Return the likeliest ``log_scale``, and a ``cov_factor`` as wide as ``factor`` if given.

    ``tangents`` [N, D] are scaled by the roots of their weights, and span ``size`` dimensions.
    """
    total = tangents.square().sum()
    if factor is None:
        return {"log_scale": (total / size).clamp_min(1 / MAX_CONCENTRATION).log() / 2}
    rank = min(factor.shape[-1], size)
    values, axes = principal_axes(tangents, rank)
    # At full rank any noise below the least eigenvalue will do; half leaves F free to train.
    noise = (total - values.sum()) / (size - rank) if rank < size else values[-1] / 2
    noise = noise.clamp_min(1 / MAX_CONCENTRATION)
    columns = axes * (values - noise).clamp_min(0).sqrt()
    return {
        "log_scale": noise.log() / 2,
        "cov_factor": torch.nn.functional.pad(columns, (0, factor.shape[-1] - rank)),
    }
