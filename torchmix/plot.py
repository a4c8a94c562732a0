"""Pictures of clusters and fits. Each function takes an optional Axes, and returns it."""

import math
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from sklearn.manifold import TSNE
from sklearn.utils.validation import check_is_fitted

from .data import Directions
from .data._rows import dense
from .data._table import read_table
from .inference._topics import reduce
from .regression._pairs import everything, read_matrices

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.collections import EllipseCollection, LineCollection
    from matplotlib.patheffects import withStroke
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("torchmix.plot needs matplotlib: install torchmix's 'plot' extra") from error

__all__ = [
    "cluster_tree",
    "embeddings",
    "spd_ellipses",
    "sphere_clusters",
    "sphere_density",
    "trace",
]

_MAX_NAMES = 40


def _numpy(value: Any) -> Any:
    return value.detach().cpu().numpy() if isinstance(value, torch.Tensor) else np.asarray(value)


def _labels(labels: Any, size: int) -> Any:
    labels = np.zeros(size, int) if labels is None else _numpy(labels)
    if labels.shape != (size,):
        raise ValueError(
            f"expected {size} labels, one for each row, got shape {list(labels.shape)}"
        )
    return labels


def _colours(labels: Any) -> Any:
    """Return a colour for each label, the same in every picture; −1 is grey."""
    if labels.dtype.kind not in "iu":
        labels = np.unique(labels, return_inverse=True)[1]
    pairs = plt.get_cmap("tab20").colors  # type: ignore[attr-defined]
    palette = np.array([*pairs[::2], *pairs[1::2], *plt.get_cmap("tab20b").colors])  # type: ignore[attr-defined]
    return np.where(labels[:, None] < 0, 0.8, palette[labels % len(palette)])


def _globe(ax: Axes | None) -> Axes:
    ax = ax or plt.figure(figsize=(8, 4.4)).add_subplot(projection="mollweide")
    ax.set(xticklabels=[], yticklabels=[])
    ax.grid(alpha=0.25)
    return ax


def sphere_clusters(x: Any, labels: Any = None, ax: Axes | None = None) -> Axes:
    """Draw directions [N, 3] by longitude and latitude, on an equal-area map by default."""
    table = read_table(x, Directions(), device="cpu", shape=(3,))
    points, labels = _numpy(table.spread(everything(table), math.nan)), _labels(labels, table.size)
    ax = _globe(ax)
    longitude, latitude = (
        np.arctan2(points[:, 1], points[:, 0]),
        np.arcsin(points[:, 2].clip(-1, 1)),
    )
    ax.scatter(
        longitude, latitude, s=np.clip(2e4 / len(points), 1, 20), c=_colours(labels), linewidths=0
    )
    return ax


def sphere_density(model: Any, ax: Axes | None = None, resolution: int = 180) -> Axes:
    """Draw the log-density of a fitted estimator, a module or a distribution on the 2-sphere."""
    edges = (
        np.linspace(-math.pi, math.pi, 2 * resolution + 1),
        np.linspace(-math.pi / 2, math.pi / 2, resolution + 1),
    )
    longitude, latitude = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges))
    grid = np.stack(
        [
            np.cos(latitude) * np.cos(longitude),
            np.cos(latitude) * np.sin(longitude),
            np.sin(latitude),
        ],
        -1,
    )
    points = torch.from_numpy(grid).float().flatten(0, 1)
    with torch.no_grad():
        if hasattr(model, "score_samples"):
            values = model.score_samples(points)
        else:
            like = (
                next(model.parameters()) if isinstance(model, torch.nn.Module) else model.sample()
            )
            values = model.log_prob(points.to(like.device))
    values, ax = _numpy(values).reshape(latitude.shape), _globe(ax)
    high = np.quantile(values, 0.999)
    mesh = ax.pcolormesh(
        *edges, values, vmin=max(values.min(), high - 10), vmax=high, cmap="magma", rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="log-density", shrink=0.7)
    return ax


