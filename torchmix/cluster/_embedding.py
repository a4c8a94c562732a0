"""Clustering of real embeddings, with no settings."""

from dataclasses import replace
from typing import Self

import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from .. import nn
from .._core.aliases import Array, ArrayLike, Data, Device, Seed
from .._core.arguments import check_integer
from .._core.draws import uniform_like
from .._core.groups import count_labels, group_sum, paired_dot, tally
from .._core.precision import numerical
from .._core.vectors import direction
from .._estimator.base import Clusterer, check_enough_rows
from .._estimator.centres import vmf_mixture
from .._estimator.mixture import mixture_module
from .._inference.centres.sums import sums
from .._inference.context import FitContext
from .._inference.copies import distinct
from .._inference.graph.atlas import Atlas, build_atlas, open_new_topics
from .._inference.graph.topics import find_topics, price
from .._inference.passes import log_density
from .._inference.run import progress_bar
from .._storage.registry import storable
from ..data import Batch, Directions, Rows, Table, export
from ..families import Family, VMFFamily

_SPACE = Directions()
_EXEMPLARS = 10
# The prices of entropy, relative to the chosen one, whose best levels are offered too.
_OTHER_PRICES = (1.2, 1.1, 1.0, 0.92, 0.85)


class _Sample(Batch):
    x: Tensor  # [M, D], distinct unit rows
    weight: Tensor  # [M], with that of each row's copies
    key: Tensor  # [M]; the highest stay when samples are pooled
    position: Tensor  # [M], among all rows so far
    label: Tensor  # [M]
    founder: Tensor  # [M], whether the row was there when its cluster opened


def _by_size(labels: Tensor, weight: Tensor) -> Tensor:
    """Renumber labels from the one with the most weight."""
    sizes = tally(labels, weight, int(labels.max()) + 1)
    return sizes.argsort(descending=True, stable=True).argsort()[labels]


