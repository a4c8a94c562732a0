"""SPD matrices as ellipses."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection
from matplotlib.colors import Normalize
from matplotlib.patches import Patch
from scipy.spatial import KDTree

from .._core.aliases import ArrayLike, Data
from ..regression import read_matrices
from ._names import Names, name_of
from ._style import as_numpy, colours_of, new_axes, read_labels

_KEY_ROWS = 20
_KEY_COLUMNS = 2


def _add_key(ax: Axes, labels: np.ndarray | None, names: Names) -> None:
    """Say what the colours mean: the largest clusters, or with no labels, orientations."""
    if labels is None:
        scale = ScalarMappable(Normalize(0, 180), "twilight")
        bar = ax.inset_axes((1.02, 0, 0.03, 1))
        ax.figure.colorbar(scale, cax=bar, ticks=[0, 90, 180], label="orientation (°)")
        return
    kinds, first, counts = np.unique(labels, return_index=True, return_counts=True)
    shown = np.sort(np.argsort(-counts, kind="stable")[: _KEY_ROWS * _KEY_COLUMNS])
    patches = [Patch(facecolor=colour) for colour in colours_of(labels)[first[shown]]]
    key = ax.legend(
        patches,
        [" "] * len(shown),
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        ncols=1 + (len(shown) > _KEY_ROWS),
    )
    # A legend would read dollar signs as mathematics, and may drop names with a leading underscore.
    for text, kind in zip(key.get_texts(), kinds[shown], strict=True):
        text.set(text=name_of(kind, names), parse_math=False, usetex=False)


def spd_ellipses(
    matrices: Data,
    positions: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    ax: Axes | None = None,
    *,
    names: Names = None,
) -> Axes:
    """Draw SPD matrices as ellipses at ``positions`` [N, 2], or in a row.

    A matrix larger than 2 × 2 is drawn as its ellipsoid's shadow on the first two axes. Without
    labels, colour shows orientation.

    Args:
        matrices: [N, n, n].
        positions: [N, 2], the ellipses' centres.
        labels: [N], by which to colour them.
        ax: the axes to draw on; by default, new ones.
        names: a list or a dict, which names the labels in the key.

    Returns:
        The axes.
    """
    x = as_numpy(read_matrices(matrices, "matrices", device="cpu").all_rows())
    in_a_row = np.c_[np.arange(len(x)), np.zeros(len(x))]
    positions = in_a_row if positions is None else as_numpy(positions)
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
    labels = None if labels is None else read_labels(labels, len(x))
    colours = plt.get_cmap("twilight")(angle / 180) if labels is None else colours_of(labels)
    ax = ax or new_axes(7, 6)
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
    low = positions.min(0) - spacing
    high = positions.max(0) + spacing
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    _add_key(ax, labels, names)
    return ax