def embeddings(x: Any, labels: Any = None, ax: Axes | None = None, max_points: int = 5000) -> Axes:
    """Draw a t-SNE view of at most ``max_points`` rows, naming the largest clusters."""
    table = read_table(x, Directions(takes_sparse=True), device="cpu")
    chosen = torch.from_numpy(np.random.default_rng(0).permutation(len(table.rows))[:max_points])
    labels = _labels(labels, table.size)[
        _numpy(chosen if table.kept is None else table.kept[chosen])
    ]
    z = reduce(dense(table.rows.read(chosen))).numpy()
    view = (
        TSNE(perplexity=min(30, (len(z) - 1) / 3), random_state=0).fit_transform(z)
        if len(z) > 4
        else z[:, :2]
    )
    ax = ax or plt.figure(figsize=(7, 7)).add_subplot()
    ax.scatter(
        view[:, 0], view[:, 1], s=np.clip(2e4 / len(z), 3, 30), c=_colours(labels), linewidths=0
    )
    names, counts = np.unique(labels, return_counts=True)
    for name in names[np.argsort(-counts)[: _MAX_NAMES * (len(names) > 1)]]:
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


def cluster_tree(model: Any, ax: Axes | None = None, n_leaves: int | None = None) -> Axes:
    """Draw the top of an ``EmbeddingClustering``'s tree, with its chosen level dashed.

    A join's height is the number of clusters that it parts. Leaves show their cluster's id.
    """
    check_is_fitted(model)
    if not hasattr(model, "levels_"):
        raise TypeError(f"expected an EmbeddingClustering, got {type(model).__name__}")
    tree, owner = model._atlas.tree, _numpy(model._atlas.owner)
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
    colours = np.where(np.array(owners)[:, None] < 0, 0.3, _colours(np.array(owners, int)))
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
    named = order if model.n_clusters_ <= count <= 2 * _MAX_NAMES else []
    ax.set_xticks(range(len(named)), map(str, owner[named]), fontsize=7)
    return ax


def trace(model: Any, ax: Axes | None = None, quantity: str | None = None) -> Axes:
    """Draw one entry of an estimator's ``trace_``, by default K, with any warm-up shaded."""
    check_is_fitted(model, "trace_")
    quantity = quantity or (
        "n_clusters" if "n_clusters" in model.trace_ else next(iter(model.trace_), "")
    )
    if quantity not in model.trace_:
        raise ValueError(f"quantity must be one of {list(model.trace_)}, got {quantity!r}")
    ax = ax or plt.figure(figsize=(7, 3.5)).add_subplot()
    values = model.trace_[quantity]
    ax.plot(np.arange(1, len(values) + 1), values, drawstyle="steps-mid")
    if "sampling" in model.trace_ and not model.trace_["sampling"].all():
        ax.axvspan(0.5, (~model.trace_["sampling"]).sum() + 0.5, color="0.9", label="warm-up")
        ax.legend(frameon=False)
    if values.dtype.kind == "i":
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="step", ylabel=quantity)
    return ax


def spd_ellipses(
    matrices: Any, positions: Any = None, labels: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw SPD matrices as ellipses at ``positions`` [N, 2], or in a row.

    A matrix larger than 2 × 2 is drawn as its ellipsoid's shadow on the first two axes. Without
    labels, colour shows orientation.
    """
    x = _numpy(everything(read_matrices(matrices, "matrices", device="cpu")))
    positions = (
        np.c_[np.arange(len(x)), np.zeros(len(x))] if positions is None else _numpy(positions)
    )
    if x.shape[1] < 2 or positions.shape != (len(x), 2):
        raise ValueError(
            f"expected matrices of size 2 or more and positions [{len(x)}, 2], "
            f"got {x.shape} and {positions.shape}"
        )
    values, vectors = np.linalg.eigh(x[:, :2, :2])
    angle = np.degrees(np.arctan2(vectors[:, 1, 1], vectors[:, 0, 1])) % 180
    gaps = KDTree(positions).query(positions, 2)[0][:, 1]
    gaps = gaps[np.isfinite(gaps) & (gaps > 0)]
    spacing = np.median(gaps) if len(gaps) else 1.0
    minor, major = (0.95 * spacing * np.sqrt(values / np.quantile(values[:, 1], 0.95))).T
    colours = (
        plt.get_cmap("twilight")(angle / 180)
        if labels is None
        else _colours(_labels(labels, len(x)))
    )
    ax = ax or plt.figure(figsize=(6, 6)).add_subplot()
    style = {"facecolors": colours, "edgecolors": "0.3", "linewidths": 0.3}
    ax.add_collection(
        EllipseCollection(
            major,
            minor,
            angle,
            units="xy",
            offsets=positions,
            offset_transform=ax.transData,
            **style,
        )
    )
    low, high = positions.min(0) - spacing, positions.max(0) + spacing
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    return ax
