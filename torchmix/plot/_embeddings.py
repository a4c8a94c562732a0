"""A flat view of embeddings."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from sklearn.manifold import TSNE

from .._core.aliases import ArrayLike, Data
from .._core.vectors import dense
from .._inference.graph.topics import reduce
from ..data import Directions, read_table
from ._style import MAX_NAMES, as_numpy, colours_of, read_labels


def embeddings(
    x: Data, labels: ArrayLike | None = None, ax: Axes | None = None, max_points: int = 5000
) -> Axes:
    """Draw a t-SNE view of at most ``max_points`` rows, naming the largest clusters."""
    table = read_table(x, Directions(takes_sparse=True), device="cpu")
    chosen = torch.from_numpy(np.random.default_rng(0).permutation(len(table.rows))[:max_points])
    labels = read_labels(labels, table.size)[
        as_numpy(chosen if table.kept is None else table.kept[chosen])
    ]
    z = reduce(dense(table.rows.read(chosen))).numpy()
    view = (
        TSNE(perplexity=min(30, (len(z) - 1) / 3), random_state=0).fit_transform(z)
        if len(z) > 4
        else z[:, :2]
    )
    ax = ax or plt.figure(figsize=(7, 7)).add_subplot()
    ax.scatter(
        view[:, 0], view[:, 1], s=np.clip(2e4 / len(z), 3, 30), c=colours_of(labels), linewidths=0
    )
    names, counts = np.unique(labels, return_counts=True)
    for name in names[np.argsort(-counts)[: MAX_NAMES * (len(names) > 1)]]:
        halo = [withStroke(linewidth=3, foreground="white")]
        ax.text(
            *np.median(view[labels == name], 0),
            s=str(name),
            ha="center",
            va="center",
            parse_math=False,
            path_effects=halo,
        )  # type: ignore[misc]
    ax.set(xticks=[], yticks=[], aspect="equal")
    return ax
