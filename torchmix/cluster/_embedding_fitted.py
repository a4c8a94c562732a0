"""What a fitted ``EmbeddingClustering`` tells of its own rows, and of new ones."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, TypeGuard

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from .. import nn
from .._core.advice import MissingRowsError
from .._core.aliases import Array, ArrayLike, Data
from .._core.arguments import check_integer
from .._core.precision import numerical
from .._core.vectors import direction
from .._estimator.base import Clusterer, check_probabilities
from .._estimator.centres import vmf_mixture
from .._inference.centres.sums import sums
from .._inference.embeddings.fitting import by_size
from .._inference.embeddings.labeller import Labeller, Placed, derive, leaves
from .._inference.embeddings.levels import finer_labels, finer_labels_of, same_probability
from .._inference.embeddings.names import distinct_names
from .._inference.embeddings.sources import Sources
from .._inference.embeddings.state import Clustering
from .._inference.embeddings.typicality import ordinary_remoteness, remoteness, typicality
from .._inference.graph.atlas import Atlas
from .._inference.graph.known import commonest
from .._storage.rows_file import Absent
from ..data import Rows, Table, export, read_groups
from ..families import Family
from ._embedding_results import STABILITY, results
from ._embedding_settings import read_pairs
from ._embedding_summary import Written, changes, linkage, summarise
from ._keywords import KEYWORDS, Corpus, Keywords
from ._naming import names_at_level
from ._phrases import CANDIDATES, names_from


def without_sources(
    rows: Rows, table: Table, groups: ArrayLike | None, sources: Sources | None, spherical: bool
) -> Rows:
    """Return a table's rows without the offsets of their ``groups``."""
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
    return sources.removed(rows, source, spherical)


def _with_words(
    columns: dict[str, Any], written: Written, count: int
) -> tuple[Corpus, np.ndarray, list[Keywords]]:
    """Add the columns that come from texts, and return what names are made from."""
    keywords = written.corpus.keywords(written.labels, count, CANDIDATES)
    columns["keywords"] = [keywords[k].terms[:KEYWORDS] for k in columns["cluster"]]
    columns["examples"] = [written.at(rows) for rows in columns["exemplars"]]
    return written.corpus, written.labels, keywords


