"""Clustering of real embeddings, with no setting that a user must choose."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeGuard

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from .. import nn
from .._core.advice import OverruledLabelsWarning, warn
from .._core.aliases import Array, ArrayLike, Data, Device, Seed
from .._core.arguments import check_choice, check_integer
from .._core.draws import Streams, draw_seed
from .._core.precision import numerical
from .._core.vectors import direction
from .._estimator.base import Clusterer, check_enough_rows, check_probabilities
from .._estimator.centres import vmf_mixture
from .._inference.centres.sums import sums
from .._inference.embeddings import edits
from .._inference.embeddings.fitting import Request, by_size, cluster_rows
from .._inference.embeddings.labelling import labels_of, match, sketches
from .._inference.embeddings.levels import finer_labels, same_probability
from .._inference.embeddings.sources import Sources, find_sources
from .._inference.embeddings.state import Clustering
from .._inference.embeddings.stream import add_batch
from .._inference.embeddings.typicality import ordinary_remoteness, remoteness, typicality
from .._inference.embeddings.votes import Known
from .._inference.graph.atlas import Atlas
from .._inference.graph.flat import FlatModel
from .._inference.run import stages
from .._storage.registry import storable
from ..data import (
    Directions,
    Rows,
    Table,
    Vectors,
    export,
    first_few,
    on_all_ranks,
    read_classes,
    read_groups,
)
from ..families import Family
from ._embedding_results import STABILITY, results
from ._embedding_settings import check_ids, read_bounds, read_integers, read_pairs
from ._embedding_summary import linkage, summarise

_SPACES = {"cosine": Directions(), "euclidean": Vectors()}


@storable("EmbeddingClustering")
class EmbeddingClustering(Clusterer):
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

    _state: Clustering
    _sources: Sources | None
    _class_names: list[Hashable]
    _ordinary: Tensor | None
    _dtype: torch.dtype
    distributed = False  # For models that were stored without it.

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
        """Find the clusters among the rows of ``x``; ``y`` is ignored.

        ``known`` [N] gives the classes of some rows as integers or strings, and −1 or None for the
        others. Each class becomes one cluster, and classes with no example are still discovered.
        ``groups`` [N] names each row's source, whose offset is then removed.
        """
        with (team := self._team()).together():
            check_choice("metric", self.metric, tuple(_SPACES))
        table, context, _ = self._read_fit(x, _SPACES[self.metric], sample_weight)
        classes, names = on_all_ranks(partial(read_classes, known, table), team)
        present = team.cat(classes[classes >= 0].unique()).unique()
        with team.together():
            bounds = read_bounds(self.get_params(), len(present), context.rows.total)
        check_enough_rows(
            "n_clusters" if self.n_clusters else "min_clusters", bounds.fewest, context.rows
        )
        flat = FlatModel.of(table.rows) if self.metric == "euclidean" else None
        rows, streams = flat.encode(table.rows) if flat else table.rows, context.streams
        sources = None
        if any(team.gather(groups is not None)):
            given = () if groups is None else groups
            source, source_names = on_all_ranks(partial(read_groups, given, table), team)
            own = streams.local if team.size > 1 else streams.shared
            sources = find_sources(rows, source, source_names, own)
            rows = sources.removed(rows, source, flat is None)
        with stages(team, self.progress) as advance:
            settings = bool(self.noise), self.n_runs, self.max_rows
            request = Request(bounds, *settings, streams.shared, advance, flat, team, streams.local)
            state = cluster_rows(rows, Known.of(classes, rows.weights()), request)
        state = _with_unusable_rows(state, table)
        self._sources, self._class_names = sources, names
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
        """Fit, and return ``labels_``."""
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
    ) -> Self:
        """Add a batch. Clusters split, merge and appear; an id stays with most of its rows.

        ``labels_``, ``probabilities_`` and :meth:`cut` then describe this batch; sizes and
        exemplars count all rows so far, in the order given.
        """
        if self.distributed:
            raise ValueError(
                "partial_fit runs in one process; set distributed=False to go on with it"
            )
        if not hasattr(self, "_state"):
            return self.fit(x, y, sample_weight, known=known, groups=groups)
        state, table, sources = self._state, self._read_new(x, sample_weight), self._sources
        generator = Streams(draw_seed(self.random_state) + state.seen, table.rows.device).shared
        classes, names = read_classes(known, table, self._class_names)
        if names and not self._class_names and (state.sample.known >= 0).any():
            got = "strings" if isinstance(names[0], str) else "larger ones than int64 holds"
            raise ValueError(f"expected known to hold integers, as it did before, got {got}")
        every = torch.cat([state.sample.known, classes])
        total = float(state.sizes().sum()) + table.rows.total
        bounds = read_bounds(self.get_params(), len(every[every >= 0].unique()), total)
        if groups is not None:
            source, source_names = read_groups(groups, table, sources.names if sources else [])
            earlier, kept = sources, state.sample.x
            sources = find_sources(
                self._encoded(table), source, source_names, generator, earlier, kept
            )
        rows = self._rows(table, groups, sources)
        position = rows.arange(len(rows)) if table.kept is None else table.kept
        with stages(table.rows.team, self.progress) as advance:
            settings = state.noise, self.n_runs, self.max_rows
            request = Request(bounds, *settings, generator, advance, state.atlas.flat)
            state = add_batch(state, rows, position, Known.of(classes, rows.weights()), request)
        self._sources, self._class_names = sources, names
        self._keep_batch(replace(state, after=0), table, classes)
        return self

    def _encoded(self, table: Table) -> Rows:
        flat = self._state.atlas.flat
        return flat.encode(table.rows) if flat else table.rows

    def _rows(self, table: Table, groups: ArrayLike | None, sources: Sources | None = None) -> Rows:
        """Return new rows in the frame of the fitted ones."""
        rows, sources = self._encoded(table), sources or self._sources
        if sources is None and groups is None:
            return rows
        if sources is None or groups is None:
            fitted = "without" if sources is None else "with"
            raise ValueError(f"the model was fitted {fitted} groups, so call it {fitted} them too")
        source, names = read_groups(groups, table, sources.names)
        if unseen := names[len(sources.names) :]:
            raise ValueError(
                f"the model has no offset for the groups {unseen[:5]}; partial_fit learns one from "
                "a batch of their rows"
            )
        return sources.removed(rows, source, self._state.atlas.flat is None)

    def _keep(self, state: Clustering, home: torch.device | None, dtype: torch.dtype) -> None:
        found = results(state, self._class_names, home, dtype)
        for name in STABILITY:
            self.__dict__.pop(name, None)
        self.__dict__.update(found, _state=state, _ordinary=None, _dtype=dtype)

    def _keep_batch(self, state: Clustering, table: Table, known: Tensor) -> None:
        labels, latest = state.labels(state.latest), state.latest
        overruled = (known >= 0) & (state.weight > 0)
        overruled &= (labels < 0) | (state.classes()[labels] != known)
        missing = {"component": -1, "sketch": torch.nan}
        latest = latest.replace(
            **{name: table.spread(v, missing.get(name, 0)) for name, v in vars(latest).items()}
        )
        state = replace(state, latest=latest, weight=table.spread(state.weight, 0))
        self._keep(state, table.home, table.dtype)
        self._remember(table)
        overruled = table.spread(overruled, 0).nonzero()[:, 0]
        self.overruled_ = table.export(overruled)
        if len(overruled):
            warn(
                OverruledLabelsWarning,
                f"the known rows {first_few(overruled)} were overruled: they can't be told apart "
                "from rows of another class",
            )

    @property
    def _home(self) -> torch.device | None:
        return self.labels_.device if isinstance(self.labels_, Tensor) else None

    def _ids(self, name: str, clusters: ArrayLike | int) -> Tensor:
        check_is_fitted(self, "n_features_in_")
        ids = read_integers(name, clusters, self._like.device)
        check_ids(ids, self._state.lineage)
        return ids

    @numerical
    def merge(self, clusters: ArrayLike) -> Self:
        """Join clusters under the first one's id. The others go out of use."""
        ids = self._ids("clusters", clusters)
        if len(ids) < 2:
            raise ValueError(f"expected at least two clusters to merge, got {ids.tolist()}")
        self._keep(edits.merge(self._state, ids), self._home, self._dtype)
        return self

    @numerical
    def split(self, cluster: int, n_clusters: int = 2) -> Self:
        """Cut a cluster into so many. The largest part keeps the id, and the rest get new ones."""
        check_integer("n_clusters", n_clusters, 2)
        cluster = _only(self._ids("cluster", cluster))
        self._keep(edits.split(self._state, cluster, int(n_clusters)), self._home, self._dtype)
        return self

    @numerical
    def move(self, rows: ArrayLike, cluster: int) -> Self:
        """Put rows, and any copies of them, into a cluster. With ``noise``, −1 makes them noise.

        ``rows`` are positions among all the rows so far, as ``exemplars_`` are.
        """
        check_is_fitted(self, "n_features_in_")
        state, positions = self._state, read_integers("rows", rows, self._like.device)
        cluster = _only(read_integers("cluster", cluster, self._like.device))
        if cluster != -1 or not state.noise:
            self._ids("cluster", cluster)
        if len(bad := positions[(positions < 0) | (positions >= state.seen)]):
            raise ValueError(f"expected rows from 0 to {state.seen - 1}, got {first_few(bad)}")
        if len(positions):
            self._keep(edits.move(state, positions, cluster), self._home, self._dtype)
        return self

    @property
    def linkage_(self) -> np.ndarray:
        check_is_fitted(self, "n_features_in_")
        return linkage(self._state)

    @numerical
    def summary(
        self,
        texts: Iterable[str | None] | None = None,
        *,
        since: "EmbeddingClustering | None" = None,
    ) -> dict[str, Any]:
        """Return a dict of columns with one row for each cluster in use, for pandas or Polars.

        They are "cluster", "size", "coherence" (the mean cosine of its rows to its centre; under
        "euclidean", the share of the table's variance that it lacks), the "nearest" cluster, and
        the positions of typical but varied "exemplars". "stability" and "class" come if known.

        Args:
            texts: one for each row of ``labels_``, or of all batches so far. They add "keywords",
                by class-based TF-IDF, and the exemplars' texts as "examples".
            since: a copy of this model from before some batches or edits. It adds "change" ("new",
                "split", "merged", "grew" or "same"), the earlier ids that a cluster comes "from",
                and its "earlier_size".
        """
        check_is_fitted(self, "n_features_in_")
        if since is not None:
            check_is_fitted(since, "n_features_in_")
        given = {"stability": getattr(self, "stability_", None)}
        given["class"] = self.cluster_classes_ if (self._state.sample.known >= 0).any() else None
        return summarise(self._state, given, texts, since._state if since else None)

    def _as_mixture(self) -> tuple[str | Family, nn.Mixture]:
        if self._state.atlas.flat:
            raise ValueError('a head can only start from an estimator with metric="cosine"')
        sample = self._state.sample[self._state.sample.label >= 0]
        stats = sums(Rows.of(sample.x, sample.weight), sample.label, len(self._state))
        mixture = vmf_mixture(direction(stats.sum), stats)
        mixture.logits.data.masked_fill_(stats.weight == 0, -1e9)
        return "vmf", mixture

    def _at_level(self, n_clusters: int | None) -> tuple[Atlas, int]:
        """Return the atlas with its components grouped in so many clusters, and the ids' number."""
        check_is_fitted(self, "n_features_in_")
        check_integer("n_clusters", n_clusters, optional=True)
        atlas = self._state.atlas
        if n_clusters is None or n_clusters == len(atlas.owner.unique()):
            return atlas, len(self._state)
        if n_clusters > len(atlas):
            raise ValueError(
                f"expected at most {len(atlas)} clusters, the components of this model, got "
                f"{n_clusters}; fit with n_clusters={n_clusters} for the probabilities of more"
            )
        owner = by_size(atlas.tree.cut(int(n_clusters)), self._state.mass)
        return replace(atlas, owner=owner), n_clusters

    def _cuts_components(self, n_clusters: int | None) -> TypeGuard[int]:
        """Tell whether a level is finer than the components."""
        check_is_fitted(self, "n_features_in_")
        check_integer("n_clusters", n_clusters, optional=True)
        if n_clusters is None or n_clusters <= len(self._state.atlas):
            return False
        if n_clusters > (rows := len(self._state.sample)):
            raise ValueError(
                f"expected at most {rows} clusters, the distinct rows that this model keeps, got "
                f"{n_clusters}"
            )
        return True

    @numerical
    def cut(self, n_clusters: int) -> Array:
        """Return the training rows' labels at another level of the tree. Levels nest.

        ``n_clusters`` may be any number up to that of the distinct rows that the model keeps.
        """
        check_integer("n_clusters", n_clusters)
        if self._cuts_components(n_clusters):
            return export(finer_labels(self._state, self._state.latest, n_clusters), self._home)
        owner = self._at_level(n_clusters)[0].owner
        return export(labels_of(owner, self._state.latest, self._state.noise), self._home)

    @numerical
    def same_probability(self, pairs: ArrayLike) -> Array:
        """Return the probability [P] that the two rows of each pair belong together.

        ``pairs`` [P, 2] are positions among all the rows so far, as ``exemplars_`` are.
        """
        check_is_fitted(self, "n_features_in_")
        positions = read_pairs(pairs, self._state.seen, self._like.device)
        return export(same_probability(self._state, positions).to(self._dtype), self._home)

    @numerical
    def predict(
        self, x: Data, n_clusters: int | None = None, *, groups: ArrayLike | None = None
    ) -> Array:
        """Return each row's cluster, or −1 as in ``labels_``; ``n_clusters`` as in :meth:`cut`."""
        table = self._read_new(x)
        state = self._state
        rows = self._rows(table, groups)
        if self._cuts_components(n_clusters):
            return table.report(finer_labels(state, state.place(rows), n_clusters, rows), -1)
        atlas = self._at_level(n_clusters)[0]
        if state.noise or len(state.exceptions):
            return table.report(labels_of(atlas.owner, state.place(rows), state.noise), -1)
        return table.report(atlas.owner[atlas.nearest(rows)[0]], -1)

    @numerical
    def predict_proba(
        self, x: Data, n_clusters: int | None = None, *, groups: ArrayLike | None = None
    ) -> Array:
        """Return each row's probability of each cluster, [N, K]; equal ones far from them all."""
        (atlas, count), table = self._at_level(n_clusters), self._read_new(x)
        check_probabilities(table, count)
        rows, exceptions = self._rows(table, groups), self._state.exceptions
        shares = atlas.probabilities(rows, count)
        if len(exceptions):
            entry = match(atlas, exceptions, sketches(rows))
            listed = (entry >= 0).nonzero()[:, 0]
            shares[listed] = 0
            shares[listed, atlas.owner[exceptions.component[entry[listed]]]] = 1
        return table.report(shares, 0)

    @numerical
    def typicality(self, x: Data, *, groups: ArrayLike | None = None) -> Array:
        """Return, for each new row, the share of ordinary new rows that would score lower.

        So ``typicality(x) < 0.05`` flags one ordinary row in twenty, and strays far more often.
        """
        table, kept = self._read_new(x), self._state.sample
        if self._ordinary is None:  # It costs a part of a fit, so it is put off until it is needed.
            self._ordinary = ordinary_remoteness(kept.x, kept.weight, kept.copied)
        remote = remoteness(self._rows(table, groups), kept.x)
        return table.report(typicality(remote, self._ordinary).to(table.dtype), 0)

    @numerical
    def score_samples(self, x: Data, *, groups: ArrayLike | None = None) -> Array:
        """Return each row's log-density under ``model_``; see :meth:`typicality` for outliers."""
        table = self._read_new(x)
        density = self._state.atlas.log_density(self._rows(table, groups))
        return table.report(density.to(table.dtype), -torch.inf)

    @numerical
    def score(
        self,
        x: Data,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> float:
        """Return the mean of :meth:`score_samples` over the usable rows."""
        rows = self._rows(self._read_new(x, sample_weight), groups)
        return float(rows.weights() @ self._state.atlas.log_density(rows)) / rows.total


def _with_unusable_rows(state: Clustering, table: Table) -> Clustering:
    """Count positions among all of the user's rows, on all ranks, and not only the usable ones."""
    rows, sizes = table.rows, table.rows.team.gather(table.size)
    start, after = sum(sizes[: rows.team.rank]), sum(sizes[rows.team.rank + 1 :])
    kept = rows.arange(len(rows)) if table.kept is None else table.kept
    sample = state.sample.replace(position=rows.fetch(kept + start, state.sample.position))
    return replace(state, sample=sample, start=start, after=after)


def _only(ids: Tensor) -> int:
    if len(ids) != 1:
        raise ValueError(f"expected one cluster, got {first_few(ids)}")
    return int(ids)
