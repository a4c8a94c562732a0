"""What tangent Gaussian clusters share, whatever their manifold and their rank."""

from abc import ABC, abstractmethod

import torch
from torch import Generator, Tensor

from ..._core.groups import group_sum, tally
from .._base import Statistics


class TangentMoments(Statistics):
    sum: Tensor  # [K, D], of the tangents from loc to the rows
    jacobian: Tensor  # [K], the sum of the log Jacobians of that map


class Geometry(ABC):
    """A manifold of ``size`` dimensions and a prior on means, for K means ``loc`` [K, ...] at once.

    Tangents have D coordinates. A log Jacobian turns a tangent's density into its point's. The
    defaults suit tangents whose coordinates are orthonormal, and all but parallel at near means.
    """

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def locate(self, x: Tensor) -> Tensor:
        """Return a few encoded rows as means."""

    @abstractmethod
    def tangents(self, x: Tensor, loc: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Return the tangent [n, D] to each row from its label's mean, and its log Jacobian."""

    @abstractmethod
    def exp(self, loc: Tensor, v: Tensor) -> Tensor:
        """Return where tangents lead, or NaN if a shorter one leads there too."""

    @abstractmethod
    def log(self, loc: Tensor, other: Tensor) -> Tensor:
        """Return the tangents to other means."""

    @abstractmethod
    def log_jacobian(self, loc: Tensor, v: Tensor) -> Tensor:
        """Return the log Jacobians of tangents."""

    @abstractmethod
    def moved_jacobian(self, stats: TangentMoments, square: Tensor, offset: Tensor) -> Tensor:
        """Return about the sum of log Jacobians, from a mean ``offset`` away from the rows' own.

        ``square`` is the sum of the squared distances to theirs.
        """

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

    def frame(self, loc: Tensor) -> Tensor:
        """Return an orthonormal basis [K, D, size] of each tangent space."""
        return torch.eye(self.size, dtype=loc.dtype, device=loc.device).expand(len(loc), -1, -1)

    def project(self, loc: Tensor, columns: Tensor) -> Tensor:
        """Return the tangent parts of columns [K, D, r]."""
        return columns

    def axes_at(self, loc: Tensor, axes: Tensor) -> Tensor:
        """Return orthonormal tangents [K, D, r] that are like the orthonormal ``axes`` [D, r]."""
        return axes.expand(len(loc), -1, -1)

    def carry(self, start: Tensor, end: Tensor, columns: Tensor) -> Tensor:
        """Take tangents [K, D, r] to other means, by an isometry that the way back undoes."""
        return columns

    def moved(
        self, stats: TangentMoments, square: Tensor, at: Tensor, to: Tensor
    ) -> tuple[TangentMoments, Tensor]:
        """Return first moments as seen from ``to``, and the tangent from there to their mean."""
        offset = self.log(to, self.exp(at, self.step(stats, square)))
        return TangentMoments(
            weight=stats.weight,
            sum=stats.weight[:, None] * offset,
            jacobian=self.moved_jacobian(stats, square, offset),
        ), offset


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
    """Return the mean of each cluster's tangents, [K, D]."""
    return stats.sum / stats.weight.clamp_min(1e-300)[:, None]


def supported_noise(values: Tensor, rest: Tensor, rows: Tensor, size: int) -> Tensor:
    """Return the variance off the axes that so many ``rows`` [...] can vouch for.

    ``values`` [..., r] are a covariance's leading eigenvalues, falling, and ``rest`` the sum of the
    others. Axes beyond those that BIC keeps follow the sample, so a new row lies far off them all.
    """
    order = torch.arange(values.shape[-1] + 1, device=values.device)
    values, rows = values.clamp_min(1e-30), rows[..., None].clamp_min(2)
    before = torch.nn.functional.pad(values.log().cumsum(-1), (1, 0))
    after = torch.nn.functional.pad(values.flip(-1).cumsum(-1).flip(-1), (0, 1)) + rest[..., None]
    # Each axis uses up a row, which then lies on the axes by construction.
    noise = (after / (size - order)).clamp_min(1e-30) * rows / (rows - 1 - order).clamp_min(1e-3)
    cost = before + (size - order) * noise.log() + order * (size - order / 2) * rows.log() / rows
    cost = cost.masked_fill((2 * order > rows - 1), torch.inf)
    return noise.gather(-1, cost.argmin(-1, keepdim=True))[..., 0]
