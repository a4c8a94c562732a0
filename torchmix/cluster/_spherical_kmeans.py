"""Spherical k-means."""

from typing import Any, Self

import numpy as np
import torch

from ..data import storable
from ..data._arguments import check_integer, check_number
from ..families._vmf import direction
from ..inference._nearest import nearest
from ..inference._restarts import Restarts
from ..inference._run import run
from ..inference._spherical_kmeans import KMeans, sums
from ._base import check_enough_rows, numerical
from ._centres import SPACE, CentreEstimator


@storable("SphericalKMeans")
class SphericalKMeans(CentreEstimator):
    """K-means under the cosine, on dense or sparse rows.

    It stops when a step raises the mean cosine by less than ``tol`` times its distance from 1.
    The other arguments are those of :class:`FiniteMixture`.

    >>> SphericalKMeans(2, random_state=0).fit_predict([[1, 0], [9, 1], [0, 3]])
    array([0, 0, 1])
    """

    def __init__(
        self,
        n_clusters: int,
        *,
        n_init: int = 1,
        max_iter: int = 100,
        tol: float = 1e-4,
        distributed: bool = False,
        checkpoint: Any = None,
        checkpoint_every: int = 10,
        random_state: Any = None,
        device: Any = None,
        progress: bool | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.distributed = distributed
        self.checkpoint = checkpoint
        self.checkpoint_every = checkpoint_every
        self.random_state = random_state
        self.device = device
        self.progress = progress

    @numerical
    def fit(self, x: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the centres; ``y`` is ignored."""
        with self._team().together():
            for name in ("n_clusters", "n_init", "max_iter"):
                check_integer(name, getattr(self, name))
            check_number("tol", self.tol, zero=True)
        table, task, index = self._read_fit(x, SPACE, sample_weight)
        check_enough_rows("n_clusters", self.n_clusters, task.rows)
        kmeans = KMeans(task, int(self.n_clusters), self.tol)
        restarts = Restarts(kmeans.begin, kmeans.advance, self.n_init, self.max_iter)
        best = run(
            task, restarts, restarts.start, self.progress, self._checkpoint(task, task.rows)
        ).best
        state = best.state
        order = state.stats.weight.argsort(descending=True, stable=True)
        labels = state.labels if index is None else nearest(table.rows, state.centres)[0]
        self.labels_, self._stats = table.report(order.argsort()[labels], -1), state.stats[order]
        self.objective_ = float((state.stats.sum * state.centres).sum()) / task.rows.total
        self.trace_, self.n_iter_ = {"objective": np.array(best.trace)}, len(best.trace)
        self._keep(table, state.centres[order])
        return self

    @numerical
    def partial_fit(self, x: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Move each centre to the mean of all rows that it has been given so far.

        Clusters keep their numbers, and ``labels_`` describes this batch. The first batch is
        fitted in full, so it needs at least ``n_clusters`` rows.
        """
        if not hasattr(self, "_stats"):
            return self.fit(x, y, sample_weight)
        table = self._read_new(x, sample_weight, team=self._team())
        labels = nearest(table.rows, self._centres)[0]
        stats = self._stats + sums(table.rows, labels, self.n_clusters_)
        centres = torch.where(stats.weight[:, None] > 0, direction(stats.sum), self._centres)
        self.labels_, self._stats = table.report(nearest(table.rows, centres)[0], -1), stats
        self._keep(table, centres)
        return self
