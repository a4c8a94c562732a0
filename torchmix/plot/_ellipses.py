"""SPD matrices as ellipses."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from scipy.spatial import KDTree

from .._core.aliases import ArrayLike, Data
from ..regression import read_matrices
from ._style import as_numpy, colours_of, read_labels


def spd_ellipses(
    matrices: Data,
    positions: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw SPD matrices as ellipses at ``positions`` [N, 2], or in a row.

    A matrix larger than 2 × 2 is drawn as its ellipsoid's shadow on the first two axes. Without
    labels, colour shows orientation.
    """
    x = as_numpy(read_matrices(matrices, "matrices", device="cpu").all_rows())
    positions = (
        np.c_[np.arange(len(x)), np.zeros(len(x))] if positions is None else as_numpy(positions)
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
        else colours_of(read_labels(labels, len(x)))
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
