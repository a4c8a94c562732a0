"""Writing the page, with its data, script and style inside it."""

import html
import re
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import Path

from .._core.aliases import ArrayLike, Data, FilePath
from .._core.arguments import check_integer
from .._core.precision import numerical
from .._storage.staging import replacing
from ..cluster import EmbeddingClustering
from .content import content, serialised

_SCRIPTS = "state.js", "map.js", "answers.js", "panels.js"


@numerical
def report(
    model: EmbeddingClustering,
    x: Data,
    path: FilePath,
    texts: Iterable[str | None] | None = None,
    columns: object = None,
    *,
    title: str = "Clusters",
    names: Mapping[int, str] | Iterable[str] | None = None,
    groups: ArrayLike | None = None,
    max_points: int = 10_000,
) -> Path:
    """Write one HTML file, which opens offline, to explore the clusters and answer questions in.

    The file holds the texts and columns of the rows that it shows.

    Args:
        model: a fitted :class:`~torchmix.EmbeddingClustering`.
        x: the rows to show, which it labels; usually those of the fit.
        path: the file to write. If writing fails, an old one stays whole.
        texts: one for each row. They give the keywords, and are shown as they are.
        columns: a dict or a DataFrame with a value for each row, to colour and filter by.
        title: the page's heading.
        names: a list or a dict of names, to show in place of the model's own.
        groups: each row's source, if the model was fitted with those.
        max_points: the most rows to show. Sizes and keywords still count all of them.

    Returns:
        The file's path.
    """
    if not isinstance(model, EmbeddingClustering):
        raise TypeError(f"expected an EmbeddingClustering, got {type(model).__name__}")
    check_integer("max_points", max_points)
    if not (path := Path(path)).resolve().parent.is_dir():
        raise ValueError(f"the folder of {path} does not exist")
    shown = content(model, x, texts, columns, names, groups, max_points)
    folder = resources.files(__package__)
    parts = {
        "title": html.escape(str(title)),
        "style": folder.joinpath("page.css").read_text("utf-8"),
        "script": "\n".join(folder.joinpath(name).read_text("utf-8") for name in _SCRIPTS),
        "data": serialised(shown),
    }
    template = folder.joinpath("page.html").read_text("utf-8")
    page = re.sub(r"\{\{(\w+)\}\}", lambda m: parts[m[1]], template)
    with replacing(path) as file:
        file.write(page.encode("utf-8", errors="replace"))
    return path
