"""A flat view of embeddings."""

import numpy as np
import torch
from matplotlib.axes import Axes

from .._core.aliases import ArrayLike, Data
from .._core.arguments import check_choice
from .._core.vectors import dense
from .._inference.layout import layout
from ..cluster import EmbeddingClustering, read_names
from ..data import Directions, Vectors, read_table
from ._names import MAX_NAMES, Names, name_of, write_names
from ._style import as_numpy, colours_of, new_axes, read_labels


def _middle(points: np.ndarray) -> np.ndarray:
    """Return the point nearest to the median, which may itself lie between a cluster's parts."""
    return points[np.square(points - np.median(points, 0)).sum(1).argmin()]


def embeddings(
    x: Data | None,
    labels: ArrayLike | EmbeddingClustering | None = None,
    ax: Axes | None = None,
    max_points: int = 5000,
    *,
    names: Names = None,
    metric: str = "cosine",
    coordinates: ArrayLike | None = None,
    return_coordinates: bool = False,
) -> Axes | tuple[Axes, np.ndarray]:
    """Draw a map of rows on which neighbours stay together, naming the largest clusters.

    Args:
        x: rows [N, D]; None will do if ``coordinates`` are given.
        labels: [N], which colour the points; or the model of these rows, with its names.
        ax: where to draw; by default, a new figure.
        max_points: a cap on the rows that are laid out, which are then a random sample.
        names: a list or a dict with a name for each label.
        metric: "cosine" or "euclidean".
        coordinates: [N, 2], from UMAP or an earlier call. A row with NaN isn't drawn.
        return_coordinates: also return those of every row, with NaN for any that isn't drawn.
    """
    check_choice("metric", metric, ("cosine", "euclidean"))
    if isinstance(labels, EmbeddingClustering):
        names = (labels.cluster_names_ or None) if names is None else names
        labels = labels.labels_
    if coordinates is not None:
        places = np.array(as_numpy(coordinates), float)
        if places.shape[1:] != (2,) or not np.isfinite(places).all(1).any():
            raise ValueError(
                f"expected finite coordinates of shape [N, 2], got {list(places.shape)}"
            )
    elif x is None:
        raise ValueError("expected rows x, or their coordinates")
    else:
        space = Directions(takes_sparse=True) if metric == "cosine" else Vectors()
        table = read_table(x, space, device="cpu")
        shuffled = np.random.default_rng(0).permutation(len(table.rows))
        chosen = torch.from_numpy(np.sort(shuffled[:max_points]))
        places = np.full((table.size, 2), np.nan)
        position = chosen if table.kept is None else table.kept[chosen]
        places[as_numpy(position)] = layout(dense(table.rows.read(chosen))).numpy()
    drawn = np.isfinite(places).all(1)
    view = places[drawn]
    labels = read_labels(labels, len(places))[drawn]
    kinds, counts = np.unique(labels, return_counts=True)
    side = 7 if len(kinds) <= 30 else 10
    ax = ax or new_axes(side, side)
    ax.scatter(
        view[:, 0],
        view[:, 1],
        s=np.clip(2e4 / len(view), 3, 30),
        c=colours_of(labels),
        linewidths=0,
    )
    ax.set(xticks=[], yticks=[], aspect="equal")
    if len(kinds) > 1 or names is not None:
        ids = [kind for kind in kinds.tolist() if isinstance(kind, int) and kind >= 0]
        names = names if names is None or not ids else read_names(names, ids, ids[-1] + 1)
        kinds = kinds[np.argsort(-counts, kind="stable")[:MAX_NAMES]]
        middles = np.array([_middle(view[labels == kind]) for kind in kinds])
        write_names(ax, middles, [name_of(kind, names) for kind in kinds])
    return (ax, places) if return_coordinates else ax