@storable("EmbeddingClustering")
class EmbeddingClustering(Clusterer):
    """Finds the clusters in embeddings, of any shape and number, and gives every row one.

    A fine vMF mixture is fitted, its components are joined into a tree by the nearest-neighbour
    links between them, and the tree is cut where neighbours best predict each other's cluster.

    Args:
        n_clusters: the level to cut at, or None to choose it from the data.
        max_rows: the tree is built on a sample of at most this many rows, which the estimator
            keeps for :meth:`partial_fit`. A cluster needs about ten of them to be found.
        random_state: a seed or a generator, or None for a fresh seed.
        device: where to compute; by default, where the data is.
        progress: whether to show a bar; by default, on a terminal.

    Attributes:
        labels_: [N], counted from the largest cluster; −1 for an all-zero row.
        n_clusters_: K.
        levels_: ``{number of clusters: score}`` for a few good levels; see :meth:`cut`.
        cluster_sizes_, cluster_centers_: each cluster's weight [K] and mean direction [K, D].
        exemplars_: K arrays, of the positions of a cluster's most typical rows, best first.
        model_: an :class:`~torchmix.nn.Mixture` of M vMF components.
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
        max_rows: int = 20_000,
        random_state: Seed = None,
        device: Device = None,
        progress: bool | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.max_rows = max_rows
        self.random_state = random_state
        self.device = device
        self.progress = progress

    def _draw_sample(
        self, table: Table, context: FitContext, index: Tensor | None, before: int
    ) -> _Sample:
        """Return a weighted sample of the rows, with keys by which samples can be pooled."""
        rows = context.rows
        key = uniform_like(rows.weights(), context.streams.local).log() / rows.weights()
        chosen = key.topk(min(self.max_rows, len(rows))).indices.sort().values
        position = chosen
        for kept in (index, table.kept):
            position = position if kept is None else kept[position]
        # Weight has already had its say in which rows of a larger set were chosen.
        weight = (
            rows.weights()[chosen] if len(chosen) == len(rows) else torch.ones_like(key[chosen])
        )
        return _Sample(
            x=rows.read(chosen),
            weight=weight,
            key=key[chosen],
            position=position + before,
            label=torch.zeros_like(chosen),
            founder=torch.zeros_like(chosen, dtype=torch.bool),
        )

    def _without_copies(self, sample: _Sample) -> _Sample:
        first, group = distinct(Rows.of(sample.x))
        return sample[first].replace(weight=tally(group, sample.weight, len(first)))

    @numerical
    def fit(self, x: Data, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Find the clusters among the rows of ``x``; ``y`` is ignored."""
        check_integer("n_clusters", self.n_clusters, optional=True)
        check_integer("max_rows", self.max_rows, 100)
        table, context, index = self._read_fit(x, _SPACE, sample_weight)
        check_enough_rows("n_clusters", self.n_clusters or 1, context.rows)
        with progress_bar(self.progress, total=3, unit=" stages") as bar:
            sample = self._without_copies(self._draw_sample(table, context, index, 0))
            rows = Rows.of(sample.x)
            model = VMFFamily().bind(rows)
            topics = find_topics(rows, model, context.streams, self.n_clusters or 1)
            bar.update()
            atlas = build_atlas(
                Rows.of(sample.x, sample.weight),
                model,
                topics,
                topics.cluster,
                False,
                self.n_clusters or 1,
            )
            chosen = int(atlas.owner.max()) + 1
            if self.n_clusters is not None:
                atlas = replace(atlas, owner=self._level(atlas, self.n_clusters))
            bar.update()
            component = atlas.nearest(table.rows)
            atlas = replace(
                atlas,
                owner=_by_size(
                    atlas.owner, tally(component, table.rows.weights(), len(atlas.tree))
                ),
            )
            bar.update()
        sample = sample.replace(label=atlas.owner[atlas.nearest(rows)], founder=~sample.founder)
        self._seen, self._sizes = 0, rows.zeros(0)
        self._keep(table, atlas, sample, component, chosen)
        return self

    @numerical
    def partial_fit(
        self, x: Data, y: object = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Add a batch. Old clusters keep their ids, and new topics get the next ones.

        ``labels_`` and :meth:`cut` then describe this batch; sizes and exemplars count all rows
        so far, in the order given.
        """
        if not hasattr(self, "_atlas"):
            return self.fit(x, y, sample_weight)
        table, context, index = self._context(self._read_new(x, sample_weight), salt=self._seen)
        batch = self._draw_sample(table, context, index, self._seen)
        batch = batch.replace(
            x=batch.x.to(self._sample.x.dtype),
            label=self._atlas.owner[self._atlas.nearest(Rows.of(batch.x))],
        )
        sample = self._without_copies(self._sample.cat(batch))
        if len(sample) > self.max_rows:  # Exemplars stay, so that no cluster is forgotten.
            key = sample.key.masked_fill(self._exemplary(sample, self.n_clusters_)[0], torch.inf)
            sample = sample[key.topk(self.max_rows).indices.sort().values]
        rows, model = Rows.of(sample.x), self._atlas.model
        topics = find_topics(rows, model, context.streams)
        label, founder = open_new_topics(
            topics.cluster, sample.label, sample.founder, self.n_clusters_
        )
        atlas = build_atlas(Rows.of(sample.x, sample.weight), model, topics, label, lasting=True)
        sample = sample.replace(label=label, founder=founder)
        self._keep(table, atlas, sample, atlas.nearest(table.rows), int(label.max()) + 1)
        return self

    def _exemplary(self, sample: _Sample, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return which rows are exemplars, all rows by cluster and typicality, and the centres."""
        centres = direction(group_sum(sample.x, sample.label, sample.weight, count))
        cosine = Rows.of(sample.x).collect(
            lambda part, x: paired_dot(x, centres, sample.label[part])
        )
        order = (4 * sample.label - cosine.double()).argsort(stable=True)
        ordered = sample.label[order]
        rank = torch.arange(len(order), device=order.device) - torch.searchsorted(ordered, ordered)
        return (rank < _EXEMPLARS)[order.argsort()], order, centres

    def _keep(
        self, table: Table, atlas: Atlas, sample: _Sample, component: Tensor, chosen: int
    ) -> None:
        count, rows = int(atlas.owner.max()) + 1, table.rows
        sizes = tally(atlas.owner[component], rows.weights(), count)
        sizes[: len(self._sizes)] += self._sizes
        self._atlas, self._sample, self._sizes, self._seen = (
            atlas,
            sample,
            sizes,
            self._seen + table.size,
        )
        self._component, self._mass = (
            table.spread(component, -1),
            tally(component, rows.weights(), len(atlas.tree)),
        )
        self.n_clusters_, self.labels_ = count, table.report(atlas.owner[component], -1)
        self.component_labels_ = table.export(atlas.owner.clone())
        self.model_ = mixture_module(atlas.model, atlas.params, atlas.log_weights, table.dtype)

        exemplary, order, centres = self._exemplary(sample, count)
        order = order[exemplary[order]]
        lengths = count_labels(sample.label[order], count).long().tolist()
        self.exemplars_ = [table.export(part) for part in sample.position[order].split(lengths)]
        self.cluster_centers_ = table.export(centres.to(table.dtype))
        self.cluster_sizes_ = table.export(sizes.to(table.dtype, copy=True))
        fair = price(atlas.tree)
        others = {
            1 + int(atlas.tree.scores(factor * fair)[: 8 * chosen].argmax())
            for factor in _OTHER_PRICES
        }
        scores = atlas.tree.scores(fair).tolist()
        self.levels_ = {
            k: scores[k - 1]
            for k in sorted({chosen, count} | (others - {1} if chosen > 1 else set()))
        }
        self._remember(_SPACE, table)

    def _as_mixture(self) -> tuple[str | Family, nn.Mixture]:
        sample = self._sample
        stats = sums(Rows.of(sample.x, sample.weight), sample.label, self.n_clusters_)
        return "vmf", vmf_mixture(direction(stats.sum), stats)

    def _level(self, atlas: Atlas, count: int) -> Tensor:
        if count > len(atlas.tree):
            raise ValueError(
                f"expected at most {len(atlas.tree)} clusters, the distinct components that these "
                f"rows give, got {count}"
            )
        return atlas.tree.cut(int(count))

    def cut(self, n_clusters: int) -> Array:
        """Return the training rows' labels at another level of the tree. Levels nest."""
        check_is_fitted(self, "n_features_in_")
        check_integer("n_clusters", n_clusters)
        owner = self._atlas.owner
        if n_clusters != self.n_clusters_:
            owner = _by_size(self._level(self._atlas, n_clusters), self._mass)
        labels = torch.where(self._component < 0, -1, owner[self._component])
        return export(labels, self.labels_.device if isinstance(self.labels_, Tensor) else None)

    @numerical
    def predict(self, x: Data) -> Array:
        """Return each row's cluster, or −1 for an all-zero row."""
        table = self._read_new(x)
        return table.report(self._atlas.owner[self._atlas.nearest(table.rows)], -1)

    @numerical
    def predict_proba(self, x: Data) -> Array:
        """Return each row's probability of each cluster, calibrated on its likely neighbours."""
        table, atlas = self._read_new(x), self._atlas

        def shares(_: slice, chunk: Tensor) -> Tensor:
            return (atlas.power * atlas.cluster_logits(chunk)[:, : self.n_clusters_]).softmax(1)

        return table.report(table.rows.collect(shares, len(atlas.tree)), 0)

    @numerical
    def score_samples(self, x: Data) -> Array:
        """Return each row's log-density under ``model_``; outliers score low."""
        table, atlas = self._read_new(x), self._atlas
        density = log_density(table.rows, atlas.model, atlas.params, atlas.log_weights)
        return table.report(density.to(table.dtype), -torch.inf)

    @numerical
    def score(self, x: Data, y: object = None, sample_weight: ArrayLike | None = None) -> float:
        """Return the mean of :meth:`score_samples` over the usable rows."""
        rows, atlas = self._read_new(x, sample_weight).rows, self._atlas
        return (
            float(rows.weights() @ log_density(rows, atlas.model, atlas.params, atlas.log_weights))
            / rows.total
        )
