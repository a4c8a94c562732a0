"""The tree of clusters."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from sklearn.utils.validation import check_is_fitted

from ._style import MAX_NAMES, as_numpy, colours_of


def cluster_tree(model: Any, ax: Axes | None = None, n_leaves: int | None = None) -> Axes:
    """Draw the top of an ``EmbeddingClustering``'s tree, with its chosen level dashed.

    A join's height is the number of clusters that it parts. Leaves show their cluster's id.
    """
    check_is_fitted(model)
    if not hasattr(model, "levels_"):
        raise TypeError(f"expected an EmbeddingClustering, got {type(model).__name__}")
    tree, owner = model._atlas.tree, as_numpy(model._atlas.owner)
    count = min(len(tree), n_leaves or max(2 * model.n_clusters_, 8))
    joins = tree.joins[len(tree) - count :].tolist() or [[0, 0]]
    order = [joins[-1][0]]
    for first, second in joins[::-1][: count - 1]:
        order.insert(order.index(first) + 1, second)
    tips = {leaf: (float(place), 1.25 * count) for place, leaf in enumerate(order)}
    segments, owners = [], []
    for level, (first, second) in zip(range(count, 1, -1), joins, strict=False):
        (left, left_height), (right, right_height) = tips[first], tips[second]
        segments.append([(left, left_height), (left, level), (right, level), (right, right_height)])
        owners.append(owner[first] if level > model.n_clusters_ else -1)
        tips[first] = (left + right) / 2, level
    ax = ax or plt.figure(figsize=(9, 4.5)).add_subplot()
    colours = np.where(np.array(owners)[:, None] < 0, 0.3, colours_of(np.array(owners, int)))
    ax.add_collection(LineCollection(segments, colors=colours))
    ax.axhline(model.n_clusters_ + 0.5, color="0.5", linestyle="--", linewidth=1)
    ax.set(
        yscale="log",
        ylim=(1.25 * count, 1.5),
        xlim=(-1, count),
        ylabel="clusters",
        xlabel="cluster",
    )
    ticks = [k for k in (2, 3, 5, 10, 20, 50, 100, 200, 500) if k <= count]
    ax.set_yticks(ticks, map(str, ticks))
    ax.minorticks_off()
    named = order if model.n_clusters_ <= count <= 2 * MAX_NAMES else []
    ax.set_xticks(range(len(named)), map(str, owner[named]), fontsize=7)
    return ax
