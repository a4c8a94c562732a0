"""Means of points on a manifold."""

import torch
from torch import Tensor

from .._core.precision import real
from ._grassmann import Grassmann
from ._spd import POSITIVE_DEFINITE, SPD
from ._sphere import Sphere


def karcher_mean(
    manifold: Sphere | SPD | Grassmann,
    x: Tensor,
    weight: Tensor | None = None,
    *,
    max_iter: int = 200,
    tol: float = 1e-10,
) -> Tensor:
    """Return the point that minimises the weighted sum of squared distances.

    ``x`` is [..., N, *point] and ``weight`` is [..., N]; leading axes broadcast.

    >>> karcher_mean(Sphere(), torch.eye(2), torch.tensor([2.0, 1.0]))
    tensor([0.8660, 0.5000])
    """
    axis = -1 - manifold.ndim
    if x.ndim < -axis or x.shape[axis] == 0:
        raise ValueError(f"expected at least one point on axis {axis}, got shape {tuple(x.shape)}")
    points = real(x).double()
    weight = points.new_ones(x.shape[axis]) if weight is None else weight.to(points)
    if weight.shape[-1] != x.shape[axis]:
        raise ValueError(f"expected {x.shape[axis]} weights, got shape {tuple(weight.shape)}")
    if not ((weight >= 0).all() and (weight.sum(-1) > 0).all()):
        raise ValueError("weights must be non-negative, with a positive sum for each mean")
    weight = weight / weight.sum(-1, keepdim=True)
    spread = weight.reshape(weight.shape + (1,) * manifold.ndim)

    mean = manifold._start_mean(points, weight)
    step: Tensor | float = 1.0
    previous = None
    for _ in range(max_iter):
        pull = (spread * manifold.logmap(mean.unsqueeze(axis), points)).sum(axis)
        with torch.no_grad():
            square = manifold.inner(mean, pull, keepdim=True)
            if previous is not None:
                # Curvature makes unit steps overshoot or crawl; the secant rule adapts them.
                carried = manifold.transp(previous[0], mean, previous[1])
                shrink = 1 - manifold.inner(mean, pull, carried, keepdim=True) / previous[2]
                step = torch.where(previous[2] > tol**2, (step / shrink).abs().clamp(0.02, 2), 1.0)
            previous = mean, pull, square
        mean = manifold.expmap(mean, step * pull)
        if not (square > tol**2).any():
            break
    return mean.to(x.dtype)


class OnlineFrechetMean:
    """The running mean of SPD matrices (Ho et al. 2013), which tends to their Karcher mean.

    Attributes:
        mean: [..., n, n], or None before the first update.
        weight: [...], the weight so far.

    >>> running = OnlineFrechetMean()
    >>> _ = running.update(torch.tensor([[1.0]]))
    >>> running.update(torch.tensor([[4.0]]))
    tensor([[2.]])
    """

    def __init__(self) -> None:
        self.mean: Tensor | None = None
        self.weight: Tensor | float = 0.0

    def update(self, x: Tensor, weight: Tensor | float = 1.0) -> Tensor:
        """Move each mean towards its matrix in ``x`` [..., n, n], and return the means."""
        weight = torch.as_tensor(weight, dtype=real(x).dtype, device=x.device)
        self.weight = total = self.weight + weight
        share = torch.where(total > 0, weight / total, 1.0)[..., None, None]
        self.mean = (
            x.clone() if self.mean is None else POSITIVE_DEFINITE.geodesic(share, self.mean, x)
        )
        return self.mean
