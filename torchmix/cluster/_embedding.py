"""Clustering of real embeddings, with no settings."""

from dataclasses import replace
from typing import Self

import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from .. import nn
from .._core.aliases import Array, ArrayLike, Data, Device, Seed
from .._core.arguments import check_choice, check_integer, warn
from .._core.groups import count_labels, tally
from .._core.precision import numerical
from .._core.vectors import direction
from .._estimator.base import Clusterer, check_enough_rows, check_probabilities
from .._estimator.centres import vmf_mixture
from .._estimator.mixture import mixture_module
from .._estimator.resolution import warn_if_unresolved
from .._inference.centres.sums import sums
from .._inference.embeddings import stream
from .._inference.embeddings.fitting import (
    Found,
    Request,
    cluster_again,
    cluster_classes,
    cluster_rows,
    level_of,
    take_sample,
)
from .._inference.embeddings.lineage import Lineage, carry_sizes, hand_down_ids
from .._inference.embeddings.novelty import add_topics, has_drifted, has_new_topic
from .._inference.embeddings.sample import ORDINARY_ROWS, Sample
from .._inference.embeddings.typicality import ordinary_remoteness, remoteness, typicality
from .._inference.graph.atlas import Atlas
from .._inference.graph.flat import FlatModel
from .._inference.run import progress_bar
from .._storage.migrations import migration
from .._storage.registry import storable
from ..data import Directions, Rows, Table, Vectors, export, first_few, read_classes
from ..families import Family
from ._embedding_upgrade import with_classes_and_lineage

_SPACES = {"cosine": Directions(), "euclidean": Vectors()}
migration("EmbeddingClustering", 1)(with_classes_and_lineage)


