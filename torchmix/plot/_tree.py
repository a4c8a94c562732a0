"""The tree of clusters."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ..cluster import read_names
from ._names import MAX_NAMES, Names, name_of
from ._style import as_numpy, colours_of, new_axes

# Up to so many clusters, their own branches are drawn too.
_FEW = 20


def _name_leaves(ax: Axes, clusters: np.ndarray, others: np.ndarray, names: Names) -> None:
    """Name each run of leaves that is one cluster, in letters small enough not to touch.

    A leaf that holds ``others`` too says how many.
    """
    starts = np.flatnonzero(np.diff(clusters, prepend=-1))
    middles = (starts + np.r_[starts[1:], len(clusters)] - 1) / 2
    texts = [name_of(clusters[k], names) + (f" +{others[k]}" if others[k] else "") for k in starts]
    room = 72 * ax.bbox.width / ax.figure.dpi / (len(clusters) + 1)
    upright = names is None and 0.65 * 8 * max(map(len, texts)) < room
    size = 8 if upright else min(0.85 * room, 9)
    rotation = 0 if upright else 90
    ax.set_xticks(middles, texts, fontsize=size, rotation=rotation, parse_math=False, usetex=False)


def cluster_tree(
    model: BaseEstimator,
    ax: Axes | None = None,
    n_leaves: int | None = None,
    *,
    names: Names = None,
) -> Axes:
    """Draw the top of an ``EmbeddingClustering``'s tree, with its chosen level dashed.

    A join's height is the number of clusters that it parts. Each cluster has its name or id below
    it, or its entry in ``names``, a list or a dict. With fewer leaves than clusters, a leaf is
    named after its largest.

    Args:
        model: a fitted ``EmbeddingClustering``.
        ax: the axes to draw on; by default, new ones.
        n_leaves: the most leaves to draw.
        names: a list or a dict, with a name for each id.

    Returns:
        The axes.
    """
    check_is_fitted(model)
    if not hasattr(model, "levels_"):
        raise TypeError(f"expected an EmbeddingClustering, got {type(model).__name__}")
    tree = model._labeller.atlas.tree
    owner = as_numpy(model._labeller.atlas.owner)
    ids = np.unique(owner).tolist()
    clusters = len(ids)
    given = model.cluster_names_ if names is None else read_names(names, ids, model.n_clusters_)
    names = given or None
    count = min(len(tree), n_leaves or (max(2 * clusters, 8) if clusters <= _FEW else clusters))
    joins = tree.joins[len(tree) - count :].tolist() or [[0, 0]]
    order = [joins[-1][0]]
    for first, second in joins[::-1][: count - 1]:
        order.insert(order.index(first) + 1, second)
    tips = {leaf: (float(place), 1.25 * count) for place, leaf in enumerate(order)}
    segments = []
    owners = []
    for level, (first, second) in zip(range(count, 1, -1), joins, strict=False):
        left, left_height = tips[first]
        right, right_height = tips[second]
        segments.append([(left, left_height), (left, level), (right, level), (right, right_height)])
        owners.append(owner[first] if level > clusters else -1)
        tips[first] = (left + right) / 2, level
    ax = ax or new_axes(max(9, min(count, MAX_NAMES) / 7), 4.5 if names is None else 6.5)
    colours = np.where(np.array(owners)[:, None] < 0, 0.3, colours_of(np.array(owners, int)))
    ax.add_collection(LineCollection(segments, colors=colours))
    ax.axhline(clusters + 0.5, color="0.5", linestyle="--", linewidth=1)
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
    ax.set_xticks([])
    if count <= MAX_NAMES:
        leaf = as_numpy(tree.cut(count))
        sizes = as_numpy(model.cluster_sizes_)
        members = [np.unique(owner[leaf == leaf[tip]]) for tip in order]
        largest = np.array([some[sizes[some].argmax()] for some in members])
        _name_leaves(ax, largest, np.array([len(some) - 1 for some in members]), names)
    return ax
