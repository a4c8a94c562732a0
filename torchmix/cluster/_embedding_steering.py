"""Telling a fitted ``EmbeddingClustering`` what is wanted: by answers, edits and names."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Self

from torch import Tensor

from .._core.aliases import Array, ArrayLike
from .._core.arguments import check_integer
from .._core.precision import numerical
from .._inference.embeddings import answers, edits, steps
from .._inference.embeddings.bounds import Bounds
from .._inference.embeddings.names import Given, distinct_names, own_names
from .._inference.embeddings.state import Clustering
from ..data import export, first_few
from ._embedding_fitted import FittedClusters
from ._embedding_settings import bounds_of, check_ids, read_answers, read_integers, read_pairs
from ._embedding_summary import Written, summarise
from ._naming import Namer, by_namer, read_name
from ._phrases import CANDIDATES, names_from


class SteeredClusters(FittedClusters):
    """Each method works out a new state before it keeps it, so an error changes nothing."""

    def _revised(self) -> Clustering:
        state = self._with_rows()
        return replace(state, revision=state.revision + 1)

    def _bounds(self) -> Bounds:
        """Return the bounds, as far as the user's edits have left them."""
        return bounds_of(self._settings).widened_to(int(self._with_rows().lineage.in_use().sum()))

    def _ids(self, name: str, clusters: ArrayLike | int) -> Tensor:
        lineage = self._with_rows().lineage
        ids = read_integers(name, clusters, self._like.device)
        check_ids(ids, lineage)
        return ids

    @numerical
    def questions(self, n: int = 1) -> Array:
        """Return the pairs of rows whose answers should help most, the best first.

        Args:
            n: how many to ask at once. They are about different things, and share no row. One at
                a time, each with its answer, teaches a little more.

        Returns:
            Positions [at most n, 2] among all the rows so far, as ``exemplars_`` are.
        """
        check_integer("n", n)
        return export(answers.questions(self._revised(), int(n), self._bounds()), self._home)

    @numerical
    def answer(self, pairs: ArrayLike, same: ArrayLike | bool) -> Self:
        """Say whether rows belong together. They obey, and the level of all others learns from it.

        Of answers and edits that contradict each other, the later stands. Answers that can't hold
        raise a ``ValueError``, and change nothing.

        Args:
            pairs: positions [P, 2] among all the rows so far, from :meth:`questions` or any others.
            same: booleans [P], or one for all. None skips a pair.

        Returns:
            This estimator.
        """
        state = self._revised()
        positions = read_pairs(pairs, state.seen, self._like.device)
        told, same = read_answers(same, len(positions), self._like.device)
        if len(same):
            self._keep(answers.answer(state, positions[told], same, self._bounds()), self._home)
        return self

    @numerical
    def undo(self) -> Self:
        """Take back the last answer, edit or naming. Batches that came since then stay.

        Returns:
            This estimator.
        """
        state = self._revised()
        if not state.steps:
            raise ValueError("there is no answer or edit to undo")
        self._keep(steps.undo(state, self._bounds()), self._home)
        return self

    @numerical
    def merge(self, clusters: ArrayLike) -> Self:
        """Join clusters under the first one's id. The others go out of use.

        Args:
            clusters: two or more ids.

        Returns:
            The estimator.
        """
        ids = self._ids("clusters", clusters)
        if len(ids) < 2:
            raise ValueError(f"expected at least two clusters to merge, got {ids.tolist()}")
        self._keep(edits.merge(self._revised(), ids), self._home)
        return self

    @numerical
    def split(self, cluster: int, n_clusters: int = 2) -> Self:
        """Cut a cluster into so many. The largest part keeps the id, and the rest get new ones.

        Args:
            cluster: an id.
            n_clusters: the number of parts.

        Returns:
            The estimator.
        """
        check_integer("n_clusters", n_clusters, 2)
        cluster = _only(self._ids("cluster", cluster))
        self._keep(edits.split(self._revised(), cluster, int(n_clusters)), self._home)
        return self

    @numerical
    def move(self, rows: ArrayLike, cluster: int) -> Self:
        """Put rows, and any copies of them, into a cluster. With ``noise``, −1 makes them noise.

        Args:
            rows: positions among all the rows so far, as ``exemplars_`` are.
            cluster: an id.

        Returns:
            The estimator.
        """
        state = self._revised()
        positions = read_integers("rows", rows, self._like.device)
        cluster = _only(read_integers("cluster", cluster, self._like.device))
        if cluster != -1 or not state.noise:
            self._ids("cluster", cluster)
        if len(bad := positions[(positions < 0) | (positions >= state.seen)]):
            raise ValueError(f"expected rows from 0 to {state.seen - 1}, got {first_few(bad)}")
        if len(positions):
            self._keep(edits.move(state, positions, cluster), self._home)
        return self

    def _keep_names(self, state: Clustering, names: Given) -> None:
        self._keep(steps.as_step(state, replace(state, names=names)), self._home)

    @numerical
    def name_clusters(self, texts: Iterable[str | None], namer: Namer | None = None) -> Self:
        """Give each cluster a short name that no other has. Names that were set by hand stay.

        Args:
            texts: one for each row of ``labels_``, or of all batches so far. They aren't stored.
            namer: makes a name from a cluster's keywords and some of its texts, as a language
                model of yours might. By default a name is the cluster's most telling phrases.

        Returns:
            This estimator, with the names in ``cluster_names_``.
        """
        if namer is not None and not callable(namer):
            raise ValueError(f"expected namer to be a function or None, got {namer!r:.60}")
        state = self._revised()
        labels = state.labels()
        written = Written.of(state, labels, texts)
        keywords = written.corpus.keywords(written.labels, len(state), CANDIDATES)
        own = own_names(state.names, state.lineage)
        by_hand = {k: name for k, (name, is_by_hand) in own.items() if is_by_hand}
        table = summarise(state, self._labeller, labels)
        exemplars = dict(zip(table["cluster"].tolist(), table["exemplars"], strict=True))
        wanted = [k for k in exemplars if k not in by_hand]
        if namer is None:
            made = names_from(written.corpus, written.labels, keywords, wanted, by_hand.values())
        else:
            made = by_namer(namer, keywords, {k: written.at(exemplars[k]) for k in wanted})
        # A cluster that has no words among these texts keeps the name that it has.
        wishes = {k: made.get(k) or self.cluster_names_.get(k, f"cluster {k}") for k in wanted}
        names = distinct_names(by_hand | wishes)
        self._keep_names(state, state.names | {k: (names[k], False) for k in wanted})
        return self

    @numerical
    def rename(self, names: Mapping[int, str | None]) -> Self:
        """Name clusters by hand. :meth:`name_clusters` never overwrites such a name.

        Args:
            names: ``{id: name}``. None gives a cluster back to :meth:`name_clusters`.

        Returns:
            This estimator.
        """
        if not hasattr(names, "items"):
            raise ValueError(f"expected names as {{id: name}}, got {type(names).__name__}")
        state = self._revised()
        successor = state.lineage.successor.tolist()
        chosen = {_only(self._ids("the ids in names", k)): name for k, name in names.items()}
        given = {k: v for k, v in state.names.items() if successor[k] not in chosen or not v[1]}
        given |= {k: (read_name(v, "names"), True) for k, v in chosen.items() if v is not None}
        own = own_names(given, state.lineage).values()
        for name, count in Counter(name.casefold() for name, by_hand in own if by_hand).items():
            if count > 1:
                raise ValueError(f"expected distinct names, but two clusters would be {name!r}")
        self._keep_names(state, given)
        return self


def _only(ids: Tensor) -> int:
    if len(ids) != 1:
        raise ValueError(f"expected one cluster, got {first_few(ids)}")
    return int(ids)
