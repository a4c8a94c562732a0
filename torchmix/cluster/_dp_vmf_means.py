"""DP-vMF-means and its streaming form."""

import math
from dataclasses import replace
from typing import NoReturn, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator
from torch import Tensor

from .._core.aliases import Array, ArrayLike, Data, Device, Seed
from .._core.arguments import check_integer, check_number
from .._core.indices import flatnonzero, largest_first
from .._core.precision import numerical
from .._estimator.centres import SPACE, CentreEstimator
from .._inference.centres.dp_means import DPMeans, Memory
from .._inference.centres.nearest import nearest
from .._inference.run import progress_bar, run, run_quietly
from .._storage.registry import storable
from ..data import Batch, Rows, Table, read_table


class _Remembered(Batch):
    id: Tensor  # [K]
    mean: Tensor  # [K, D], where each cluster was last seen
    weight: Tensor  # [K], its certainty then
    unseen: Tensor  # [K], the frames since


def _threshold(estimator: BaseEstimator) -> float:
    """Check the settings that both estimators have, and return λ + 1."""
    check_number("radius_degrees", estimator.radius_degrees, most=180)
    check_integer("max_iter", estimator.max_iter)
    check_number("tol", estimator.tol, zero=True)
    # Even in float64, a row's cosine to its own copy can fall this short of 1.
    return min(math.cos(math.radians(estimator.radius_degrees)), 1 - 1e-13)


def _resolved(rows: Rows, threshold: float) -> Rows:
    """Return the rows, in float64 if the radius is too small for their own cosines to tell."""
    if 1 - threshold > 200 * torch.finfo(rows.like.dtype).eps:
        return rows
    return rows.map(lambda x: SPACE.prepare(x.double())[0] if len(x) else x.double())


def _no_memory(rows: Rows) -> Memory:
    return Memory(rows.zeros(0, *rows.shape), rows.zeros(0), rows.zeros(0))


