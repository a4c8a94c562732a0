"""What tangent Gaussian clusters share, whatever their manifold and their rank."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Generator, Tensor

from ..._core.groups import group_sum, tally
from ..._core.vectors import along_first
from ...manifolds import Chart
from .._base import Statistics


class TangentMoments(Statistics):
    sum: Tensor  # [K, D], of the tangents from loc to the rows
    log_jacobian: Tensor  # [K], the sum of those of Exp at the tangents


class MeanSpace(ABC):
    """Where K means ``loc`` [K, ...] live: their ``chart``, their prior, and how rows pull them."""

    @property
    @abstractmethod
    def chart(self) -> Chart: ...

    @property
    def size(self) -> int:
        return self.chart.size

    def locate(self, x: Tensor) -> Tensor:
        """Return a few encoded rows as means."""
        return x

    def tangents(self, x: Tensor, loc: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Return the tangent [n, D] to each row from its label's mean, and its log Jacobian."""
        return self.chart.log_with_jacobian(loc[labels], x)

    def reached(self, loc: Tensor, v: Tensor) -> Tensor:
        """Return where tangents lead, or NaN if a shorter one does: a proposal would miss that."""
        chart = self.chart
        end = chart.exp(loc, v)
        if not chart.wraps:
            return end
        shortest = chart.log(loc, end).square().sum(1) >= v.square().sum(1) - 1e-6
        return end.where(along_first(shortest, end), math.nan)

    def moved_jacobian(
        self, stats: TangentMoments, square: Tensor, loc: Tensor, offset: Tensor
    ) -> Tensor:
        """Return about the sum of log Jacobians at ``loc``, ``offset`` from the rows' own mean.

        ``square`` is the sum of the squared distances to theirs.
        """
        after, before = (self.chart.log_jacobian(loc, v) for v in (offset, mean_tangent(stats)))
        return stats.log_jacobian + stats.weight * (after - before)

    @abstractmethod
    def sample_means(self, count: int, generator: Generator) -> Tensor:
        """Return means drawn from the prior."""

    @abstractmethod
    def log_prior(self, loc: Tensor) -> Tensor | float:
        """Return the prior density of means."""

    def law_arguments(self, loc: Tensor, scale: Tensor, factor: Tensor) -> tuple[Tensor, ...]:
        """Return means and covariances as the distribution on the user's rows takes them."""
        return loc, scale, factor

    def step(self, stats: TangentMoments, square: Tensor) -> Tensor:
        """Return the tangent to the rows' Karcher mean, about which they have this ``square``."""
        return mean_tangent(stats)

    def axes_at(self, loc: Tensor, axes: Tensor) -> Tensor:
        """Return orthonormal tangents [K, D, r] that are like the orthonormal ``axes`` [D, r]."""
        return axes.expand(len(loc), -1, -1)

    def moved(
        self, stats: TangentMoments, square: Tensor, at: Tensor, to: Tensor
    ) -> tuple[TangentMoments, Tensor]:
        """Return first moments as seen from ``to``, and the tangent from there to their mean."""
        offset = self.chart.log(to, self.reached(at, self.step(stats, square)))
        moments = TangentMoments(
            weight=stats.weight,
            sum=stats.weight[:, None] * offset,
            log_jacobian=self.moved_jacobian(stats, square, to, offset),
        )
        return moments, offset


def first_moments(
    v: Tensor, jacobian: Tensor, labels: Tensor, weight: Tensor, count: int
) -> TangentMoments:
    """Return each cluster's weight, sum of tangents and sum of log Jacobians."""
    return TangentMoments(
        weight=tally(labels, weight, count),
        sum=group_sum(v.nan_to_num(), labels, weight, count),
        log_jacobian=tally(labels, weight * jacobian, count),
    )


def mean_tangent(stats: TangentMoments) -> Tensor:
    """Return the mean of each cluster's tangents, [K, D]."""
    return stats.sum / stats.weight.clamp_min(1e-300)[:, None]


def supported_noise(values: Tensor, rest: Tensor, rows: Tensor, size: int) -> Tensor:
    """Return the variance off the axes that so many ``rows`` [...] can vouch for.

    ``values`` [..., r] are a covariance's leading eigenvalues, falling, and ``rest`` the sum of the
    others. Axes beyond those that BIC keeps follow the sample, so a new row lies far off them all.
    """
    order = torch.arange(values.shape[-1] + 1, device=values.device)
    values = values.clamp_min(1e-30)
    rows = rows[..., None].clamp_min(2)
    before = torch.nn.functional.pad(values.log().cumsum(-1), (1, 0))
    after = torch.nn.functional.pad(values.flip(-1).cumsum(-1).flip(-1), (0, 1)) + rest[..., None]
    # Each axis uses up a row, which then lies on the axes by construction.
    noise = (after / (size - order)).clamp_min(1e-30) * rows / (rows - 1 - order).clamp_min(1e-3)
    cost = before + (size - order) * noise.log() + order * (size - order / 2) * rows.log() / rows
    cost = cost.masked_fill((2 * order > rows - 1), torch.inf)
    return noise.gather(-1, cost.argmin(-1, keepdim=True))[..., 0]
