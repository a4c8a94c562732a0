"""Writing the page, with its script, style and plotting library inside it."""

import html
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from pathlib import Path

from .._core.aliases import ArrayLike, Data, FilePath
from .._core.arguments import check_integer
from .._core.precision import numerical
from .._storage.staging import replacing
from ..cluster import EmbeddingClustering
from .content import content


@numerical
def report(
    model: EmbeddingClustering,
    x: Data,
    path: FilePath,
    texts: Iterable[str | None] | None = None,
    *,
    title: str = "Clusters",
    names: Mapping[int, str] | Sequence[str] | None = None,
    groups: ArrayLike | None = None,
    max_points: int = 10_000,
) -> Path:
    """Write one HTML file, which opens offline, with a map, a table and the tree of the clusters.

    It needs the ``report`` extra. The file holds the texts of the rows that it shows.

    Args:
        model: a fitted :class:`~torchmix.EmbeddingClustering`.
        x: the rows to show, which it labels; usually those of the fit.
        path: the file to write. If writing fails, an old one stays whole.
        texts: one for each row. They give the keywords, and are shown as they are.
        title: the page's heading.
        names: a name for each cluster, as a list or a dict.
        groups: each row's source, if the model was fitted with those.
        max_points: the most rows to show. Sizes and keywords still count all of them.
    """
    try:
        from plotly.offline import get_plotlyjs
    except ImportError as error:
        raise ImportError("report needs plotly: install torchmix's 'report' extra") from error
    if not isinstance(model, EmbeddingClustering):
        raise TypeError(f"expected an EmbeddingClustering, got {type(model).__name__}")
    check_integer("max_points", max_points)
    if not (path := Path(path)).resolve().parent.is_dir():
        raise ValueError(f"the folder of {path} does not exist")
    shown = content(model, x, texts, names, groups, max_points)
    folder = resources.files(__package__)
    parts = {
        "title": html.escape(str(title)),
        "style": folder.joinpath("page.css").read_text("utf-8"),
        "script": folder.joinpath("page.js").read_text("utf-8"),
        "plotly": get_plotlyjs(),
        # With no "<", no text can end the element that holds it.
        "data": json.dumps(shown, ensure_ascii=False, separators=(",", ":")).replace(
            "<", "\\u003c"
        ),
    }
    page = re.sub(
        r"\{\{(\w+)\}\}", lambda m: parts[m[1]], folder.joinpath("page.html").read_text("utf-8")
    )
    with replacing(path) as file:
        file.write(page.encode("utf-8", errors="replace"))
    return path
