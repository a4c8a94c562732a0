"""Maps of the 2-sphere."""

import math

import numpy as np
import torch
from matplotlib.axes import Axes

from .._core.aliases import ArrayLike, Data
from ..data import Directions, read_table
from ._style import as_numpy, new_axes, read_labels, scatter, shade_density


def _globe(ax: Axes | None) -> Axes:
    ax = ax or new_axes(8, 4.4, "mollweide")
    ax.set(xticklabels=[], yticklabels=[])
    ax.grid(alpha=0.25)
    return ax


def sphere_clusters(x: Data, labels: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
    """Draw directions [N, 3] by longitude and latitude, on an equal-area map by default.

    Args:
        x: [N, 3].
        labels: [N], by which to colour them.
        ax: the axes to draw on; by default, new ones.

    Returns:
        The axes.
    """
    table = read_table(x, Directions(), device="cpu", shape=(3,))
    points = as_numpy(table.spread(table.all_rows(), math.nan))
    labels = read_labels(labels, table.size)
    ax = _globe(ax)
    longitude = np.arctan2(points[:, 1], points[:, 0])
    latitude = np.arcsin(points[:, 2].clip(-1, 1))
    scatter(ax, np.stack([longitude, latitude], 1), labels)
    return ax


def sphere_density(model: object, ax: Axes | None = None, resolution: int = 180) -> Axes:
    """Draw the log-density of a fitted estimator, a module or a distribution on the 2-sphere.

    Args:
        model: what gives the density.
        ax: the axes to draw on; by default, new ones.
        resolution: how fine the grid is.

    Returns:
        The axes.
    """
    edges = (
        np.linspace(-math.pi, math.pi, 2 * resolution + 1),
        np.linspace(-math.pi / 2, math.pi / 2, resolution + 1),
    )
    longitude, latitude = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges))
    ring = np.cos(latitude)
    grid = np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], -1)
    points = torch.from_numpy(grid).float().flatten(0, 1)
    ax = _globe(ax)
    shade_density(ax, edges, model, points, colours="magma")
    return ax
