"""Subspace clustering."""

from dataclasses import replace
from typing import Self

from .. import nn
from .._core.aliases import ArrayLike, Data, Device, Seed
from .._core.arguments import check_choice, check_integer, check_number
from .._core.precision import numerical
from .._estimator.base import check_enough_rows
from .._estimator.mixture import MixtureEstimator
from .._inference.context import FitContext
from .._inference.run import progress_bar
from .._inference.seeding import even_kmeans_labels, kmeans_labels
from .._inference.subspaces import Subspaces, alternate, from_labels, merge_closest
from .._storage.registry import storable
from ..families import ClusterModel, Family, WatsonFamily


@storable("SubspaceClustering")
class SubspaceClustering(MixtureEstimator):
    """Clusters that each lie near a subspace of dimension ``rank`` (Maybank, Liu and Tao 2023).

    Args:
        n_clusters: K; a cluster that empties is deleted.
        rank: the dimension of each subspace.
        method: ``"hs"`` alternates assigning and fitting. The others do so with more clusters, then
            merge by KL divergence: ``"kl1"`` any pair, ``"kl2"`` only pairs whose mean directions
            are close, and ``"kl3"`` likewise, alternating again between merges; it also
            tries a fresh start before the last.
        n_start: the clusters to merge from; twice ``n_clusters`` by default.
        threshold: how close those directions must be, as a chord.
        n_init: starts, of which the likeliest is kept. They alternate between k-means on the
            rows, as in the paper, and on features that are the same for x and −x. Under
            "hs", every fourth has twice the clusters, which first merge as under "kl1".
        max_iter: the most alternations at a time.
        random_state: a seed or a generator, or None for a fresh seed.
        device: where to compute; by default, where the data is.
        progress: whether to show a bar; by default, on a terminal.

    Attributes:
        labels_: [N], counted from the largest cluster; −1 for an all-zero row.
        n_clusters_: K.
        weights_: [K], all equal.
        cluster_centers_: the bases [K, D, rank].
        model_: the clusters as an :class:`~torchmix.nn.Mixture` of Watson distributions.
        objective_, n_iter_: the best start's mean log-likelihood, and its last alternations.
        n_features_in_: D.
        feature_names_in_: [D], if the rows came with column names.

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
        random_state: Seed = None,
        device: Device = None,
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

    def _as_mixture(self) -> tuple[str | Family, nn.Mixture]:
        return WatsonFamily(self.rank), self.model_

    def _attempt(self, context: FitContext, model: ClusterModel, number: int) -> Subspaces:
        axial = number % 2 == 1

        def afresh(count: int) -> Subspaces:
            # Tight pieces are far apart in KL, and join rightly only if the rest is in pieces too.
            seed = even_kmeans_labels if self.method == "kl2" and not axial else kmeans_labels
            count = min(int(count), context.rows.count)
            labels = seed(context, count, model.features if axial else lambda x: x)
            start = from_labels(context, model, labels, count)
            return alternate(context, model, start, self.max_iter)

        def merged(state: Subspaces) -> Subspaces:
            reach = None if self.method == "kl1" else self.threshold
            while len(state.params) > self.n_clusters:
                state = merge_closest(context, model, state, reach)
                if self.method == "kl3" and len(state.params) > self.n_clusters:
                    state = alternate(context, model, state, self.max_iter)
            return replace(state, objective=alternate(context, model, state, 1).objective)

        if self.method == "hs" and number % 4 == 3:
            # Alternating never moves a subspace that has two clusters to one that has none.
            state = afresh(2 * self.n_clusters)
            while len(state.params) > self.n_clusters:
                state = merge_closest(context, model, state, None)
            return alternate(context, model, state, self.max_iter)
        counts = [self.n_clusters if self.method == "hs" else self.n_start or 2 * self.n_clusters]
        if self.method == "kl3" and counts[0] > self.n_clusters:
            # The paper starts every round afresh, so that only its last start counts.
            counts.append(self.n_clusters + 1)
        return max((merged(afresh(count)) for count in counts), key=lambda state: state.objective)

    @numerical
    def fit(self, x: Data, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Find the subspaces.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
            y: ignored.
            sample_weight: [N]; a row of weight w counts as w copies.

        Returns:
            The estimator.
        """
        for name in ("n_clusters", "n_init", "max_iter"):
            check_integer(name, getattr(self, name))
        check_integer("n_start", self.n_start, self.n_clusters, optional=True)
        check_choice("method", self.method, ("hs", "kl1", "kl2", "kl3"))
        check_number("threshold", self.threshold)
        family = WatsonFamily(self.rank)
        table, context, _ = self._read_fit(x, family.space(), sample_weight)
        check_enough_rows("n_clusters", self.n_clusters, context.rows)
        model = family.bind(context.rows)
        starts = progress_bar(self.progress, iterable=range(self.n_init), unit=" starts")
        best = max(
            (self._attempt(context, model, number) for number in starts),
            key=lambda state: state.objective,
        )
        log_weights = context.rows.zeros(len(best.params)).log_softmax(0)
        self._keep(table, context, model, best.params, log_weights, draws=[])
        self.objective_ = best.objective
        self.n_iter_ = max(best.steps, 1)
        self._remember(table)
        return self
