"""Mixtures of a fixed number of clusters: EM, hard assignment and Gibbs sampling."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._core.indices import flatnonzero
from .._core.labelling import draw_from_logits
from .._storage.registry import storable
from ..data import Batch
from ..families import RIDGE, ClusterModel, Statistics
from ..special import log_dirichlet
from .context import FitContext
from .passes import assign, expectation, fit_labels, log_joint, measure, row_draws, row_terms
from .predictive import KEPT_DRAWS, Draw
from .restarts import Attempt
from .seeding import kmeans_labels, whitened_features

# Budgets for speed.
_TRIAL_ROWS = 2000
_TRIAL_STEPS = 2


@storable("FiniteState")
@dataclass(frozen=True)
class FiniteState:
    model: ClusterModel
    params: Batch
    log_weights: Tensor
    draws: list[Draw] = field(default_factory=list)


@dataclass(frozen=True)
class Finite:
    """Each method advances an :class:`Attempt` whose objective is a mean log-likelihood."""

    context: FitContext
    model: ClusterModel
    count: int
    tol: float = 1e-4
    alpha: float = 1.0
    max_iter: int = 100

    @property
    def ridge(self) -> float:
        return RIDGE * min(1.0, self.context.rows.total / self.context.rows.count)

    def begin(self, labels: Tensor | None = None) -> Attempt:
        """Start from ``labels``, or else from k-means on the model's features."""
        if labels is None:
            labels = self._first_labels()
        stats, params = fit_labels(self.context, self.model, labels, self.count, self.ridge)
        return Attempt(self._maximise(FiniteState(self.model, params, stats.weight), stats))

    def _first_labels(self) -> Tensor:
        """Return the labels of k-means, on the features as they are or whitened.

        Long, parallel clusters only show once the features are whitened, and most others show
        better before. So an elliptical family tries both, for some steps on a sample.
        """
        context = self.context
        model = self.model
        count = self.count
        labels = kmeans_labels(context, count, model.features)
        whitened = whitened_features(context, model) if count > 1 else None
        if whitened is None:
            return labels
        starts = [labels, kmeans_labels(context, count, whitened)]
        rows = context.rows
        draws = torch.rand(len(rows), generator=context.streams.local, device=rows.device)
        index = flatnonzero(draws < max(_TRIAL_ROWS, 30 * count) / rows.count)
        trial = replace(self, context=context.on(index))

        def objective(labels: Tensor) -> float:
            attempt = trial.begin(labels[index])
            while len(attempt.trace) < _TRIAL_STEPS and not attempt.converged:
                attempt = trial.em(attempt)
            return attempt.objective

        return max(starts, key=objective)

    def _maximise(self, state: FiniteState, stats: Statistics) -> FiniteState:
        """Fit the clusters; restart any that has emptied at one of the worst-fitting rows."""
        rows = self.context.rows
        model = state.model
        params = model.estimate(stats, state.params, self.ridge)
        sizes = stats.weight
        empty = flatnonzero(sizes < self.ridge)
        if len(empty):
            labels, fit = assign(rows, model, params, sizes.log())
            # The worst row of each of the largest clusters, so that the new ones are distinct.
            turn = rows.arange(len(empty)) % (self.count - len(empty))
            donors = sizes.argsort(descending=True)[turn]
            worst = rows.argmax(-fit, labels, self.count)
            params = params.put(empty, model.start(rows.take(worst[donors])))
            sizes = sizes.index_copy(0, empty, sizes[donors] / 2)
        return replace(state, params=params, log_weights=sizes.log().log_softmax(0))

    def _conclude(self, attempt: Attempt, stats: Statistics, total: Tensor) -> Attempt:
        state = self._maximise(attempt.state, stats)
        objective = float(total) / self.context.rows.total
        return attempt.advanced(state, objective, abs(objective - attempt.objective) < self.tol)

    def em(self, attempt: Attempt) -> Attempt:
        state = attempt.state
        stats, total = expectation(self.context, state.model, state.params, state.log_weights)
        return self._conclude(attempt, stats, total)

    def hard(self, attempt: Attempt) -> Attempt:
        state = attempt.state
        rows = self.context.rows
        labels, fit = assign(rows, state.model, state.params, state.log_weights)
        stats = measure(self.context, state.model, labels, state.params)
        return self._conclude(attempt, stats, rows.team.sum(rows.weights() @ fit))

    def gibbs(self, attempt: Attempt) -> Attempt:
        """Draw labels, clusters, weights and hyperparameters; keep draws from the later half."""
        state = attempt.state
        context = self.context
        shared = self.context.streams.shared
        model = state.model
        params = state.params

        uniform = row_draws(context)

        def relabel(part: slice, x: Tensor) -> Tensor:
            logits = log_joint(model, x, params, *row_terms(context, part, state.log_weights))
            return draw_from_logits(logits, uniform[part])

        labels = context.rows.collect(relabel, self.count * model.width)
        stats = measure(context, model, labels, params)
        stats, params = model.resample(
            stats, params, lambda at: measure(context, model, labels, at), shared
        )
        params = params.where(stats.weight > 0, model.sample_prior(self.count, shared))
        log_weights = log_dirichlet(stats.weight + self.alpha, shared)
        fit = torch.where(
            stats.weight > 0, model.log_likelihood(stats, params) + stats.weight * log_weights, 0
        )
        model = model.update_prior(stats, params, shared)
        draws = state.draws
        left = self.max_iter - 1 - len(attempt.trace)
        if left < self.max_iter / 2 and left % max(1, self.max_iter // (2 * KEPT_DRAWS)) == 0:
            draws = [
                *draws,
                Draw(model, params, stats.weight + self.alpha, log_weights.new_zeros(())),
            ]
        objective = float(fit.sum()) / context.rows.total
        return attempt.advanced(FiniteState(model, params, log_weights, draws), objective, False)
