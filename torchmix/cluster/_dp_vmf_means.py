"""DP-vMF-means and its streaming form."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch

from ..data import Batch, Rows, storable
from ..data._arguments import check_integer, check_number
from ..data._table import Table, read_table
from ..inference._dp_means import DPMeans, Memory
from ..inference._nearest import nearest
from ..inference._run import run, run_quietly
from ._base import numerical
from ._centres import SPACE, CentreEstimator


def _threshold(estimator: Any) -> float:
    """Check the settings that both estimators have, and return λ + 1."""
    check_number("radius_degrees", estimator.radius_degrees, most=180)
    check_integer("max_iter", estimator.max_iter)
    check_number("tol", estimator.tol, zero=True)
    return math.cos(math.radians(estimator.radius_degrees))


def _no_memory(rows: Rows) -> Memory:
    return Memory(rows.zeros(0, *rows.shape), rows.zeros(0), rows.zeros(0))


@storable("DPVMFMeans")
class DPVMFMeans(CentreEstimator):
    """Spherical k-means that opens a cluster for any row beyond ``radius_degrees`` of all centres.

    Rows are visited in the order given, which affects the result: shuffle sorted data. It uses
    no randomness. It stops when a pass raises the objective by no more than ``tol`` a row.

    >>> DPVMFMeans(30).fit_predict([[1, 0], [9, 1], [0, 3]])
    array([0, 0, 1])
    """

    def __init__(
        self,
        radius_degrees: float,
        *,
        max_iter: int = 100,
        tol: float = 0.0,
        random_state: Any = None,
        device: Any = None,
        progress: bool | None = None,
    ) -> None:
        self.radius_degrees = radius_degrees
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.device = device
        self.progress = progress

    @numerical
    def fit(self, x: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the clusters; ``y`` is ignored."""
        threshold = _threshold(self)
        table, task, index = self._read_fit(x, SPACE, sample_weight)
        means = DPMeans(task.rows, threshold, _no_memory(task.rows), self.max_iter, self.tol)
        state = run(task, means, means.start, self.progress)
        found = state.clustering
        labels = found.labels
        if index is not None:
            labels = nearest(table.rows, found.centres)[0].index_copy_(0, index, labels)
        order = found.stats.weight.argsort(descending=True, stable=True)
        self.labels_ = table.report(order.argsort()[labels], -1)
        self.objective_, self.n_iter_ = found.objective, len(state.trace)
        self.trace_ = {"objective": np.array(state.trace)}
        self._stats = found.stats[order]
        self._keep(table, found.centres[order])
        return self


@storable("DDPVMFMeans")
class DDPVMFMeans(CentreEstimator):
    """DP-vMF-means for a stream of frames, whose clusters are born, drift, vanish and revive.

    ``labels_`` holds lasting ids for the latest frame. ``cluster_centers_`` has one row for
    each of ``cluster_ids_``, the clusters in that frame; ``remembered_ids_`` includes those
    that are out of sight.

    Args:
        stiffness: β, how strongly a centre resists drifting from frame to frame.
        memory: the frames for which an unseen cluster can still revive.

    >>> stream = DDPVMFMeans(30)
    >>> [stream.partial_fit(frame).labels_.tolist() for frame in ([[1, 0]], [[0, 1]], [[9, 1]])]
    [[0], [1], [0]]
    """

    _known: Batch
    _next_id: int

    def __init__(
        self,
        radius_degrees: float,
        stiffness: float = 1e5,
        memory: float = 300,
        *,
        max_iter: int = 100,
        tol: float = 0.0,
        random_state: Any = None,
        device: Any = None,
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
    def fit(self, x: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Start a new stream with this frame; ``y`` is ignored."""
        return self._advance(self._read_fit(x, SPACE, sample_weight)[0], fresh=True)

    @numerical
    def partial_fit(self, x: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Cluster the next frame, which may be empty."""
        if getattr(self, "_next_id", 0):
            return self._advance(self._read_new(x, sample_weight, allow_empty=True), fresh=False)
        return self._advance(
            read_table(x, SPACE, sample_weight, self.device, allow_empty=True), fresh=True
        )

    def _advance(self, table: Table, fresh: bool) -> Self:
        threshold = _threshold(self)
        check_number("stiffness", self.stiffness)
        check_number("memory", self.memory)
        rows, index = table.rows, None
        if not rows.shape:  # An empty list before any frame says nothing of the dimension.
            table = replace(table, rows=(rows := Rows.of(rows.zeros(0, 0))))
        if rows.weight is not None:
            index = (rows.weight > 0).nonzero()[:, 0]
            rows = rows.subset(index)
        if fresh:
            empty = _no_memory(rows)
            known = Batch(
                id=empty.weight.long(), mean=empty.mean, weight=empty.weight, unseen=empty.unseen
            )
        else:
            known = self._known
        known, next_id = known.replace(unseen=known.unseen + 1), 0 if fresh else self._next_id
        labels, trace = rows.arange(1).fill_(-1).expand(len(table.rows)), list[float]()

        if len(rows):
            memory = Memory(
                known.mean,
                known.weight,
                known.unseen,
                float(self.stiffness),
                (threshold - 1) / self.memory,
            )
            means = DPMeans(rows, threshold, memory, self.max_iter, self.tol)
            state = run_quietly(means, means.start())
            found, trace, old = state.clustering, state.trace, len(known)
            born = len(found.centres) - old
            weight = found.weights
            ids = torch.cat([known.id, next_id + rows.arange(born)])
            now = Batch(id=ids, mean=found.centres, weight=weight, unseen=torch.zeros_like(weight))
            known, next_id = now.where(found.stats.weight > 0, known.cat(now[old:])), next_id + born
            labels = ids.index_select(0, found.labels)
            if index is not None:
                seen = known[known.unseen == 0]
                labels = seen.id[nearest(table.rows, seen.mean)[0]].index_copy_(0, index, labels)

        # The next frame would find Q·Δt < λ for a cluster that has been unseen for longer.
        self._known, self._next_id = known[known.unseen + 1 <= max(self.memory, 1)], next_id
        seen = known[known.unseen == 0]
        self.labels_, self.trace_ = (
            table.report(labels.contiguous(), -1),
            {"objective": np.array(trace)},
        )
        self.cluster_ids_, self.remembered_ids_ = (
            table.export(seen.id),
            table.export(self._known.id),
        )
        self.n_iter_ = len(trace)
        self._keep(table, seen.mean)
        return self

    def _as_mixture(self) -> Any:
        raise TypeError("a head can't start from a stream, whose ids outgrow any fixed capacity")

    @numerical
    def predict(self, x: Any) -> Any:
        """Return the id of each row's nearest cluster, among those of the latest frame if it had
        any; the stream is left as it is."""
        table, known = self._read_new(x), self._known
        if len(known) == 0:
            raise ValueError("the stream holds no cluster to predict with; give it a frame first")
        known = known[known.unseen == 0] if self.n_clusters_ else known
        return table.report(known.id[nearest(table.rows, known.mean)[0]], -1)
