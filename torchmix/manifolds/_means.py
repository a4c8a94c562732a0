"""Means of points on a manifold."""

import math

import torch
from torch import Tensor

from .._core.draws import golden_steps
from .._core.geoopt import Manifold, geoopt
from .._core.linalg import congruence, symmetrize
from .._core.precision import float_dtype, real
from ._chart import Chart
from ._charts import chart_for, missing_methods, point_axes
from ._spd import POSITIVE_DEFINITE, check_positive_definite
from ._spectral import powm
from ._sphere import SPHERE

_CANDIDATES = 16  # A budget for speed: the start is the best of so many of the points.


class _Maps:
    """A manifold's maps, in its chart if it has one, since geoopt's own lose digits."""

    def __init__(self, manifold: Manifold, x: Tensor, axes: int) -> None:
        self.manifold = manifold
        self.axes = axes
        own = hasattr(manifold, "_start_mean") or missing_methods(manifold)
        self.chart: Chart | None = None if own else chart_for(manifold, x)
        self.log = self.chart.log if self.chart else manifold.logmap
        self.exp = self.chart.exp if self.chart else manifold.expmap
        self.tangent_axes = 1 if self.chart else axes

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """Return inner products, shaped to multiply tangents."""
        if self.chart:
            return (u * v).sum(-1, keepdim=True)
        return self.manifold.inner(x, u, v, keepdim=True)

    def carry(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        if self.chart:
            return v
        exact = type(self.manifold).transp is not Manifold.transp
        return self.manifold.transp(x, y, v) if exact else self.manifold.proju(y, v)

    @torch.no_grad()
    def start(self, points: Tensor, weight: Tensor) -> Tensor:
        """Return a point a little off the most central of a few.

        The iteration then has to converge in every direction, and so its gradient does too.
        """
        axis = -1 - self.axes
        places = golden_steps(min(_CANDIDATES, weight.shape[-1]), weight.device) * weight.shape[-1]
        best = points.select(axis, 0)
        least = weight.new_full((), math.inf)
        for place in places.long():
            candidate = points.index_select(axis, place[None])
            v = self.log(candidate, points)
            cost = (self.inner(candidate, v, v).flatten(-1 - self.tangent_axes) * weight).sum(-1)
            better = (cost < least).view(*cost.shape, *[1] * self.axes)
            best = candidate.squeeze(axis).where(better, best)
            least = cost.fmin(least)
        shape = v.shape[-self.tangent_axes :]
        aside = (golden_steps(shape.numel() + 1, v.device)[1:] - 0.4).view(shape)
        aside = aside if self.chart else self.manifold.proju(best, aside.expand_as(best))
        size = (least.sqrt() / 100 + 1e-4).view(*least.shape, *[1] * self.tangent_axes)
        return self.exp(best, aside * size * self.inner(best, aside, aside).rsqrt())


def karcher_mean(
    manifold: Manifold,
    x: Tensor,
    weight: Tensor | None = None,
    *,
    max_iter: int = 200,
    tol: float = 1e-10,
) -> Tensor:
    """Return the point that minimises the weighted sum of squared distances, with gradients.

    Where points spread all round a compact manifold, that may be a local minimum.

    Args:
        manifold: any geoopt manifold that has ``logmap``.
        x: points [..., N, *point].
        weight: [..., N]; its leading axes broadcast against those of ``x``.
        max_iter: the most steps.
        tol: the length of a step at which to stop.

    >>> from torchmix.manifolds import Sphere
    >>> karcher_mean(Sphere(), torch.eye(2), torch.tensor([2.0, 1.0]))
    tensor([0.8660, 0.5000])
    """
    axis = -1 - point_axes(manifold)
    if type(manifold).logmap is Manifold.logmap:
        raise TypeError(f"karcher_mean needs the method logmap, which {manifold!r} lacks")
    if not missing_methods(manifold) and not hasattr(manifold, "orthonormal_frame"):
        if isinstance(manifold, geoopt.Sphere):
            manifold = SPHERE
        elif isinstance(manifold, geoopt.SymmetricPositiveDefinite):
            manifold = POSITIVE_DEFINITE
    if x.ndim < -axis or x.shape[axis] == 0:
        raise ValueError(f"expected at least one point on axis {axis}, got shape {tuple(x.shape)}")
    x = x.as_subclass(Tensor)
    points = real(x).double()
    if isinstance(manifold, geoopt.SymmetricPositiveDefinite):
        check_positive_definite(x)
    weight = points.new_ones(x.shape[axis]) if weight is None else weight.to(points)
    if weight.shape[-1] != x.shape[axis]:
        raise ValueError(f"expected {x.shape[axis]} weights, got shape {tuple(weight.shape)}")
    if not ((weight >= 0).all() and (weight.sum(-1) > 0).all()):
        raise ValueError("weights must be non-negative, with a positive sum for each mean")
    weight = weight / weight.sum(-1, keepdim=True)
    maps = _Maps(manifold, points, -1 - axis)
    spread = weight.reshape(weight.shape + (1,) * maps.tangent_axes)

    mean = getattr(manifold, "_start_mean", maps.start)(points, weight)
    step: Tensor | float = 1.0
    previous = None
    for _ in range(max_iter):
        pull = (spread * maps.log(mean.unsqueeze(axis), points)).sum(-1 - maps.tangent_axes)
        with torch.no_grad():
            square = maps.inner(mean, pull, pull)
            if previous is not None:
                # Curvature makes unit steps overshoot or crawl; the secant rule adapts them.
                carried = maps.carry(previous[0], mean, previous[1])
                shrink = 1 - maps.inner(mean, pull, carried) / previous[2]
                step = torch.where(previous[2] > tol**2, (step / shrink).abs().clamp(0.02, 2), 1.0)
            previous = mean, pull, square
        mean = maps.exp(mean, step * pull)
        if not (square > tol**2).any():
            break
    if not mean.isfinite().all():
        raise ValueError(
            f"these points have no mean, as some are singular, not finite or off {manifold!r}"
        )
    return maps.chart.rounded(mean, x.dtype) if maps.chart else mean.to(x.dtype)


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
        """Move each mean towards its matrix in ``x`` [..., n, n], and return the means.

        Args:
            x: the next matrices [..., n, n].
            weight: a number, or one for each matrix.
        """
        weight = torch.as_tensor(weight, dtype=real(x).dtype, device=x.device)
        check_positive_definite(x)
        if not (weight.isfinite() & (weight >= 0)).all():
            raise ValueError("weights must be finite and non-negative")
        self.weight = total = self.weight + weight
        share = torch.where(total > 0, weight / total, 1.0)[..., None, None]
        self.mean = (
            x.clone() if self.mean is None else POSITIVE_DEFINITE.geodesic(share, self.mean, x)
        )
        return self.mean


def recenter(x: Tensor, groups: Tensor | None = None) -> Tensor:
    """Move each group of SPD matrices to a Karcher mean at the identity (Zanini et al. 2018).

    That takes out much of what tells one recording, or subject, from another. It needs no classes,
    and keeps the distances within a group.

    Args:
        x: [N, n, n].
        groups: [N], integers that name each matrix's recording; by default all are of one.

    Returns:
        M^−½·x·M^−½ [N, n, n], where M is the mean of a matrix's group.

    >>> recenter(torch.tensor([1.0, 4.0, 9.0]).view(3, 1, 1), torch.tensor([7, 7, 2])).flatten()
    tensor([0.5000, 2.0000, 1.0000])
    """
    if not isinstance(x, Tensor) or x.ndim != 3 or x.shape[1] != x.shape[2] or len(x) == 0:
        got = list(x.shape) if isinstance(x, Tensor) else type(x).__name__
        raise ValueError(f"expected a tensor of matrices [N, n, n], got {got}")
    groups = torch.as_tensor([0] * len(x) if groups is None else groups, device=x.device)
    if groups.shape != (len(x),) or groups.is_floating_point():
        raise ValueError(
            f"expected groups to hold {len(x)} integers, got {groups.dtype} {list(groups.shape)}"
        )
    check_positive_definite(x)
    wide = x.double()
    names, member = groups.unique(return_inverse=True)
    means = [karcher_mean(POSITIVE_DEFINITE, wide[groups == name]) for name in names]
    whiteners = powm(torch.stack(means), -0.5)
    return symmetrize(congruence(whiteners[member], wide)).to(float_dtype(x))