@storable("EmbeddingClustering")
class EmbeddingClustering(Clusterer):
    """Finds the clusters in embeddings, of any shape and number, and gives every row one.

    The rows are joined into one tree, and each branch takes the level at which a fitted score
    says that its clusters stand apart best. A fine mixture then describes the result.

    Args:
        n_clusters: the level to cut at, or None to choose it from the data.
        metric: "cosine" to use only the rows' directions, or "euclidean" where length matters, as
            it does in the output of UMAP or PCA.
        max_rows: a cap on the rows that are clustered, and kept in the estimator. By default it
            takes all of 65,536, and of more rows enough that no cluster is left out.
        random_state: a seed or a generator, or None for a fresh seed.
        device: where to compute; by default, where the data is.
        progress: whether to show a bar; by default, on a terminal.

    Attributes:
        labels_: [N], counted from the largest cluster; −1 for an all-zero row under "cosine".
        probabilities_: [N], how firmly each row belongs: 1 in a cluster's core, 0 for an outlier.
        n_clusters_: K. In a stream it counts ids, those of merged clusters included.
        levels_: ``{number of clusters: score}`` for a few good levels; see :meth:`cut`.
        cluster_sizes_, cluster_centers_: each cluster's weight [K] and mean [K, D], which is
            of unit length under "cosine".
        cluster_classes_: [K], each cluster's known class, or −1 for a discovered one.
        cluster_parents_: [K], the id that each cluster of a stream split from, or −1.
        cluster_successors_: [K], the id that each has merged into, or its own.
        exemplars_: K arrays, of the positions of a cluster's most typical rows, best first.
        model_: an :class:`~torchmix.nn.Mixture` of M components: vMFs, or round Gaussians.
        component_labels_: [M], each component's cluster.
        n_features_in_: D.
        feature_names_in_: [D], if the rows came with column names.

    >>> x = torch.eye(16)[:3].repeat(50, 1) + 0.05 * torch.randn(150, 16)
    >>> EmbeddingClustering(random_state=0).fit(x).cluster_sizes_
    tensor([50., 50., 50.])
    """

    metric = "cosine"  # For estimators that were stored before there was a choice.
    _atlas: Atlas
    _sample: Sample
    _mass: Tensor

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        metric: str = "cosine",
        max_rows: int | None = None,
        random_state: Seed = None,
        device: Device = None,
        progress: bool | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.metric = metric
        self.max_rows = max_rows
        self.random_state = random_state
        self.device = device
        self.progress = progress

    def _check_settings(self, known: Tensor) -> None:
        check_integer("n_clusters", self.n_clusters, optional=True)
        check_integer("max_rows", self.max_rows, 100, optional=True)
        classes = len(known[known >= 0].unique())
        for name, room in (("n_clusters", self.n_clusters), ("max_rows", self.max_rows)):
            needed = classes * (2 if name == "max_rows" else 1)
            if room is not None and room < needed:
                raise ValueError(
                    f"expected {name} of at least {needed} for {classes} known classes, got {room}"
                )

    @numerical
    def fit(
        self,
        x: Data,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        known: ArrayLike | None = None,
    ) -> Self:
        """Find the clusters among the rows of ``x``; ``y`` is ignored.

        ``known`` [N] gives the classes of some rows as integers, and −1 for the others. Each class
        becomes one cluster, and classes with no example are still discovered.
        """
        check_choice("metric", self.metric, tuple(_SPACES))
        space = _SPACES[self.metric]
        table, context, _ = self._read_fit(x, space, sample_weight)
        classes = read_classes(known, table)
        self._check_settings(classes)
        check_enough_rows("n_clusters", self.n_clusters or 1, context.rows)
        flat = FlatModel.of(table.rows) if self.metric == "euclidean" else None
        if flat is None:
            warn_if_unresolved(context.rows)
        rows, generator = flat.encode(table.rows) if flat else table.rows, context.streams.shared
        with progress_bar(self.progress, unit=" stages") as bar:
            request = Request(self.n_clusters, self.max_rows, generator, bar.update, flat)
            found = cluster_rows(rows, classes, request)
        self._space = space
        owner, position = found.atlas.owner, found.sample.position
        sample = found.sample.replace(
            position=position if table.kept is None else table.kept[position]
        )
        self._seen, self._lineage = 0, Lineage.start(int(owner.max()) + 1, owner.device)
        self._sizes, self._waiting = table.rows.zeros(len(self._lineage)), 0.0
        self._keep_clusters(table, replace(found, sample=sample))
        self._keep_batch(table, found.component, found.distance, classes)
        return self

    def fit_predict(
        self,
        x: Data,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        known: ArrayLike | None = None,
    ) -> Array:
        """Fit, and return ``labels_``."""
        return self.fit(x, y, sample_weight, known=known).labels_

    @numerical
    def partial_fit(
        self,
        x: Data,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        known: ArrayLike | None = None,
    ) -> Self:
        """Add a batch. Clusters split, merge and appear; an id stays with most of its rows.

        ``labels_``, ``probabilities_`` and :meth:`cut` then describe this batch; sizes and
        exemplars count all rows so far, in the order given.
        """
        if not hasattr(self, "_atlas"):
            return self.fit(x, y, sample_weight, known=known)
        table, context, _ = self._context(self._read_new(x, sample_weight), salt=self._seen)
        rows, generator = self._rows(table), context.streams.shared
        kept, atlas = self._sample, self._atlas
        classes = read_classes(known, table)
        self._check_settings(torch.cat([kept.known, classes]))
        component, distance = atlas.nearest(rows)
        stray = atlas.familiarity(component, distance) < 0.5
        room = self.max_rows or max(ORDINARY_ROWS, len(kept))
        batch = take_sample(rows, classes, room, stray, generator)
        at = batch.position
        batch = batch.replace(
            position=self._seen + (at if table.kept is None else table.kept[at]),
            label=atlas.owner[component[at]],
            stray=stray[at],
        )
        sample = stream.pooled(kept, batch, room, generator)
        corrected = (classes >= 0) & (self._classes()[atlas.owner[component]] != classes)
        fresh, found = sample.position >= self._seen, None
        novel = has_new_topic(sample, atlas, generator) or has_drifted(sample, fresh)
        waiting = self._waiting + stream.backlog(batch, novel)
        if (
            corrected.any()
            or stream.is_overdue(kept, waiting, novel)
            or (novel and self.n_clusters is not None)
        ):
            with progress_bar(self.progress, unit=" stages") as bar:
                request = Request(self.n_clusters, self.max_rows, generator, bar.update, atlas.flat)
                found, waiting = cluster_again(sample, rows, classes, request), 0
        elif novel:
            found = add_topics(sample, fresh | sample.stray, atlas, self._mass, rows, generator)
            sample = sample.replace(stray=torch.zeros_like(fresh))
        self._sample, self._waiting = sample, waiting
        if found is not None:
            self._keep_clusters(table, self._with_lasting_ids(found))
            component, distance = found.component, found.distance
        self._keep_batch(table, component, distance, classes)
        return self

    def _with_lasting_ids(self, found: Found) -> Found:
        """Give a stream's new clusters ids, and hand down the old ones' sizes and lineage."""
        old, new, weight = self._sample.label, found.sample.label, found.sample.weight
        earlier = found.sample.position < self._seen
        count = int(found.atlas.owner.max()) + 1
        ids, self._lineage = hand_down_ids(self._lineage, old, new, count, weight, earlier)
        moved = old[earlier], ids[new[earlier]], weight[earlier]
        self._sizes = carry_sizes(self._sizes, *moved, len(self._lineage))
        atlas = replace(found.atlas, owner=ids[found.atlas.owner])
        return replace(found, atlas=atlas, sample=found.sample.replace(label=ids[new]))

    def _rows(self, table: Table) -> Rows:
        """Return new rows in the frame of the fitted ones."""
        flat = self._atlas.flat
        return flat.encode(table.rows) if flat else table.rows

    def _classes(self) -> Tensor:
        return cluster_classes(self._sample.label, self._sample.known, len(self._lineage))

    def _keep_clusters(self, table: Table, found: Found) -> None:
        atlas, count = found.atlas, len(self._lineage)
        self._atlas, self._sample, self._mass = atlas, found.sample, found.mass
        self.n_clusters_ = count
        levels = {count: found.levels[len(atlas.owner.unique())], **found.levels}
        self.levels_ = dict(sorted(levels.items()))
        self.model_ = mixture_module(atlas.model, atlas.params, atlas.log_weights, table.dtype)

    def _keep_batch(self, table: Table, component: Tensor, distance: Tensor, known: Tensor) -> None:
        atlas, sample, count = self._atlas, self._sample, self.n_clusters_
        labels, classes, weight = atlas.owner[component], self._classes(), table.rows.weights()
        self._ordinary: Tensor | None = None
        self._sizes = self._sizes + tally(labels, weight, count)
        self._seen, self._component = self._seen + table.size, table.spread(component, -1)
        self.labels_ = table.report(labels, -1)
        # A row that is a cluster of its own lies at its centre, but is an outlier.
        alone = self._sizes[labels] <= weight.where(weight > 0, torch.inf).min()
        strength = atlas.strength(component, distance).masked_fill_(alone, 0)
        self.probabilities_ = table.report(strength.to(table.dtype), 0)
        best, means = stream.exemplars(sample, count)
        centres = atlas.flat.decode(means) if atlas.flat else direction(means)
        lengths = count_labels(sample.label[best], count).long().tolist()
        self.exemplars_ = [table.export(part) for part in sample.position[best].split(lengths)]
        self.cluster_centers_ = table.export(centres[self._lineage.successor].to(table.dtype))
        self.cluster_sizes_ = table.export(self._sizes.to(table.dtype, copy=True))
        self.cluster_classes_ = table.export(classes)
        self.cluster_parents_ = table.export(self._lineage.parent.clone())
        self.cluster_successors_ = table.export(self._lineage.successor.clone())
        self.component_labels_ = table.export(atlas.owner.clone())
        self._remember(self._space, table)
        lost = table.spread((known >= 0) & (classes[labels] != known) & (weight > 0), 0).nonzero()[
            :, 0
        ]
        if len(lost):
            warn(
                f"the known rows {first_few(lost)} didn't get their classes: they can't be told "
                "apart from rows of another class"
            )

    def _as_mixture(self) -> tuple[str | Family, nn.Mixture]:
        if self._atlas.flat:
            raise ValueError('a head can only start from an estimator with metric="cosine"')
        sample = self._sample
        stats = sums(Rows.of(sample.x, sample.weight), sample.label, self.n_clusters_)
        mixture = vmf_mixture(direction(stats.sum), stats)
        mixture.logits.data.masked_fill_(stats.weight == 0, -1e9)
        return "vmf", mixture

    def _at_level(self, n_clusters: int | None) -> tuple[Atlas, int]:
        """Return the atlas with its components grouped in so many clusters, and that number."""
        check_is_fitted(self, "n_features_in_")
        check_integer("n_clusters", n_clusters, optional=True)
        if n_clusters is None or n_clusters == self.n_clusters_:
            return self._atlas, self.n_clusters_
        return replace(self._atlas, owner=level_of(self._atlas, n_clusters, self._mass)), n_clusters

    def cut(self, n_clusters: int) -> Array:
        """Return the training rows' labels at another level of the tree. Levels nest."""
        check_integer("n_clusters", n_clusters)
        owner = self._at_level(n_clusters)[0].owner
        labels = torch.where(self._component < 0, -1, owner[self._component])
        return export(labels, self.labels_.device if isinstance(self.labels_, Tensor) else None)

    @numerical
    def predict(self, x: Data, n_clusters: int | None = None) -> Array:
        """Return each row's cluster, or −1 if it is all zero; ``n_clusters`` as in :meth:`cut`."""
        atlas, table = self._at_level(n_clusters)[0], self._read_new(x)
        return table.report(atlas.owner[atlas.nearest(self._rows(table))[0]], -1)

    @numerical
    def predict_proba(self, x: Data, n_clusters: int | None = None) -> Array:
        """Return each row's probability of each cluster, [N, K]; equal ones far from them all."""
        (atlas, count), table = self._at_level(n_clusters), self._read_new(x)
        check_probabilities(table, count)
        return table.report(atlas.probabilities(self._rows(table), count), 0)

    def _ordinary_remoteness(self) -> Tensor:
        """Worked out when first needed, since it costs a part of a fit."""
        if self._ordinary is None:
            kept = self._sample
            self._ordinary = ordinary_remoteness(kept.x, kept.weight, kept.copied)
        return self._ordinary

    @numerical
    def typicality(self, x: Data) -> Array:
        """Return, for each new row, the share of ordinary new rows that would score lower.

        So ``typicality(x) < 0.05`` flags one ordinary row in twenty, and strays far more often.
        """
        table, sample = self._read_new(x), self._sample
        remote = remoteness(self._rows(table), sample.x)
        return table.report(typicality(remote, self._ordinary_remoteness()).to(table.dtype), 0)

    @numerical
    def score_samples(self, x: Data) -> Array:
        """Return each row's log-density under ``model_``; see :meth:`typicality` for outliers."""
        table = self._read_new(x)
        density = self._atlas.log_density(self._rows(table))
        return table.report(density.to(table.dtype), -torch.inf)

    @numerical
    def score(self, x: Data, y: object = None, sample_weight: ArrayLike | None = None) -> float:
        """Return the mean of :meth:`score_samples` over the usable rows."""
        rows = self._rows(self._read_new(x, sample_weight))
        return float(rows.weights() @ self._atlas.log_density(rows)) / rows.total
