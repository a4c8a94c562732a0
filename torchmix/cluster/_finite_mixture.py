"""Mixtures of a given number of clusters."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._core.aliases import ArrayLike, Data, Device, FilePath, Seed
from .._core.arguments import check_choice, check_integer, check_number
from .._core.limits import check_centres
from .._core.precision import numerical
from .._estimator.base import check_enough_rows
from .._estimator.mixture import MixtureEstimator
from .._inference.finite import Finite
from .._inference.passes import log_density
from .._inference.restarts import Restarts
from .._inference.run import run
from .._storage.registry import storable
from ..families import Family, GaussianModel, as_family, over_cells


@storable("FiniteMixture")
class FiniteMixture(MixtureEstimator):
    """A mixture of ``n_clusters`` clusters of any family.

    Args:
        n_clusters: K.
        family: a :class:`~torchmix.families.Family` or its name.
        method: ``"em"``, ``"hard"`` assignment, or ``"gibbs"`` sampling, which takes
            ``max_iter`` steps and averages densities over their later half.
        n_init: starts, of which the best is kept.
        max_iter: the most steps from one start.
        tol: the change in mean log-likelihood at which EM and hard assignment stop.
        alpha: each cluster's parameter in the Dirichlet prior of ``"gibbs"``.
        distributed: fit one model to the shards of all ranks of torch.distributed.
        checkpoint: a file to write the run to, from which it resumes if that exists.
        checkpoint_every: the steps between two writes.
        random_state: a seed or a generator, or None for a fresh seed.
        device: where to compute; by default, where the data is.
        progress: whether to show a bar; by default, on a terminal.

    Attributes:
        labels_: [N], counted from the largest cluster; −1 for an all-zero row.
        n_clusters_: K.
        weights_: [K], which sum to 1.
        cluster_centers_: [K, D]; [K, n, n] for SPD matrices, and [K, D, rank] for Watson bases.
        model_: the clusters as an :class:`~torchmix.nn.Mixture`, which can be trained further.
        trace_: ``log_likelihood`` [n_iter_], of the best start.
        n_iter_, converged_: its steps, and whether it met ``tol``.
        n_features_in_: D.
        feature_names_in_: [D], if the rows came with column names.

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
        checkpoint: FilePath | None = None,
        checkpoint_every: int = 10,
        random_state: Seed = None,
        device: Device = None,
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
    def fit(self, x: Data, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the mixture to the rows of ``x``.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
            y: ignored.
            sample_weight: [N]; a row of weight w counts as w copies.

        Returns:
            The estimator.
        """
        with self._team().together():
            for name in ("n_clusters", "n_init", "max_iter"):
                check_integer(name, getattr(self, name))
            check_choice("method", self.method, ("em", "hard", "gibbs"))
            check_number("tol", self.tol, zero=True)
            check_number("alpha", self.alpha)
            family = as_family(self.family)
            space = family.space()
        table, context, _ = self._read_fit(x, space, sample_weight)
        check_enough_rows("n_clusters", self.n_clusters, context.rows)
        check_centres(self.n_clusters, context.rows.shape.numel(), context.rows.device)
        model, checkpoint = self._bind(family, table, context)
        context = replace(context, rows=model.encode(context.rows))
        finite = Finite(context, model, int(self.n_clusters), self.tol, self.alpha, self.max_iter)
        restarts = Restarts(finite.begin, getattr(finite, self.method), self.n_init, self.max_iter)
        best = run(context, restarts, restarts.start, self.progress, checkpoint).best
        # One draw is a noisy summary, so Gibbs reports the mode next to its last.
        state = finite.em(best).state if self.method == "gibbs" else best.state
        self._keep(table, context, state.model, state.params, state.log_weights, state.draws)
        self.trace_ = {"log_likelihood": np.array(best.trace) * context.rows.total}
        self.n_iter_ = len(best.trace)
        self.converged_ = best.converged
        self._remember(table)
        return self

    @numerical
    def bic(self, x: Data, sample_weight: ArrayLike | None = None) -> float:
        """Return the Bayesian information criterion on ``x``; lower is better.

        Under Gaussian clusters, a value in a rounded column counts as its whole cell.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
            sample_weight: [N]; a row of weight w counts as w copies.
        """
        rows = self._encode(x, sample_weight)[1]
        params: Any = self._params
        log_weights = self._log_weights
        if isinstance(self._model, GaussianModel):
            params, log_weights = over_cells(self._model, params, log_weights, rows)
        log_likelihood = rows.weights() @ log_density(rows, self._model, params, log_weights)
        each = self._model.n_parameters
        if each is None:
            each = sum(field[0].numel() for field in vars(self._params).values())
        free = self.n_clusters_ * (each + 1) - 1
        return free * math.log(rows.total) - 2 * float(log_likelihood)
