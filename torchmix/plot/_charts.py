"""The Poincaré disc, and a pair of angles."""

import math

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from .._core.aliases import ArrayLike, Data
from .._core.geoopt import Manifold, geoopt
from ..data import Points, read_table
from ..manifolds import Torus, chart_of, hyperbolic
from ._style import as_numpy, new_axes, read_labels, scatter, shade_density

_RESOLUTION = 200


def _cells(reach: float) -> tuple[np.ndarray, torch.Tensor]:
    """Return the edges of a square grid from −reach to reach, and its cells' centres [n, n, 2]."""
    edges = np.linspace(-reach, reach, _RESOLUTION + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    return edges, torch.from_numpy(np.stack(np.meshgrid(middles, middles), -1))


def poincare_disc(
    x: Data,
    labels: ArrayLike | None = None,
    ax: Axes | None = None,
    *,
    manifold: Manifold | None = None,
    model: object = None,
) -> Axes:
    """Draw points of the hyperbolic plane in the unit disc.

    Args:
        x: [N, 2] on a ``PoincareBall``, or [N, 3] on a ``Lorentz`` hyperboloid.
        labels: [N], which colour the points.
        ax: where to draw; by default, a new figure.
        manifold: by default that of ``x`` if it has one, and else the ball of curvature −1.
        model: a fitted estimator, a module or a distribution, whose log-density is shaded.
    """
    unit = hyperbolic("PoincareBall", 1.0)
    manifold = manifold or getattr(x, "manifold", unit)
    if not isinstance(manifold, geoopt.PoincareBall | geoopt.Lorentz):
        raise ValueError(f"manifold must be a PoincareBall or a Lorentz, got {manifold!r}")
    shape = (2 + isinstance(manifold, geoopt.Lorentz),)
    table = read_table(x, Points(manifold), device="cpu", shape=shape)
    own = chart_of(manifold, shape)
    disc = chart_of(unit, (2,))
    rows = table.all_rows()
    # A distance in radii is the same in both charts.
    radius = float(manifold.k.detach().abs() ** (0.5 if shape == (3,) else -0.5))
    ax = ax or new_axes(6, 6)
    if model is not None:
        edges, cells = _cells(1.0)
        inside = disc.contains(cells, 0)
        points = own.exp(own.origin(rows), radius * disc.log(disc.origin(rows), cells[inside]))
        shade_density(ax, (edges, edges), model, points, inside)
    points = disc.exp(disc.origin(rows), own.log(own.origin(rows), rows) / radius)
    scatter(ax, as_numpy(points), read_labels(labels, table.size))
    ax.add_patch(Circle((0, 0), 1, fill=False, color="0.4"))
    ax.set(xlim=(-1.02, 1.02), ylim=(-1.02, 1.02), aspect="equal")
    ax.set_axis_off()
    return ax


def angle_pair(
    x: Data,
    labels: ArrayLike | None = None,
    ax: Axes | None = None,
    *,
    columns: tuple[int, int] = (0, 1),
    model: object = None,
) -> Axes:
    """Draw two of each row's angles on a square whose opposite edges meet: a Ramachandran plot.

    Args:
        x: [N, d], in radians.
        labels: [N], which colour the points.
        ax: where to draw; by default, a new figure.
        columns: the two angles to draw.
        model: a fitted estimator, a module or a distribution, whose log-density is shaded. Its
            rows must have just two angles.
    """
    table = read_table(x, Points(Torus()), device="cpu")
    size = table.rows.shape[0]
    if len(columns) != 2 or not all(-size <= column < size for column in columns):
        raise ValueError(f"columns must be two of the {size} angles, got {columns!r}")
    if model is not None and (size != 2 or columns[0] == columns[1]):
        raise ValueError(f"a density can be drawn only for rows of two angles, got {size}")
    ax = ax or new_axes(6, 5.5)
    if model is not None:
        edges, cells = _cells(math.pi)
        shade_density(ax, (edges, edges), model, cells.flatten(0, 1)[:, list(columns)])
    scatter(ax, as_numpy(table.all_rows()[:, list(columns)]), read_labels(labels, table.size))
    ticks = math.pi / 2 * np.arange(-2, 3)
    names = ["−π", "−π/2", "0", "π/2", "π"]
    for axis, column in zip((ax.xaxis, ax.yaxis), columns, strict=True):
        axis.set_ticks(ticks, names)
        axis.set_label_text(f"angle {column}")
    ax.set(xlim=(-math.pi, math.pi), ylim=(-math.pi, math.pi), aspect="equal")
    return ax
