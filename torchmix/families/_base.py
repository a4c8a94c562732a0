"""All that inference knows of a cluster."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Generic, Self, TypeVar

import torch
from torch import Generator, Tensor

from .._core.draws import metropolis
from .._core.indices import arange_like
from ..data import Batch, Rows
from ..nn import DistributionModule
from ..special import log_sphere_area

LOG_TWO_PI = math.log(2 * math.pi)


class Statistics(Batch):
    """Sums over the rows of each of K clusters. A family's subclass declares its own.

    Attributes:
        weight: [K], the sum of the rows' weights.
    """

    weight: Tensor


Params = TypeVar("Params", bound=Batch)
Stats = TypeVar("Stats", bound=Statistics)


class Posterior(ABC, Generic[Params, Stats]):
    """An approximation to the posteriors of K clusters, from which parameters are proposed.

    Metropolis-Hastings corrects it, so its errors cost speed and never exactness.

    Args:
        model: the likelihood and the prior.
        stats: the clusters' statistics, [K, ...].
        at: the parameters at which those were measured, [K, ...].
    """

    #: Whether this is the posterior itself, so that a move can be judged before anything is drawn.
    exact = False

    def __init__(self, model: "ClusterModel[Params, Stats]", stats: Stats, at: Params) -> None:
        self.model = model
        self.stats = stats
        self.at = at

    @abstractmethod
    def sample(self, generator: Generator) -> Params:
        """Return parameters for each cluster; a draw that must be rejected holds NaN.

        Args:
            generator: the source of random numbers.
        """

    @abstractmethod
    def log_ratio(self, params: Params) -> Tensor:
        """Return log prior − log proposal, [K].

        Args:
            params: K clusters.
        """

    def log_evidence(self) -> Tensor:
        """Return the log marginal likelihood [K], as exactly as this is the posterior."""
        best = self.model.estimate(self.stats, self.at) if self.model.sufficient else self.at
        return self.model.log_likelihood(self.stats, best) + self.log_ratio(best)

    def weigh(
        self, present: Params, proposed: Tensor, generator: Generator
    ) -> tuple[Tensor, Callable[[], Params]] | None:
        """Judge a move by less than whole parameters, if the rest can be drawn exactly afterwards.

        Clusters that are ``proposed`` [K] are drawn, and the others are ``present``. Return their
        log likelihood·prior/proposal [K], and a function that finishes the draws. It need not
        draw what the model's ``resample``, which follows, draws anew without looking.

        Args:
            present: K clusters.
            proposed: [K], which of them are to be drawn anew.
            generator: the source of random numbers.
        """
        return (self.log_evidence(), lambda: self.sample(generator)) if self.exact else None


class ClusterModel(ABC, Generic[Params, Stats]):
    """A likelihood and a prior, batched over clusters. Instances are never changed.

    ``x`` is a chunk [n, ...] of encoded rows. Parameters and statistics are float64
    :class:`~torchmix.data.Batch` es, [K, ...]. Statistics are linear in the weights, so they add
    up over chunks and ranks, and have a field ``weight``. They are measured at some parameters,
    which travel with them.

    A subclass writes the abstract methods and :meth:`module`. The others have defaults.
    """

    #: Whether :meth:`scores` gives upper bounds, to be sharpened by :meth:`paired` where needed.
    bounded: ClassVar[bool] = False
    #: Whether a mean takes many estimates to travel far, so that a split's halves start at rows.
    slow_means: ClassVar[bool] = False
    #: Whether its methods need no gradients and work under ``torch.vmap``, so that chains can run
    #: together. A subclass must say so again, as its own methods may not.
    is_plain_torch: ClassVar[bool] = False
    #: Whether a step with its clusters can be compiled. A subclass must say that again too.
    compiles: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.is_plain_torch = vars(cls).get("is_plain_torch", False)
        cls.compiles = vars(cls).get("compiles", False)

    @abstractmethod
    def scores(self, x: Tensor, params: Params) -> Tensor:
        """Return a new tensor [n, K] of the log-likelihood of every row under every cluster.

        Args:
            x: encoded rows [n, ...].
            params: K clusters.
        """

    @abstractmethod
    def statistics(self, x: Tensor, labels: Tensor, weight: Tensor, params: Params) -> Stats:
        """Return each cluster's statistics, measured at ``params``.

        Args:
            x: encoded rows [n, ...].
            labels: [n], each row's cluster.
            weight: [n], float64.
            params: K clusters.
        """

    @abstractmethod
    def log_likelihood(self, stats: Stats, params: Params) -> Tensor:
        """Return each cluster's total log-likelihood, from statistics measured at ``params``.

        Args:
            stats: the statistics of K clusters.
            params: those clusters.
        """

    @abstractmethod
    def estimate(self, stats: Stats, at: Params, prior: float = 1.0) -> Params:
        """Return better parameters: the best ones, if the statistics are sufficient.

        Args:
            stats: the statistics of K clusters.
            at: the parameters at which those were measured.
            prior: the weight, in rows, of the pull towards a typical spread.
        """

    @abstractmethod
    def posterior(self, stats: Stats, at: Params) -> Posterior[Params, Stats]:
        """Return a proposal that depends on nothing but its arguments and the prior.

        Args:
            stats: the statistics of K clusters.
            at: the parameters at which those were measured.
        """

    @abstractmethod
    def sample_prior(self, count: int, generator: Generator) -> Params:
        """Return clusters drawn from the prior.

        Args:
            count: how many.
            generator: the source of random numbers.
        """

    def module(self, params: Params) -> DistributionModule:
        """Return the clusters as a float64 module on the user's rows, for a ``model_``.

        Args:
            params: K clusters.
        """
        raise NotImplementedError(f"{type(self).__name__} has no module")

    @property
    def sufficient(self) -> bool:
        """Whether statistics are the same at whatever parameters they are measured."""
        return False

    @property
    def width(self) -> int:
        """The temporary numbers that :meth:`scores` needs for one row and one cluster."""
        return 1

    @property
    def n_parameters(self) -> int | None:
        """The free parameters of one cluster, or None if every number in them is free."""
        return None

    def encode(self, rows: Rows) -> Rows:
        """Return checked rows in the form that the other methods take.

        Args:
            rows: this rank's rows.
        """
        return rows

    def features(self, x: Tensor) -> Tensor:
        """Return vectors [n, F] whose distances guide seeding and splitting.

        Args:
            x: encoded rows [n, ...].
        """
        return x

    def start(self, x: Tensor) -> Params:
        """Return a cluster of typical spread at each of a few dense rows.

        Args:
            x: encoded rows [n, ...].
        """
        params = self.sample_prior(len(x), torch.Generator(x.device).manual_seed(0))
        own = arange_like(x)
        for _ in range(1 if self.sufficient else 6):
            stats = self.statistics(x, own, torch.ones_like(own, dtype=torch.float64), params)
            params = self.estimate(stats, params)
        return params

    def start_among(self, x: Tensor, rows: Tensor, weight: Tensor) -> Params:
        """Do as :meth:`start`, where a cluster's shape needs the ``rows`` around it.

        Args:
            x: the rows [K, ...] to start at.
            rows: all the rows [N, ...].
            weight: [N], of the ``rows``.
        """
        return self.start(x)

    def rough_estimate(self, stats: Stats, at: Params) -> Params:
        """Return what :meth:`estimate` does, only as nearly as proposing a split needs.

        Args:
            stats: the statistics of K clusters.
            at: the parameters at which those were measured.
        """
        return self.estimate(stats, at)

    def linear_form(self, params: Params) -> tuple[Tensor, Tensor] | None:
        """Return vectors [K, D] and constants [K], if :meth:`scores` is x @ vectors.T + constants.

        Labels then come from one fused product.

        Args:
            params: K clusters.
        """
        return None

    def rough_scores(self, x: Tensor, params: Params) -> tuple[Tensor, Tensor] | None:
        """Return :meth:`scores` from bfloat16 products and bounds [K] on their error, if it can.

        Args:
            x: encoded rows [n, ...].
            params: K clusters.
        """
        return None

    def likely_scores(self, x: Tensor, params: Params) -> Tensor | None:
        """Return guesses [n, K] that rank the clusters well, if :meth:`scores` gives loose bounds.

        A sweep then offers each row only its few likeliest clusters.

        Args:
            x: encoded rows [n, ...].
            params: K clusters.
        """
        return None

    def drift(self, params: Params, earlier: Params) -> Tensor | None:
        """Return bounds [K, K'] on how far a row's scores under two clusters differ, if it can.

        Args:
            params: K clusters.
            earlier: K' clusters.
        """
        return None

    def paired(self, x: Tensor, params: Params, labels: Tensor) -> Tensor:
        """Return the log-likelihood [n] of each row under the cluster of its label.

        Args:
            x: encoded rows [n, ...].
            params: K clusters.
            labels: [n], each row's cluster.
        """
        return Rows.of(x).collect(
            lambda part, some: self.scores(some, params).gather(1, labels[part, None])[:, 0],
            len(params) * self.width,
        )

    def soft_statistics(self, x: Tensor, shares: Tensor, params: Params) -> Stats:
        """Return the statistics when rows are shared among clusters with weights [n, K].

        Args:
            x: encoded rows [n, ...].
            shares: [n, K].
            params: K clusters.
        """
        row, labels = (shares > 1e-7 * shares.amax(1, keepdim=True)).nonzero().unbind(1)
        most = 4 * len(x) + 1
        parts = [
            self.statistics(x[some], owner, shares[some, owner].double(), params)
            for some, owner in zip(row.split(most), labels.split(most), strict=True)
        ]
        return sum(parts[1:], parts[0])

    def dense_statistics(self, x: Tensor, shares: Tensor, params: Params) -> Stats:
        """Return them for weights [K, n], from every pair of a row and a cluster.

        Args:
            x: encoded rows [n, ...].
            shares: [K, n].
            params: K clusters.
        """
        labels = torch.arange(len(params), device=x.device).repeat_interleave(len(x))
        every = x.expand(len(params), *x.shape).flatten(0, 1)
        return self.statistics(every, labels, shares.flatten().double(), params)

    def with_turns(self, x: Tensor, params: Params, logits: Tensor, offset: Tensor) -> Tensor:
        """Return ``logits``, the scores plus ``offset`` [K], with any mass that wraps round.

        Args:
            x: encoded rows [n, ...].
            params: K clusters.
            logits: [n, K].
            offset: [K], the log weights that ``logits`` include.
        """
        return logits

    def law_arguments(self, params: Params) -> tuple[Tensor, ...]:
        """Return the arguments of the clusters' distribution on the user's rows, with gradients.

        Args:
            params: K clusters.
        """
        raise NotImplementedError

    def rebase(self, stats: Stats, at: Params, to: Params) -> Stats:
        """Return, approximately, what statistics measured ``at`` would be if measured ``to``.

        Args:
            stats: the statistics of K clusters.
            at: the parameters at which those were measured.
            to: other parameters of the same clusters.
        """
        return stats

    def update_prior(self, stats: Stats, params: Params, generator: Generator) -> Self:
        """Return the model with its hyperparameters, if it has any, drawn given the clusters.

        Those with no weight are draws from the prior, and may be counted or left out.

        Args:
            stats: the statistics of K clusters.
            params: K clusters.
            generator: the source of random numbers.
        """
        return self

    def log_prior_predictive(self, x: Tensor) -> Tensor:
        """Return the log-density [n] of rows in a new cluster; by default, by Monte Carlo.

        Args:
            x: encoded rows [n, ...].
        """
        params = self.sample_prior(32, torch.Generator(x.device).manual_seed(0))
        labels = torch.zeros(len(x), dtype=torch.long, device=x.device)
        values = torch.stack([self.paired(x, params, labels + k) for k in range(len(params))])
        return values.nan_to_num(nan=-math.inf).logsumexp(0) - math.log(len(params))

    def resample(
        self, stats: Stats, params: Params, measure: Callable[[Params], Stats], generator: Generator
    ) -> tuple[Stats, Params]:
        """Move the parameters so that their posterior stays invariant. Return statistics and them.

        Args:
            stats: the statistics of K clusters.
            params: K clusters.
            measure: makes a pass over the rows, at the parameters that it is given.
            generator: the source of random numbers.
        """
        forward = self.posterior(stats, params)
        proposed = forward.sample(generator)
        there = stats if self.sufficient else measure(proposed)
        backward = forward if self.sufficient else self.posterior(there, proposed)
        gain = self.log_likelihood(there, proposed) + forward.log_ratio(proposed)
        accepted = metropolis(
            gain - self.log_likelihood(stats, params) - backward.log_ratio(params), generator
        )
        return there.where(accepted, stats), proposed.where(accepted, params)

    def pool(self, stats_a: Stats, a: Params, stats_b: Stats, b: Params) -> tuple[Stats, Params]:
        """Return the statistics of merged pairs of clusters, and the parameters they are at.

        Args:
            stats_a: those of each pair's first cluster.
            a: the parameters at which they were measured.
            stats_b: those of its second.
            b: likewise.
        """
        if self.sufficient:
            return stats_a + stats_b, a
        at = a.where(stats_a.weight >= stats_b.weight, b)
        for _ in range(2):
            at = self.estimate(self.rebase(stats_a, a, at) + self.rebase(stats_b, b, at), at)
        return self.rebase(stats_a, a, at) + self.rebase(stats_b, b, at), at


class IsotropicPriorModel(ClusterModel[Params, Stats]):
    """A model on the sphere whose prior favours no direction."""

    def log_prior_predictive(self, x: Tensor) -> Tensor:
        return torch.full((len(x),), -log_sphere_area(x.shape[1]), dtype=x.dtype, device=x.device)
