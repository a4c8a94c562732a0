"""Subspace clustering."""

from dataclasses import replace
from typing import Any, Self

from .. import nn
from ..data import storable
from ..data._arguments import check_choice, check_integer, check_number
from ..families import ClusterModel, WatsonFamily
from ..inference._passes import Task
from ..inference._run import progress_bar
from ..inference._seeding import kmeans_labels
from ..inference._subspaces import Subspaces, alternate, from_labels, merge_closest
from ._base import check_enough_rows, numerical
from ._mixture import MixtureEstimator


@storable("SubspaceClustering")
class SubspaceClustering(MixtureEstimator):
    """Clusters that each lie near a subspace of dimension ``rank`` (Maybank, Liu and Tao 2023).

    Args:
        method: ``"hs"`` alternates assigning and fitting. The others do so with ``n_start``
            clusters (twice ``n_clusters`` by default), then merge by KL divergence: ``"kl1"``
            any pair, ``"kl2"`` only pairs whose mean rows are within ``threshold``, and
            ``"kl3"`` likewise, alternating again after each merge.
        n_init: starts, of which the likeliest is kept. They alternate between k-means on the
            rows, as in the paper, and on features that are the same for x and −x.

    ``cluster_centers_`` holds the bases [K, D, rank]. A cluster that empties is deleted.

    >>> rows = [[1, 0, 0], [-1, 0.1, 0], [2, 0, 0.1], [0, 1, 0], [0.1, -1, 0]]
    >>> SubspaceClustering(2, rank=1, random_state=0).fit_predict(rows)
    array([0, 0, 0, 1, 1])
    """

    def __init__(
        self,
        n_clusters: int,
        rank: int,
        method: str = "hs",
        *,
        n_start: int | None = None,
        threshold: float = 0.3,
        n_init: int = 4,
        max_iter: int = 100,
        random_state: Any = None,
        device: Any = None,
        progress: bool | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.rank = rank
        self.method = method
        self.n_start = n_start
        self.threshold = threshold
        self.n_init = n_init
        self.max_iter = max_iter
        self.random_state = random_state
        self.device = device
        self.progress = progress

    def _as_mixture(self) -> tuple[Any, nn.Mixture]:
        return WatsonFamily(self.rank), self.model_

    def _attempt(self, task: Task, model: ClusterModel, axial: bool) -> Subspaces:
        count = (
            self.n_clusters
            if self.method == "hs"
            else min(self.n_start or 2 * self.n_clusters, task.rows.count)
        )
        labels = kmeans_labels(task, count, model.features if axial else lambda x: x)
        state = alternate(task, model, from_labels(task, model, labels, count), self.max_iter)
        while len(state.params) > self.n_clusters:
            state = merge_closest(
                task, model, state, None if self.method == "kl1" else self.threshold
            )
            if self.method == "kl3":
                state = alternate(task, model, state, self.max_iter)
        return replace(state, objective=alternate(task, model, state, 1).objective)

    @numerical
    def fit(self, x: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the subspaces; ``y`` is ignored."""
        for name in ("n_clusters", "n_init", "max_iter"):
            check_integer(name, getattr(self, name))
        check_integer("n_start", self.n_start, self.n_clusters, optional=True)
        check_choice("method", self.method, ("hs", "kl1", "kl2", "kl3"))
        check_number("threshold", self.threshold)
        family = WatsonFamily(self.rank)
        table, task, _ = self._read_fit(x, family.space(), sample_weight)
        check_enough_rows("n_clusters", self.n_clusters, task.rows)
        model = family.bind(task.rows)
        starts = progress_bar(self.progress, iterable=range(self.n_init), unit=" starts")
        best = max(
            (self._attempt(task, model, number % 2 == 1) for number in starts),
            key=lambda state: state.objective,
        )
        self._keep(
            table, task, model, best.params, task.rows.zeros(len(best.params)).log_softmax(0), []
        )
        self.objective_, self.n_iter_ = best.objective, max(best.steps, 1)
        self._remember(family.space(), table)
        return self
