"""Names for clusters at any level: the model's own, a user's list, or ones made from texts."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._inference.embeddings.names import distinct_names
from ._keywords import KEYWORDS, Corpus, Keywords
from ._phrases import names_from

Namer = Callable[[list[str], list[str]], str]


def read_name(name: object, source: str) -> str:
    """Return a name that a user's ``source`` gave."""
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"expected {source} to give a name as text, got {name!r:.60}")
    return "".join(name)


def read_names(
    names: Mapping[Any, Any] | Iterable[Any], ids: Sequence[int], count: int
) -> dict[Any, Any]:
    """Return names by id, from a dict, a Series, or a list for ``ids`` or all ``count`` ids."""
    if hasattr(names, "items"):
        given = dict(names.items())
        # A column of the summary is numbered by its rows, and not by the ids.
        if isinstance(names, Mapping) or [*given] != [*range(len(ids))]:
            return given
    listed = list(names)
    if len(listed) == len(ids):
        return dict(zip(ids, listed, strict=True))
    if len(listed) < count:
        raise ValueError(f"expected a name for clusters up to {count - 1}, got {len(listed)} names")
    return dict(enumerate(listed))


def by_namer(
    namer: Namer, keywords: list[Keywords], examples: Mapping[int, list[str]]
) -> dict[int, str]:
    """Return the names that a user's function gives the clusters that have ``examples``."""
    return {
        k: read_name(namer(keywords[k].terms[:KEYWORDS], texts), "namer").strip()
        for k, texts in examples.items()
        if texts or keywords[k].terms
    }


def names_at_level(
    names: Mapping[int, str],
    own: np.ndarray,
    level: np.ndarray,
    words: tuple[Corpus, np.ndarray, list[Keywords]] | None,
) -> dict[int, str]:
    """Return names for a ``level``'s clusters, whose rows are also in their ``own``.

    A cluster that is at both levels keeps its name. Others are named from the ``words`` of texts
    with their labels, or else after the largest cluster that they share rows with.
    """
    pairs, rows = np.unique(np.stack([level, own])[:, own >= 0], axis=1, return_counts=True)
    joined, parted = (np.bincount(side) for side in pairs)
    same = {}
    borrowed: dict[int, str] = {}
    for new, old in pairs.T[np.argsort(-rows, kind="stable")].tolist():
        if old in names and joined[new] == parted[old] == 1:
            same[new] = names[old]
        elif old in names:
            others = f" +{joined[new] - 1}" if joined[new] > 1 else ""
            borrowed.setdefault(new, names[old] + others)
    wanted = [k for k in np.unique(pairs[0]).tolist() if k not in same]
    made = names_from(*words, wanted, same.values()) if words else {}
    return distinct_names(same | borrowed | made)