class FittedClusters(Clusterer):
    """The ``_state`` holds rows, and is saved apart. The rest is derived, and holds none."""

    _state: Clustering | Absent
    _labeller: Labeller
    _sources: Sources | None
    _class_names: list[Hashable]
    _settings: dict[str, Any]  # Those that chose the level, as they were at the last batch.
    _origin: float | None  # A fingerprint of the first fit, which later copies share.
    _ordinary: Tensor | None
    _dtype: torch.dtype
    cluster_classes_: Array
    cluster_names_: dict[int, str]
    component_labels_: Array
    levels_: dict[int, float]
    n_clusters_: int
    cluster_successors_: Array

    def _with_rows(self) -> Clustering:
        check_is_fitted(self, "n_features_in_")
        if isinstance(self._state, Absent):
            raise MissingRowsError(
                f"this needs the model's rows, which were saved in {self._state.file}; put that "
                "file beside the model's, and load it again"
            )
        return self._state

    def _keep(self, state: Clustering, home: torch.device | None) -> None:
        labeller, levels = derive(state)
        found = results(state, labeller, self._class_names, home, self._dtype)
        for name in STABILITY:
            self.__dict__.pop(name, None)
        self.__dict__.update(
            found, levels_=levels, _state=state, _labeller=labeller, _ordinary=None
        )

    @property
    def _home(self) -> torch.device | None:
        return self.labels_.device if isinstance(self.labels_, Tensor) else None

    def _rows(self, table: Table, groups: ArrayLike | None) -> Rows:
        """Return new rows in the frame of the fitted ones."""
        flat = self._labeller.atlas.flat
        rows = flat.encode(table.rows) if flat else table.rows
        return without_sources(rows, table, groups, self._sources, flat is None)

    @property
    def linkage_(self) -> np.ndarray:
        """The tree over the clusters, as a linkage matrix in SciPy's form."""
        check_is_fitted(self, "n_features_in_")
        return linkage(self._labeller, self.cluster_successors_.tolist())

    @numerical
    def summary(
        self,
        texts: Iterable[str | None] | None = None,
        n_clusters: int | None = None,
        *,
        since: "FittedClusters | None" = None,
    ) -> dict[str, Any]:
        """Return a dict of columns with one row for each cluster in use, for pandas or Polars.

        They are "cluster", "name", "size", "coherence" (the mean cosine of its rows to its centre;
        under "euclidean", the share of the table's variance that it lacks), the "nearest" cluster,
        and the positions of typical but varied "exemplars". "stability" and "class" come if known.

        Args:
            texts: one for each row of ``labels_``, or of all batches so far. They add "keywords",
                by class-based TF-IDF, the exemplars' texts as "examples", and any missing names.
            n_clusters: another level to describe, with the labels of :meth:`cut`.
            since: a copy of this model from before some batches, answers or edits. It adds
                "change" ("new", "split", "merged", "grew", "shrank", "changed" or "same"), the
                earlier ids that a cluster comes "from", and its "earlier_size".
        """
        state = self._with_rows()
        if n_clusters is not None and n_clusters != len(self._labeller.atlas.owner.unique()):
            if since is not None:
                raise ValueError("since compares the model's own clusters; leave out n_clusters")
            return self._summary_at(n_clusters, texts)
        labels = state.labels()
        columns = summarise(state, self._labeller, labels)
        ids = columns["cluster"].tolist()
        if hasattr(self, "stability_"):
            columns["stability"] = np.array(self.stability_.tolist())[ids]
        if (state.classes() >= 0).any():
            classes = self.cluster_classes_
            classes = classes.cpu().numpy() if isinstance(classes, Tensor) else classes
            columns["class"] = classes[ids]
        names = self.cluster_names_
        if texts is not None:
            words = _with_words(columns, Written.of(state, labels, texts), len(state))
            made = names_from(*words, [k for k in ids if k not in names], names.values())
            names = distinct_names(names | made)
        columns = {"cluster": None, "name": [names.get(k) for k in ids]} | columns
        if since is None:
            return columns
        earlier = since._with_rows() if isinstance(since, FittedClusters) else None
        if earlier is None or since._origin != self._origin or not state.may_follow(earlier):
            raise ValueError(
                "expected since to be a copy of this model from before its latest changes"
            )
        return columns | changes(state, earlier, columns["cluster"].tolist())

    def _summary_at(self, n_clusters: int, texts: Iterable[str | None] | None) -> dict[str, Any]:
        state = self._with_rows()
        labels = self._tracked_at(n_clusters)
        atlas = self._labeller.atlas
        if self._cuts_components(n_clusters):
            leaf = leaves(state).placed.leaf
            home = commonest(labels, leaf, torch.ones_like(leaf), n_clusters).clamp_min(0)
            parts = replace(atlas[home], owner=torch.arange(n_clusters, device=leaf.device))
            mass = self._labeller.mass[home]
            level = replace(self._labeller, atlas=Atlas.of(parts, atlas.tree), mass=mass)
        else:
            owner = self._owners_at(n_clusters)[0]
            level = replace(self._labeller, atlas=replace(atlas, owner=owner))
        columns = summarise(state, replace(level, count=n_clusters), labels)
        words = None
        if texts is not None:
            words = _with_words(columns, Written.of(state, labels, texts), n_clusters)
        own, other = (values.cpu().numpy() for values in (state.labels(), labels))
        names = names_at_level(self.cluster_names_, own, other, words)
        return {"cluster": None, "name": [names.get(k) for k in columns["cluster"]]} | columns

    def _as_mixture(self) -> tuple[str | Family, nn.Mixture]:
        state = self._with_rows()
        if state.components.flat:
            raise ValueError('a head can only start from an estimator with metric="cosine"')
        label = state.labels()[state.kept_at()]
        sample = state.sample[label >= 0]
        stats = sums(Rows.of(sample.x, sample.weight), label[label >= 0], len(state))
        mixture = vmf_mixture(direction(stats.sum), stats)
        mixture.logits.data.masked_fill_(stats.weight == 0, -1e9)
        return "vmf", mixture

    def _owners_at(self, n_clusters: int | None) -> tuple[Tensor, int]:
        """Return the components' clusters at the level with so many, and the number of its ids."""
        check_is_fitted(self, "n_features_in_")
        check_integer("n_clusters", n_clusters, optional=True)
        atlas = self._labeller.atlas
        if n_clusters is None or n_clusters == len(atlas.owner.unique()):
            return atlas.owner, self._labeller.count
        if n_clusters > len(atlas):
            raise ValueError(
                f"expected at most {len(atlas)} clusters, the components of this model, got "
                f"{n_clusters}; fit with n_clusters={n_clusters} for the probabilities of more"
            )
        return by_size(atlas.tree.cut(int(n_clusters)), self._labeller.mass), n_clusters

    def _cuts_components(self, n_clusters: int | None) -> TypeGuard[int]:
        """Tell whether a level is finer than the components."""
        check_is_fitted(self, "n_features_in_")
        check_integer("n_clusters", n_clusters, optional=True)
        if n_clusters is None or n_clusters <= len(self._labeller.atlas):
            return False
        if n_clusters > (rows := len(self._with_rows().sample)):
            raise ValueError(
                f"expected at most {rows} clusters, the distinct rows that this model keeps, got "
                f"{n_clusters}"
            )
        return True

    def _tracked_at(self, n_clusters: int) -> Tensor:
        """Return the labels of the state's tracked rows at the level with so many clusters."""
        state = self._with_rows()
        if self._cuts_components(n_clusters):
            return finer_labels(state, n_clusters)
        return self._labeller.labels(leaves(state).placed, self._owners_at(n_clusters)[0])

    @numerical
    def cut(self, n_clusters: int) -> Array:
        """Return the training rows' labels at another level of the tree. Levels nest.

        ``n_clusters`` may be any number up to that of the distinct rows that the model keeps.
        """
        check_integer("n_clusters", n_clusters)
        return export(self._with_rows().of_latest(self._tracked_at(n_clusters), -1), self._home)

    @numerical
    def same_probability(self, pairs: ArrayLike) -> Array:
        """Return the probability [P] that the two rows of each pair belong together.

        ``pairs`` [P, 2] are positions among all the rows so far, as ``exemplars_`` are.
        """
        state = self._with_rows()
        positions = read_pairs(pairs, state.seen, self._like.device)
        return export(same_probability(state, positions).to(self._dtype), self._home)

    @numerical
    def predict(
        self, x: Data, n_clusters: int | None = None, *, groups: ArrayLike | None = None
    ) -> Array:
        """Return each row's cluster, or −1 as in ``labels_``.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
            n_clusters: another level, as in :meth:`cut`.
            groups: [N], each row's source, if the fit was given sources.

        Returns:
            Labels [N].
        """
        table = self._read_new(x)
        rows = self._rows(table, groups)
        return table.report(self._placed_at(rows, self._labeller.place(rows), n_clusters), -1)

    def _placed_at(self, rows: Rows, placed: Placed, n_clusters: int | None) -> Tensor:
        """Return the labels of placed rows at a level."""
        if self._cuts_components(n_clusters):
            return finer_labels_of(self._with_rows(), n_clusters, rows, placed)
        return self._labeller.labels(placed, self._owners_at(n_clusters)[0])

    @numerical
    def predict_proba(
        self, x: Data, n_clusters: int | None = None, *, groups: ArrayLike | None = None
    ) -> Array:
        """Return each row's probability of each cluster, [N, K]; equal ones far from them all.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
            n_clusters: another level, as in :meth:`cut`.
            groups: [N], each row's source, if the fit was given sources.
        """
        owner, count = self._owners_at(n_clusters)
        table = self._read_new(x)
        check_probabilities(table, count)
        shares = self._labeller.probabilities(self._rows(table, groups), owner, count)
        return table.report(shares, 0)

    @numerical
    def typicality(self, x: Data, *, groups: ArrayLike | None = None) -> Array:
        """Return, for each new row, the share of ordinary new rows that would score lower.

        So ``typicality(x) < 0.05`` flags one ordinary row in twenty, and strays far more often.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
            groups: [N], each row's source, if the fit was given sources.

        Returns:
            [N], from 0 to 1.
        """
        kept = self._with_rows().sample
        table = self._read_new(x)
        if self._ordinary is None:  # It costs a part of a fit, so it is put off until it is needed.
            self._ordinary = ordinary_remoteness(kept.x, kept.weight, kept.copied)
        remote = remoteness(self._rows(table, groups), kept.x)
        return table.report(typicality(remote, self._ordinary).to(table.dtype), 0)

    @numerical
    def score_samples(self, x: Data, *, groups: ArrayLike | None = None) -> Array:
        """Return each row's log-density under ``model_``; see :meth:`typicality` for outliers.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
            groups: [N], each row's source, if the fit was given sources.

        Returns:
            [N].
        """
        table = self._read_new(x)
        density = self._labeller.atlas.log_density(self._rows(table, groups))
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
        """Return the mean of :meth:`score_samples` over the usable rows.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
            y: ignored.
            sample_weight: [N]; a row of weight w counts as w copies.
            groups: [N], each row's source, if the fit was given sources.
        """
        rows = self._rows(self._read_new(x, sample_weight), groups)
        return float(rows.weights() @ self._labeller.atlas.log_density(rows)) / rows.total
