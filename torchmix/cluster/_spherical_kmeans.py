"""Spherical k-means."""

from typing import Self

import numpy as np
import torch

from .._core.aliases import ArrayLike, Data, Device, FilePath, Seed
from .._core.arguments import check_integer, check_number
from .._core.indices import largest_first
from .._core.limits import check_centres
from .._core.precision import numerical
from .._core.vectors import direction
from .._estimator.base import check_enough_rows
from .._estimator.centres import SPACE, CentreEstimator
from .._inference.centres.kmeans import KMeans
from .._inference.centres.nearest import nearest
from .._inference.centres.sums import sums
from .._inference.restarts import Restarts
from .._inference.run import run
from .._storage.registry import storable

# The costlier a step, the more it must gain.
_TOL_A_PAIR = 1e-10


@storable("SphericalKMeans")
class SphericalKMeans(CentreEstimator):
    """K-means under the cosine, on dense or sparse rows.

    Args:
        n_clusters: K.
        n_init: starts, of which the best is kept.
        max_iter: the most steps from one start.
        tol: stop when a step raises the mean cosine by less than this times its distance from 1.
            By default 1e-4, rising to 3e-3 where rows times clusters run to tens of millions.
        distributed: fit one model to the shards of all ranks of torch.distributed.
        checkpoint: a file to write the run to, from which it resumes if that exists.
        checkpoint_every: the steps between two writes.
        random_state: a seed or a generator, or None for a fresh seed.
        device: where to compute; by default, where the data is.
        progress: whether to show a bar; by default, on a terminal.

    Attributes:
        labels_: [N], counted from the largest cluster; −1 for an all-zero row.
        n_clusters_: K.
        cluster_centers_: [K, D], of unit length.
        objective_: the mean cosine of the rows to their centres.
        trace_, n_iter_: ``objective`` [n_iter_], over the steps of the best start.
        n_features_in_: D.
        feature_names_in_: [D], if the rows came with column names.

    >>> SphericalKMeans(2, random_state=0).fit_predict([[1, 0], [9, 1], [0, 3]])
    array([0, 0, 1])
    """

    def __init__(
        self,
        n_clusters: int,
        *,
        n_init: int = 1,
        max_iter: int = 100,
        tol: float | None = None,
        distributed: bool = False,
        checkpoint: FilePath | None = None,
        checkpoint_every: int = 10,
        random_state: Seed = None,
        device: Device = None,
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
    def fit(self, x: Data, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Find the centres.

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
            check_number("tol", self.tol, zero=True, optional=True)
        table, context, index = self._read_fit(x, SPACE, sample_weight)
        check_enough_rows("n_clusters", self.n_clusters, context.rows)
        check_centres(self.n_clusters, context.rows.shape.numel(), context.rows.device)
        usual = min(max(_TOL_A_PAIR * context.rows.count * self.n_clusters, 1e-4), 3e-3)
        kmeans = KMeans(context, int(self.n_clusters), usual if self.tol is None else self.tol)
        restarts = Restarts(kmeans.begin, kmeans.advance, self.n_init, self.max_iter)
        checkpoint = self._checkpoint(table, context)
        best = run(context, restarts, restarts.start, self.progress, checkpoint).best
        state = best.state
        order = largest_first(state.stats.weight)
        labels = state.labels if index is None else nearest(table.rows, state.centres)[0]
        self.labels_ = table.report(order.argsort()[labels], -1)
        self._stats = state.stats[order]
        self.objective_ = best.objective
        self.trace_ = {"objective": np.array(best.trace)}
        self.n_iter_ = len(best.trace)
        self._keep(table, state.centres[order])
        return self

    @numerical
    def partial_fit(
        self, x: Data, y: object = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Move each centre to the mean of all rows that it has been given so far.

        Clusters keep their numbers, and ``labels_`` describes this batch. The first batch is
        fitted in full, so it needs at least ``n_clusters`` rows.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
            y: ignored.
            sample_weight: [N]; a row of weight w counts as w copies.

        Returns:
            The estimator.
        """
        if not hasattr(self, "_stats"):
            return self.fit(x, y, sample_weight)
        table = self._read_new(x, sample_weight, team=self._team())
        labels = nearest(table.rows, self._centres)[0]
        stats = self._stats + sums(table.rows, labels, self.n_clusters_)
        centres = torch.where(stats.weight[:, None] > 0, direction(stats.sum), self._centres)
        self.labels_ = table.report(nearest(table.rows, centres)[0], -1)
        self._stats = stats
        self._keep(table, centres)
        return self
