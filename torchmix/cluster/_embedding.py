"""Clustering of real embeddings, with no setting that a user must choose."""

from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .._core.advice import OverruledLabelsWarning, warn
from .._core.aliases import Array, ArrayLike, Data, Device, Seed
from .._core.arguments import check_choice
from .._core.draws import Streams, draw_seed
from .._core.indices import flatnonzero
from .._core.precision import numerical
from .._estimator.base import check_enough_rows
from .._inference.embeddings.fitting import Request, cluster_rows
from .._inference.embeddings.sources import find_sources
from .._inference.embeddings.state import Clustering
from .._inference.embeddings.stream import Arrivals, add_batch, in_the_frame_of
from .._inference.graph.flat import FlatModel
from .._inference.run import stages
from .._storage.registry import storable
from ..data import Directions, Table, Vectors, first_few, on_all_ranks, read_classes, read_groups
from ._embedding_fitted import without_sources
from ._embedding_settings import LEVEL_SETTINGS, read_bounds
from ._embedding_steering import SteeredClusters

_SPACES = {"cosine": Directions(), "euclidean": Vectors()}


@storable("EmbeddingClustering")
class EmbeddingClustering(SteeredClusters):
    """Finds the clusters in embeddings, of any shape and number, and gives every row one.

    The rows are joined into one tree, and a small network gives each join the probability that its
    two sides belong together. The clusters are the best cut. A fine mixture then describes them.

    Args:
        n_clusters: the level to cut at, or None to choose it from the data.
        metric: "cosine" to use only the rows' directions, or "euclidean" where length matters, as
            it does in the output of UMAP or PCA.
        min_clusters, max_clusters: bounds on the number of clusters. If the chosen level breaks
            them, the nearest level within them is taken.
        min_cluster_size: a cluster with fewer rows joins the nearest, or is noise.
        distance_threshold: if given, clusters are what average linkage joins under this distance.
        noise: whether to label background rows −1, in ``labels_`` and in :meth:`predict`.
        n_runs: above 1, the clusters are the consensus of so many runs, with their stability.
        max_rows: a cap on the rows that are clustered, and kept in the estimator. By default it
            takes all of 65,536, and of a larger table as many as its small clusters seem to need.
        distributed: fit one model to the shards of all ranks of torch.distributed. Results for
            each row are of this rank's, and positions count through the ranks in order.
        random_state: a seed or a generator, or None for a fresh seed.
        device: where to compute; by default, where the data is.
        progress: whether to show a bar; by default, on a terminal.

    Attributes:
        labels_: [N], counted from the largest cluster; −1 for noise, and for an all-zero row
            under "cosine".
        probabilities_: [N], how firmly each row belongs: 1 in a cluster's core, 0 for an outlier.
        n_clusters_: K. It counts ids, those of clusters that have since merged included.
        levels_: ``{number of clusters: score}`` for a few good levels; see :meth:`cut`.
        cluster_sizes_, cluster_centers_: each cluster's weight [K] and mean [K, D], which is
            of unit length under "cosine".
        cluster_names_: ``{id: name}``, from :meth:`name_clusters` and :meth:`rename`.
        cluster_classes_: [K], each cluster's known class; −1 for a discovered one, or None among
            strings.
        overruled_: the positions in ``labels_`` of known rows that their copies outvoted.
        cluster_parents_: [K], the id that each cluster split from, or −1.
        cluster_successors_: [K], the id that each has merged into, or its own.
        exemplars_: K arrays, of the positions of a cluster's most typical rows, best first.
        stability_, row_stability_: with ``n_runs``, how far the runs agree on each cluster [K] and
            on each row's companions [N], from 0 to 1.
        n_clusters_range_: with ``n_runs``, the fewest and the most clusters of any run.
        linkage_: [K − 1, 4], the tree in SciPy's format, with the clusters as its leaves.
        model_: an :class:`~torchmix.nn.Mixture` of M components: vMFs, or round Gaussians.
        component_labels_: [M], each component's cluster.
        n_features_in_: D.
        feature_names_in_: [D], if the rows came with column names.

    >>> x = torch.eye(16)[:3].repeat(50, 1) + 0.05 * torch.randn(150, 16)
    >>> EmbeddingClustering(random_state=0).fit(x).cluster_sizes_
    tensor([50., 50., 50.])
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        metric: str = "cosine",
        min_clusters: int | None = None,
        max_clusters: int | None = None,
        min_cluster_size: int = 1,
        distance_threshold: float | None = None,
        noise: bool = False,
        n_runs: int = 1,
        max_rows: int | None = None,
        distributed: bool = False,
        random_state: Seed = None,
        device: Device = None,
        progress: bool | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.metric = metric
        self.min_clusters = min_clusters
        self.max_clusters = max_clusters
        self.min_cluster_size = min_cluster_size
        self.distance_threshold = distance_threshold
        self.noise = noise
        self.n_runs = n_runs
        self.max_rows = max_rows
        self.distributed = distributed
        self.random_state = random_state
        self.device = device
        self.progress = progress

    @numerical
    def fit(
        self,
        x: Data,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        known: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Find the clusters among the rows of ``x``.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
            y: ignored.
            sample_weight: [N]; a row of weight w counts as w copies.
            known: [N], the classes of some rows as integers or strings, and −1 or None for the
                others. Each class becomes one cluster, and classes with no example are still
                discovered.
            groups: [N], each row's source, whose offset is then removed.

        Returns:
            The estimator.
        """
        with (team := self._team()).together():
            check_choice("metric", self.metric, tuple(_SPACES))
        table, context, _ = self._read_fit(x, _SPACES[self.metric], sample_weight)
        classes, names = on_all_ranks(partial(read_classes, known, table), team)
        present = team.cat(classes[classes >= 0].unique()).unique()
        with team.together():
            bounds = read_bounds(self.get_params(), len(present), context.rows.total)
        lower_bound = "n_clusters" if self.n_clusters else "min_clusters"
        check_enough_rows(lower_bound, bounds.fewest, context.rows)
        flat = FlatModel.of(table.rows) if self.metric == "euclidean" else None
        rows = flat.encode(table.rows) if flat else table.rows
        streams = context.streams
        sources = None
        if any(team.gather(groups is not None)):
            given = () if groups is None else groups
            source, source_names = on_all_ranks(partial(read_groups, given, table), team)
            own = streams.local if team.size > 1 else streams.shared
            sources = find_sources(rows, source, source_names, own)
            rows = sources.removed(rows, source, flat is None)
        # Positions count all of the user's rows, on all ranks, and not only the usable ones.
        sizes = team.gather(table.size)
        start = sum(sizes[: team.rank])
        with stages(team, self.progress) as advance:
            settings = bool(self.noise), self.n_runs, self.max_rows
            request = Request(bounds, *settings, streams.shared, advance, flat, team, streams.local)
            state = cluster_rows(rows, classes, request, start + _usable_positions(table))
        state = replace(
            state, latest=(start, start + table.size), seen=sum(sizes), clustered=sum(sizes)
        )
        self._sources = sources
        self._class_names = names
        self._origin = float(state.tracked.sketch[state.kept_at()].sum())
        self._keep_batch(state, table, classes)
        return self

    def fit_predict(
        self,
        x: Data,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        known: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Array:
        """Fit, and return ``labels_``.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
            y: ignored.
            sample_weight: [N]; a row of weight w counts as w copies.
            known: [N], as in :meth:`fit`.
            groups: [N], each row's source, if the fit was given sources.

        Returns:
            Labels [N].
        """
        return self.fit(x, y, sample_weight, known=known, groups=groups).labels_

    @numerical
    def partial_fit(
        self,
        x: Data,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        known: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        recluster: bool | None = None,
    ) -> Self:
        """Add a batch. Its rows join the clusters, and new topics among them get new ids.

        ``labels_``, ``probabilities_`` and :meth:`cut` then describe this batch; sizes and
        exemplars count all rows so far, in the order given.

        Args:
            x, y, sample_weight, known, groups: as in :meth:`fit`.
            recluster: True clusters all rows again, so that clusters may split and merge; an id
                then stays with most of its rows. With False, earlier rows keep their ids. None
                does as True once the rows have doubled since they were last clustered, or if a
                bound or ``noise`` has been changed.
        """
        if self.distributed:
            raise ValueError(
                "partial_fit runs in one process; set distributed=False to go on with it"
            )
        if not isinstance(recluster, bool | np.bool_ | None):
            raise ValueError(f"recluster must be None, True or False, got {recluster!r}")
        if not hasattr(self, "_state"):
            return self.fit(x, y, sample_weight, known=known, groups=groups)
        state = self._revised()
        recluster = self._must_recluster(None if recluster is None else bool(recluster))
        table = self._read_new(x, sample_weight)
        generator = Streams(draw_seed(self.random_state) + state.seen, table.rows.device).shared
        classes, names = read_classes(known, table, self._class_names)
        earlier = state.classes()
        if names and not self._class_names and (earlier >= 0).any():
            got = "strings" if isinstance(names[0], str) else "larger ones than int64 holds"
            raise ValueError(f"expected known to hold integers, as it did before, got {got}")
        every = torch.cat([earlier, classes])
        total = float(state.tracked.weight.sum()) + table.rows.total
        bounds = read_bounds(self.get_params(), len(every[every >= 0].unique()), total)

        state = in_the_frame_of(state, table.rows)
        flat = state.components.flat
        rows = flat.encode(table.rows) if flat else table.rows
        sources = self._sources
        if groups is not None and sources is not None:
            source, source_names = read_groups(groups, table, sources.names)
            sources = find_sources(rows, source, source_names, generator, sources, state.sample.x)
        rows = without_sources(rows, table, groups, sources, flat is None)
        with stages(table.rows.team, self.progress) as advance:
            settings = bool(self.noise), self.n_runs, self.max_rows
            request = Request(bounds, *settings, generator, advance, flat)
            batch = Arrivals(rows, _usable_positions(table) + state.seen, classes, table.size)
            state = add_batch(state, self._labeller, batch, recluster, request)
        self._sources = sources
        self._class_names = names
        self._keep_batch(state, table, classes)
        return self

    def _must_recluster(self, recluster: bool | None) -> bool | None:
        """Return ``recluster`` as settings that have been changed since the last batch need it."""
        fitted = "euclidean" if self._labeller.atlas.flat else "cosine"
        if self.metric != fitted:
            raise ValueError(
                f"expected metric={fitted!r}, as in the fit, got {self.metric!r}; fit again to "
                "change it"
            )
        changed = [name for name, value in self._settings.items() if getattr(self, name) != value]
        if changed and recluster is False:
            raise ValueError(
                f"{' and '.join(changed)} changed since the last batch, which takes recluster=True"
            )
        return True if changed else recluster

    def _keep_batch(self, state: Clustering, table: Table, known: Tensor) -> None:
        self._dtype = table.dtype
        self._keep(state, table.home)
        self._settings = {name: getattr(self, name) for name in LEVEL_SETTINGS}
        self._remember(table)
        told = flatnonzero((known >= 0) & (table.rows.weights() > 0))
        overruled = _usable_positions(table)[told]
        if len(told):
            labels = state.labels()[state.at(overruled + state.latest[0])]
            overruled = overruled[(labels < 0) | (state.classes()[labels] != known[told])]
        self.overruled_ = table.export(overruled)
        if len(overruled):
            warn(
                OverruledLabelsWarning,
                f"the known rows {first_few(overruled)} were overruled: they can't be told apart "
                "from rows of another class",
            )


def _usable_positions(table: Table) -> Tensor:
    return table.rows.arange(len(table.rows)) if table.kept is None else table.kept
