"""A flat view of embeddings."""

import numpy as np
import torch
from matplotlib.axes import Axes
from sklearn.manifold import TSNE

from .._core.aliases import ArrayLike, Data
from .._core.vectors import dense
from .._inference.graph.graph import standardised
from .._inference.graph.loud_axes import widest_axes
from ..data import Directions, read_table
from ._names import MAX_NAMES, Names, name_of, write_names
from ._style import as_numpy, colours_of, new_axes, read_labels


def _middle(points: np.ndarray) -> np.ndarray:
    """Return the point nearest to the median, which may itself lie between a cluster's parts."""
    return points[np.square(points - np.median(points, 0)).sum(1).argmin()]


def embeddings(
    x: Data,
    labels: ArrayLike | None = None,
    ax: Axes | None = None,
    max_points: int = 5000,
    *,
    names: Names = None,
) -> Axes:
    """Draw a t-SNE view of at most ``max_points`` rows, naming the largest clusters.

    ``names`` is a list or a dict with a name for each label.
    """
    table = read_table(x, Directions(takes_sparse=True), device="cpu")
    chosen = torch.from_numpy(np.random.default_rng(0).permutation(len(table.rows))[:max_points])
    labels = read_labels(labels, table.size)[
        as_numpy(chosen if table.kept is None else table.kept[chosen])
    ]
    rows = standardised(dense(table.rows.read(chosen)))
    z = (rows @ widest_axes(rows, 64)).numpy()
    view = (
        TSNE(perplexity=min(30, (len(z) - 1) / 3), random_state=0).fit_transform(z)
        if len(z) > 4
        else np.pad(z, ((0, 0), (0, 1)))[:, :2]
    )
    kinds, counts = np.unique(labels, return_counts=True)
    side = 7 if len(kinds) <= 30 else 10
    ax = ax or new_axes(side, side)
    ax.scatter(
        view[:, 0], view[:, 1], s=np.clip(2e4 / len(z), 3, 30), c=colours_of(labels), linewidths=0
    )
    ax.set(xticks=[], yticks=[], aspect="equal")
    if len(kinds) > 1 or names is not None:
        kinds = kinds[np.argsort(-counts, kind="stable")[:MAX_NAMES]]
        middles = np.array([_middle(view[labels == kind]) for kind in kinds])
        write_names(ax, middles, [name_of(kind, names) for kind in kinds])
    return ax
