"""What the page shows, as plain values."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.aliases import ArrayLike, Data
from .._core.groups import group_means, rank_in_group
from .._inference.layout import layout
from ..cluster import EmbeddingClustering, keywords, read_texts

# Every cluster gets so many of the rows, before the rest are drawn at random.
_ROWS_EACH = 5
# The bytes that all texts may take, and that one may.
_TEXT_BYTES, _LONGEST_TEXT = 7_000_000, 2000


def _sample(labels: Tensor, size: int) -> Tensor:
    generator = torch.Generator(labels.device).manual_seed(0)
    order = torch.randperm(len(labels), generator=generator, device=labels.device)
    turn = rank_in_group(labels[order]).clamp_max(_ROWS_EACH)
    return order[turn.argsort(stable=True)[:size]].sort().values


def _shortened(text: str, limit: int) -> str:
    """Cut a text by the bytes that it takes in the page, where some characters are escaped."""
    encoded = text[: limit + 1].encode(errors="replace")
    escaped = sum(byte < 32 or byte in b'<"\\' for byte in encoded)
    limit = limit * len(encoded) // max(len(encoded) + 5 * escaped, 1) if escaped else limit
    return encoded[:limit].decode(errors="ignore") + "…" * (len(encoded) > limit)


def content(
    model: EmbeddingClustering,
    x: Data,
    texts: Iterable[str | None] | None,
    names: Mapping[int, str] | Sequence[str] | None,
    groups: ArrayLike | None,
    max_points: int,
) -> dict[str, Any]:
    """Return the clusters, their tree and a sample of the rows."""
    table, state, summary = model._read_new(x), model._with_rows(), model.summary()
    written = None if texts is None else read_texts(texts, table.size)
    rows = model._rows(table, groups)
    if not len(rows):
        raise ValueError("expected at least one row that is not all zero")
    labels = model._labeller.labels(model._labeller.place(rows))
    every = table.spread(labels, -1).cpu().numpy()
    sizes = np.bincount(every + 1, minlength=len(state) + 1)
    words = keywords(written, every, len(state)) if written else [{}] * len(state)
    named: Mapping[int, str] = {}
    if names is not None:
        named = names if isinstance(names, Mapping) else dict(enumerate(names))
    clusters = []
    for place, k in enumerate(summary["cluster"].tolist()):
        known = summary["class"][place] if "class" in summary else None
        name = named.get(k, None if known is None or known == -1 else known)
        figures: dict[str, float] = {
            c: float(summary[c][place]) for c in ("coherence", "stability") if c in summary
        }
        clusters.append(
            {
                "id": k,
                "size": int(sizes[k + 1]),
                "name": None if name is None else str(name),
                **figures,
                "nearest": int(summary["nearest"][place]),
                "words": [*words[k].items()],
            }
        )

    chosen = _sample(labels, max_points)
    points, labels = rows.read(chosen), labels[chosen]
    centres = group_means(points, labels + 1, len(state) + 1)[0]
    # A cluster's rows are listed from the most typical.
    order = torch.linalg.vector_norm(points - centres[labels + 1], dim=1).argsort(stable=True)
    positions = (chosen if table.kept is None else table.kept[chosen])[order].tolist()
    limit = min(_TEXT_BYTES // len(positions), _LONGEST_TEXT)
    return {
        "total": table.size,
        "unclustered": int(sizes[0]),
        "clusters": clusters,
        "linkage": model.linkage_[:, :2].astype(int).tolist(),
        "points": layout(points)[order].double().round(decimals=2).mT.tolist(),
        "labels": labels[order].tolist(),
        "positions": positions,
        "texts": written and [_shortened(written[row], limit) for row in positions],
    }
