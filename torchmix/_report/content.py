"""What the page shows, as plain values."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.aliases import ArrayLike, Data
from .._core.groups import group_means, rank_in_group
from .._inference.embeddings.names import distinct_names
from .._inference.embeddings.sketches import match, sketched, sketches
from .._inference.layout import layout
from ..cluster import (
    CANDIDATES,
    Corpus,
    EmbeddingClustering,
    names_at_level,
    names_from,
    read_names,
    read_texts,
)
from ..data import Rows, Table
from .fields import field, read_columns

# Every cluster gets so many of the rows, before the rest are drawn at random.
_ROWS_EACH = 5
# The bytes that the page may take for 10,000 rows or fewer, and that one text may.
_PAGE_BYTES = 6_800_000
_PAGE_ROWS = 10_000
_LONGEST_TEXT = 2000
# Each level has so many times the clusters of the last, up to so many times the model's own.
_LEVEL_STEP = 1.5
_FINEST = 6
_MOST_FINER = 1500  # A budget for speed: no finer level has more clusters.
_WORDS = 8
_QUESTIONS = 20


def serialised(value: object) -> str:
    """Return JSON with no "<", so that no text can end the element that holds it."""
    return json.dumps(value, ensure_ascii=False, separators=(",", ":")).replace("<", "\\u003c")


def _bytes(value: object) -> int:
    return len(serialised(value).encode(errors="replace"))


def _shortened(text: str, limit: int) -> str:
    """Cut a text by the bytes that it takes in the page, where some characters are escaped."""
    kept = text[:limit]
    while kept and (size := _bytes(kept) - 2) > limit:
        kept = kept[: len(kept) * limit // size]
    return kept + "…" * (len(kept) < len(text))


def _fit_into(lists: list[list[str]], room: int) -> None:
    """Shorten the longest texts in these lists, in place, until they take so many bytes."""
    sizes = np.sort([_bytes(text[:_LONGEST_TEXT]) for texts in lists for text in texts] or [0])
    totals = sizes.cumsum() + sizes * np.arange(len(sizes))[::-1]
    limit = _LONGEST_TEXT
    if totals[-1] > room:
        whole = int(np.searchsorted(totals, room))
        limit = min(max(int(room - sizes[:whole].sum()) // (len(sizes) - whole) - 6, 40), limit)
    for texts in lists:
        texts[:] = [_shortened(text, limit) for text in texts]


def _sample(labels: Tensor, size: int) -> Tensor:
    generator = torch.Generator(labels.device).manual_seed(0)
    order = torch.randperm(len(labels), generator=generator, device=labels.device)
    turn = rank_in_group(labels[order]).clamp_max(_ROWS_EACH)
    return order[turn.argsort(stable=True)[:size]].sort().values


def _drawn_in(points: Tensor) -> Tensor:
    """Bring far islands nearer, or they would leave the rest of the map no room."""
    points = points - points.quantile(0.5, 0)
    radius = torch.linalg.vector_norm(points, dim=1, keepdim=True)
    excess = (radius / radius.quantile(0.85).clamp_min(1e-9)).clamp_min(1)
    return points * (1 + 0.5 * excess.log()) / excess


def _level_counts(model: EmbeddingClustering, own: int) -> list[int]:
    """Return the numbers of clusters on the slider. At most one is finer than the components."""
    components = len(model.component_labels_)
    finest = min(max(_FINEST * own, 12), len(model._with_rows().sample), max(_MOST_FINER, own))
    counts = {round(own * _LEVEL_STEP**power) for power in range(-30, 8)} | {*model.levels_}
    counts = {count for count in counts if 2 <= count <= min(finest, components)}
    return sorted(counts | {own, min(finest, max(components, 2 * own))})


def _clusters(
    labels: np.ndarray,
    ids: list[int],
    names: Mapping[int, Any],
    corpus: Corpus | None,
    own: np.ndarray | None = None,
) -> list[dict[str, Any]]:
    """Describe a level. ``names`` are its clusters', or else those of the rows' ``own`` labels."""
    count = max(ids) + 1
    keywords = corpus.keywords(labels, count, CANDIDATES) if corpus else None
    words = (corpus, labels, keywords) if corpus and keywords else None
    if own is not None:
        names = names_at_level(names, own, labels, words)
    elif words:
        made = names_from(*words, [k for k in ids if k not in names], names.values())
        names = distinct_names({**names, **made}) | dict(names)
    sizes = np.bincount(labels + 1, minlength=count + 1)[1:]
    return [
        {
            "id": k,
            "size": int(sizes[k]),
            "name": names.get(k),
            "words": keywords[k].terms[:_WORDS] if keywords else [],
        }
        for k in ids
    ]


def _questions(model: EmbeddingClustering, table: Table, rows: Rows) -> tuple[list[list[int]], int]:
    """Return the model's best questions among these rows, and the position of the first row.

    There are none unless these are the rows that the model knows by those positions.
    """
    state = model._with_rows()
    start, stop = state.latest
    if table.size not in (state.seen, stop - start):
        return [], 0
    first = 0 if table.size == state.seen else start
    asked = model.questions(_QUESTIONS if table.size == state.seen else 5 * _QUESTIONS)
    pairs = torch.as_tensor(asked, device=rows.device)
    usable = table.spread(rows.arange(len(rows)), -1)
    index = usable[(pairs - first).clamp(0, table.size - 1)].flatten()
    theirs = state.tracked[state.at(pairs.flatten())]
    entries = sketched(state.components, theirs.component, theirs.sketch, state.tolerance)
    given = sketches(rows.local(index.clamp_min(0)))
    alike = match(entries, given) == match(entries, theirs.sketch)
    fits = alike.view(-1, 2) & (pairs >= first) & (pairs < first + table.size)
    return pairs[fits.all(1)][:_QUESTIONS].tolist(), first


def content(
    model: EmbeddingClustering,
    x: Data,
    texts: Iterable[str | None] | None,
    columns: object,
    names: Mapping[int, str] | Iterable[str] | None,
    groups: ArrayLike | None,
    max_points: int,
) -> dict[str, Any]:
    """Return the clusters at several levels, a sample of the rows, and the model's questions."""
    summary = model.summary()
    table = model._read_new(x)
    written = None if texts is None else read_texts(texts, table.size)
    fields = read_columns(columns, table.size)
    rows = model._rows(table, groups)
    if not len(rows):
        raise ValueError("expected at least one row that is not all zero")
    ids = summary["cluster"].tolist()
    classes = zip(ids, summary.get("class", ()), strict=False)
    named = {k: name for k, name in classes if name is not None and name != -1}
    named |= model.cluster_names_
    named |= {} if names is None else read_names(names, ids, model.n_clusters_)
    named = {k: str(named[k]) for k in ids if named.get(k) is not None}

    placed = model._labeller.place(rows)
    labels = model._labeller.labels(placed)
    chosen = _sample(labels, max_points)
    points = rows.read(chosen)
    centres = group_means(points, labels[chosen] + 1, model.n_clusters_ + 1)[0]
    # A cluster's rows are listed from the most typical.
    distance = torch.linalg.vector_norm(points - centres[labels[chosen] + 1], dim=1)
    order = distance.argsort(stable=True)
    positions = (chosen if table.kept is None else table.kept[chosen])[order].tolist()

    own = table.spread(labels, -1).cpu().numpy()
    corpus = Corpus(written, own >= 0) if written else None
    clusters = _clusters(own, ids, named, corpus)
    for place, cluster in enumerate(clusters):
        measures = [name for name in ("coherence", "stability") if name in summary]
        cluster |= {name: round(float(summary[name][place]), 3) for name in measures}
    named = {cluster["id"]: cluster["name"] for cluster in clusters if cluster["name"]}
    levels: list[list[dict[str, Any]] | None] = []
    paths = []
    for count in _level_counts(model, len(ids)):
        level = table.spread(model._placed_at(rows, placed, count), -1).cpu().numpy()
        paths.append(level[positions])
        others = count != len(ids)
        levels.append(_clusters(level, [*range(count)], named, corpus, own) if others else None)
    # Rows that share a cluster at every level share one list of those.
    distinct, path = np.unique(np.stack(paths, 1), axis=0, return_inverse=True)

    pairs, first = _questions(model, table, rows) if written else ([], 0)
    asked = [written[row - first] for pair in pairs for row in pair] if written else []
    _fit_into([asked], len(asked) * 2 * _LONGEST_TEXT)
    shown = {
        "total": table.size,
        "unclustered": int((own < 0).sum()),
        "clusters": clusters,
        "levels": levels,
        "paths": distinct.tolist(),
        "path": path.flatten().tolist(),
        "points": _drawn_in(layout(points))[order].double().round(decimals=2).mT.tolist(),
        "positions": positions,
        "questions": {"pairs": pairs, "texts": asked},
    }
    described = [field(name, column, positions) for name, column in fields.items()]
    listed = written and [written[row] for row in positions]
    rest = _bytes([shown, [{**one, "values": None} for one in described]])
    room = _PAGE_BYTES * max(len(positions), _PAGE_ROWS) // _PAGE_ROWS - rest
    _fit_into([listed or [], *(one["values"] for one in described)], room)
    return {**shown, "fields": described, "texts": listed}