@storable("DPVMFMeans")
class DPVMFMeans(CentreEstimator):
    """Spherical k-means that opens a cluster for any row beyond ``radius_degrees`` of all centres.

    Rows are visited in the order given, which affects the result: shuffle sorted data.

    Args:
        radius_degrees: the widest angle between a row and its centre.
        max_iter: the most passes over the rows.
        tol: stop when a pass raises the objective by no more than this for each row.
        random_state: unused, as nothing is random.
        device: where to compute; by default, where the data is.
        progress: whether to show a bar; by default, on a terminal.

    Attributes:
        labels_: [N], counted from the largest cluster; −1 for an all-zero row.
        n_clusters_: K.
        cluster_centers_: [K, D], of unit length.
        objective_: the sum of the rows' cosines to their centres, less 1 − cos(radius) a cluster.
        trace_, n_iter_: ``objective`` [n_iter_], over the passes.
        n_features_in_: D.
        feature_names_in_: [D], if the rows came with column names.

    >>> DPVMFMeans(30).fit_predict([[1, 0], [9, 1], [0, 3]])
    array([0, 0, 1])
    """

    def __init__(
        self,
        radius_degrees: float,
        *,
        max_iter: int = 100,
        tol: float = 0.0,
        random_state: Seed = None,
        device: Device = None,
        progress: bool | None = None,
    ) -> None:
        self.radius_degrees = radius_degrees
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.device = device
        self.progress = progress

    @numerical
    def fit(self, x: Data, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Find the clusters.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
            y: ignored.
            sample_weight: [N]; a row of weight w counts as w copies.

        Returns:
            The estimator.
        """
        threshold = _threshold(self)
        table, context, index = self._read_fit(x, SPACE, sample_weight)
        rows = _resolved(context.rows, threshold)
        means = DPMeans(rows, threshold, _no_memory(rows), self.max_iter, self.tol)
        state = run(context, means, means.start, self.progress)
        found = state.clustering
        labels = found.labels
        if index is not None:
            labels = nearest(table.rows, found.centres)[0].index_copy_(0, index, labels)
        order = largest_first(found.stats.weight)
        self.labels_ = table.report(order.argsort()[labels], -1)
        self.objective_ = found.objective
        self.n_iter_ = len(state.trace)
        self.trace_ = {"objective": np.array(state.trace)}
        self._stats = found.stats[order]
        self._keep(table, found.centres[order])
        return self


# With less, one row could drag a remembered centre from well beyond the radius.
_LEAST_STIFFNESS = 100


@storable("DDPVMFMeans")
class DDPVMFMeans(CentreEstimator):
    """DP-vMF-means for a stream of frames, whose clusters are born, drift, vanish and revive.

    Args:
        radius_degrees: the widest angle between a row and its centre.
        stiffness: β, how strongly a centre resists drifting from frame to frame. It counts as so
            many rows do; by default, as a third of each frame's, and at least 100.
        memory: the frames for which an unseen cluster can still revive.
        max_iter: the most passes over the rows.
        tol: stop when a pass raises the objective by no more than this for each row.
        random_state: unused, as nothing is random.
        device: where to compute; by default, where the data is.
        progress: whether to show a bar; by default, on a terminal.

    Attributes:
        labels_: [N], lasting ids for the latest frame; −1 for an all-zero row.
        n_clusters_: K, the number of clusters in that frame.
        cluster_ids_, cluster_centers_: their ids [K], and their centres [K, D].
        remembered_ids_: [K or more], with those that are out of sight but can revive.
        trace_, n_iter_: ``objective`` [n_iter_], over the passes on that frame.
        n_features_in_: D.
        feature_names_in_: [D], if the rows came with column names.

    >>> stream = DDPVMFMeans(30)
    >>> [stream.partial_fit(frame).labels_.tolist() for frame in ([[1, 0]], [[0, 1]], [[9, 1]])]
    [[0], [1], [0]]
    """

    _known: _Remembered
    _next_id: int

    def __init__(
        self,
        radius_degrees: float,
        stiffness: float | None = None,
        memory: float = 300,
        *,
        max_iter: int = 100,
        tol: float = 0.0,
        random_state: Seed = None,
        device: Device = None,
        progress: bool | None = None,
    ) -> None:
        self.radius_degrees = radius_degrees
        self.stiffness = stiffness
        self.memory = memory
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.device = device
        self.progress = progress

    @numerical
    def fit(self, x: Data, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Start a new stream with this frame.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
            y: ignored.
            sample_weight: [N]; a row of weight w counts as w copies.

        Returns:
            The estimator.
        """
        return self._advance(self._read_fit(x, SPACE, sample_weight)[0], fresh=True)

    @numerical
    def partial_fit(
        self, x: Data, y: object = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Cluster the next frame, which may be empty.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
            y: ignored.
            sample_weight: [N]; a row of weight w counts as w copies.

        Returns:
            The estimator.
        """
        if getattr(self, "_next_id", 0):
            return self._advance(self._read_new(x, sample_weight, allow_empty=True), fresh=False)
        table = read_table(x, SPACE, sample_weight, self.device, allow_empty=True, fitting=True)
        return self._advance(table, fresh=True)

    def _advance(self, table: Table, fresh: bool) -> Self:
        threshold = _threshold(self)
        check_number("stiffness", self.stiffness, optional=True)
        check_number("memory", self.memory)
        rows = table.rows
        index = None
        if not rows.shape:  # An empty list before any frame says nothing of the dimension.
            table = replace(table, rows=(rows := Rows.of(rows.zeros(0, 0))))
        if rows.weight is not None:
            index = flatnonzero(rows.weight > 0)
            rows = rows.subset(index)
        if fresh:
            empty = _no_memory(rows)
            known = _Remembered(
                id=empty.weight.long(), mean=empty.mean, weight=empty.weight, unseen=empty.unseen
            )
        else:
            known = self._known
        known = known.replace(unseen=known.unseen + 1)
        next_id = 0 if fresh else self._next_id
        labels = rows.arange(1).fill_(-1).expand(len(table.rows))
        trace = list[float]()

        if len(rows):
            memory = Memory(
                known.mean,
                known.weight,
                known.unseen,
                float(self.stiffness or max(rows.total / 3, _LEAST_STIFFNESS)),
                (threshold - 1) / self.memory,
            )
            means = DPMeans(_resolved(rows, threshold), threshold, memory, self.max_iter, self.tol)
            with progress_bar(self.progress, initial=1, unit=" passes") as bar:
                state = run_quietly(means, means.start(), bar.update)
            found = state.clustering
            trace = state.trace
            old = len(known)
            born = len(found.centres) - old
            weight = found.weights
            ids = torch.cat([known.id, next_id + rows.arange(born)])
            now = _Remembered(
                id=ids, mean=found.centres, weight=weight, unseen=torch.zeros_like(weight)
            )
            known = now.where(found.stats.weight > 0, known.cat(now[old:]))
            next_id = next_id + born
            labels = ids.index_select(0, found.labels)
            if index is not None:
                seen = known[known.unseen == 0]
                labels = seen.id[nearest(table.rows, seen.mean)[0]].index_copy_(0, index, labels)

        # The next frame would find Q·Δt < λ for a cluster that has been unseen for longer.
        self._known = known[known.unseen + 1 <= max(self.memory, 1)]
        self._next_id = next_id
        seen = known[known.unseen == 0]
        self.labels_ = table.report(labels.contiguous(), -1)
        self.trace_ = {"objective": np.array(trace)}
        self.cluster_ids_ = table.export(seen.id)
        self.remembered_ids_ = table.export(self._known.id)
        self.n_iter_ = len(trace)
        self._keep(table, seen.mean)
        return self

    def _as_mixture(self) -> NoReturn:
        raise TypeError("a head can't start from a stream, whose ids outgrow any fixed capacity")

    @numerical
    def predict(self, x: Data) -> Array:
        """Return the id of each row's nearest cluster, among those of the latest frame if it had
        any; the stream is left as it is.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.

        Returns:
            Labels [N].
        """
        table = self._read_new(x)
        known = self._known
        if len(known) == 0:
            raise ValueError("the stream holds no cluster to predict with; give it a frame first")
        known = known[known.unseen == 0] if self.n_clusters_ else known
        return table.report(known.id[nearest(table.rows, known.mean)[0]], -1)
