"""Mixtures of a given number of clusters."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..data import storable
from ..data._arguments import check_choice, check_integer, check_number
from ..families import Family
from ..families._names import as_family
from ..inference._finite import Finite
from ..inference._passes import log_density
from ..inference._restarts import Restarts
from ..inference._run import run
from ._base import check_enough_rows, numerical
from ._mixture import MixtureEstimator


@storable("FiniteMixture")
class FiniteMixture(MixtureEstimator):
    """A mixture of ``n_clusters`` clusters of any family.

    Args:
        method: ``"em"``, ``"hard"`` assignment, or ``"gibbs"`` sampling, which takes
            ``max_iter`` steps and averages densities over their later half.
        n_init: starts, of which the best is kept.
        tol: the change in mean log-likelihood at which EM and hard assignment stop.
        alpha: each cluster's parameter in the Dirichlet prior of ``"gibbs"``.

    The other arguments are those of :class:`DPMixture`.

    >>> import torch
    >>> x = torch.eye(8)[:2].repeat(50, 1) + 0.05 * torch.randn(100, 8)
    >>> FiniteMixture(2, random_state=0).fit(x).weights_
    tensor([0.5000, 0.5000])
    """

    def __init__(
        self,
        n_clusters: int,
        family: str | Family = "vmf",
        method: str = "em",
        n_init: int = 1,
        *,
        max_iter: int = 200,
        tol: float = 1e-4,
        alpha: float = 1.0,
        distributed: bool = False,
        checkpoint: Any = None,
        checkpoint_every: int = 10,
        random_state: Any = None,
        device: Any = None,
        progress: bool | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.family = family
        self.method = method
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.alpha = alpha
        self.distributed = distributed
        self.checkpoint = checkpoint
        self.checkpoint_every = checkpoint_every
        self.random_state = random_state
        self.device = device
        self.progress = progress

    @numerical
    def fit(self, x: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the mixture to the rows of ``x``; ``y`` is ignored."""
        with self._team().together():
            for name in ("n_clusters", "n_init", "max_iter"):
                check_integer(name, getattr(self, name))
            check_choice("method", self.method, ("em", "hard", "gibbs"))
            check_number("tol", self.tol, zero=True)
            check_number("alpha", self.alpha)
            family = as_family(self.family)
            space = family.space()
        table, task, _ = self._read_fit(x, space, sample_weight)
        check_enough_rows("n_clusters", self.n_clusters, task.rows)
        raw, model = task.rows, family.bind(task.rows)
        task = replace(task, rows=model.encode(raw))
        finite = Finite(task, model, int(self.n_clusters), self.tol, self.alpha, self.max_iter)
        restarts = Restarts(finite.begin, getattr(finite, self.method), self.n_init, self.max_iter)
        best = run(task, restarts, restarts.start, self.progress, self._checkpoint(task, raw)).best
        # One draw is a noisy summary, so Gibbs reports the mode next to its last.
        state = finite.em(best).state if self.method == "gibbs" else best.state
        self._keep(table, task, state.model, state.params, state.log_weights, state.draws)
        self.trace_ = {"log_likelihood": np.array(best.trace) * raw.total}
        self.n_iter_, self.converged_ = len(best.trace), best.converged
        self._remember(space, table)
        return self

    @numerical
    def bic(self, x: Any, sample_weight: Any = None) -> float:
        """Return the Bayesian information criterion on ``x``; lower is better."""
        rows = self._encode(x, sample_weight)[1]
        log_likelihood = rows.weights() @ log_density(
            rows, self._model, self._params, self._log_weights
        )
        free = self.n_clusters_ * (self._model.n_parameters + 1) - 1
        return free * math.log(rows.total) - 2 * float(log_likelihood)
