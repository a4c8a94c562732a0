"""All that inference knows of a cluster."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Self

import torch
from sklearn.base import BaseEstimator
from torch import Generator, Tensor

from ..data import Batch, Rows, Space
from ..nn import DistributionModule
from ..special._bessel import log_sphere_area
from ..special._draws import metropolis

LOG_TWO_PI = math.log(2 * math.pi)
Measure = Callable[[Batch], Batch]


class Family(BaseEstimator, ABC):
    """The settings of a kind of cluster, before it has seen any data."""

    @abstractmethod
    def space(self) -> Space:
        """Check the settings, and return the kind of row that this family takes."""

    @abstractmethod
    def bind(self, rows: Rows) -> "ClusterModel":
        """Return the model for these rows, with its prior scaled to them."""


class Posterior(ABC):
    """An approximation to the posteriors of K clusters, from which parameters are proposed.

    Metropolis-Hastings corrects it, so its errors cost speed and never exactness.
    """

    @abstractmethod
    def sample(self, generator: Generator) -> Batch:
        """Return parameters for each cluster; a draw that must be rejected holds NaN."""

    @abstractmethod
    def log_ratio(self, params: Batch) -> Tensor:
        """Return log prior − log proposal, [K]."""

    @abstractmethod
    def log_evidence(self) -> Tensor:
        """Return an approximation to the log marginal likelihood, [K]."""


class ClusterModel(ABC):
    """A likelihood and a prior, batched over clusters. Instances are never changed.

    ``x`` is a chunk of encoded rows. Parameters and statistics are float64 :class:`Batch` es.
    Statistics are linear in the weights, so they add up over chunks and ranks, and have a field
    ``weight``. They are measured at some parameters, which travel with them.
    """

    #: Whether :meth:`scores` gives upper bounds, to be sharpened by :meth:`paired` where needed.
    bounded: ClassVar[bool] = False

    @property
    def sufficient(self) -> bool:
        """Whether statistics are the same at whatever parameters they are measured."""
        return False

    @property
    def width(self) -> int:
        """The temporary numbers that :meth:`scores` needs for one row and one cluster."""
        return 1

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """The free parameters of one cluster."""

    def encode(self, rows: Rows) -> Rows:
        """Return checked rows in the form that the other methods take."""
        return rows

    def features(self, x: Tensor) -> Tensor:
        """Return vectors [n, F] whose distances guide seeding and splitting."""
        return x

    @abstractmethod
    def start(self, x: Tensor) -> Batch:
        """Return a cluster of typical spread at each of a few dense rows."""

    @abstractmethod
    def scores(self, x: Tensor, params: Batch) -> Tensor:
        """Return a new tensor [n, K] of the log-likelihood of every row under every cluster."""

    def rough_scores(self, x: Tensor, params: Batch) -> tuple[Tensor, Tensor] | None:
        """Return :meth:`scores` from bfloat16 products and bounds [K] on their error, if it can."""
        return None

    @abstractmethod
    def paired(self, x: Tensor, params: Batch, labels: Tensor) -> Tensor:
        """Return the log-likelihood [n] of each row under the cluster of its label."""

    @abstractmethod
    def statistics(self, x: Tensor, labels: Tensor, weight: Tensor, params: Batch) -> Batch:
        """Return each cluster's statistics, measured at ``params``."""

    def soft_statistics(self, x: Tensor, shares: Tensor, params: Batch) -> Batch:
        """Return the statistics when rows are shared among clusters with weights [n, K]."""
        row, labels = (shares > 1e-7 * shares.amax(1, keepdim=True)).nonzero().unbind(1)
        parts = [
            self.statistics(x[some], owner, shares[some, owner].double(), params)
            for some, owner in zip(
                row.split(4 * len(x) + 1), labels.split(4 * len(x) + 1), strict=True
            )
        ]
        return sum(parts[1:], parts[0])

    def rebase(self, stats: Batch, at: Batch, to: Batch) -> Batch:
        """Return, approximately, what statistics measured ``at`` would be if measured ``to``."""
        return stats

    @abstractmethod
    def log_likelihood(self, stats: Batch, params: Batch) -> Tensor:
        """Return each cluster's total log-likelihood, from statistics measured at ``params``."""

    @abstractmethod
    def estimate(self, stats: Batch, at: Batch, prior: float = 1.0) -> Batch:
        """Return better parameters: the best ones, if the statistics are sufficient.

        ``prior`` is the weight, in rows, of the pull towards a typical spread.
        """

    @abstractmethod
    def posterior(self, stats: Batch, at: Batch) -> Posterior:
        """Return a proposal that depends on nothing but its arguments and the prior."""

    @abstractmethod
    def sample_prior(self, count: int, generator: Generator) -> Batch:
        """Return clusters drawn from the prior."""

    @abstractmethod
    def update_prior(self, stats: Batch, params: Batch, generator: Generator) -> Self:
        """Return the model with its hyperparameters drawn given the clusters."""

    def module(self, params: Batch) -> DistributionModule:
        """Return the clusters as a float64 module on the user's rows, for a ``model_``."""
        raise NotImplementedError(f"{type(self).__name__} has no module")

    def log_prior_predictive(self, x: Tensor) -> Tensor:
        """Return the log-density [n] of rows in a new cluster; by default, by Monte Carlo."""
        params = self.sample_prior(32, torch.Generator(x.device).manual_seed(0))
        labels = torch.zeros(len(x), dtype=torch.long, device=x.device)
        values = torch.stack([self.paired(x, params, labels + k) for k in range(len(params))])
        return values.nan_to_num(nan=-math.inf).logsumexp(0) - math.log(len(params))

    def resample(
        self, stats: Batch, params: Batch, measure: Measure, generator: Generator
    ) -> tuple[Batch, Batch]:
        """Move the parameters so that their posterior stays invariant; return them and their
        statistics. ``measure`` makes a pass over the rows at the parameters that it is given."""
        forward = self.posterior(stats, params)
        proposed = forward.sample(generator)
        there = stats if self.sufficient else measure(proposed)
        backward = forward if self.sufficient else self.posterior(there, proposed)
        gain = self.log_likelihood(there, proposed) + forward.log_ratio(proposed)
        accepted = metropolis(
            gain - self.log_likelihood(stats, params) - backward.log_ratio(params), generator
        )
        return there.where(accepted, stats), proposed.where(accepted, params)

    def pool(self, stats_a: Batch, a: Batch, stats_b: Batch, b: Batch) -> tuple[Batch, Batch]:
        """Return the statistics of merged pairs of clusters, and the parameters they are at."""
        if self.sufficient:
            return stats_a + stats_b, a
        at = a.where(stats_a.weight >= stats_b.weight, b)
        for _ in range(2):
            at = self.estimate(self.rebase(stats_a, a, at) + self.rebase(stats_b, b, at), at)
        return self.rebase(stats_a, a, at) + self.rebase(stats_b, b, at), at


class IsotropicPriorModel(ClusterModel):
    """A model on the sphere whose prior favours no direction."""

    def log_prior_predictive(self, x: Tensor) -> Tensor:
        return torch.full((len(x),), -log_sphere_area(x.shape[1]), dtype=x.dtype, device=x.device)


def resolution(rows: Rows) -> float:
    """Return the least mean of 1 − cosine that the rows' dtype can tell from zero."""
    return max(2 * torch.finfo(rows.like.dtype).eps, 1e-10)
