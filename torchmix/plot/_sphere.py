"""Maps of the 2-sphere."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from .._core.aliases import ArrayLike, Data
from ..data import Directions, read_table
from ._style import as_numpy, colours_of, new_axes, read_labels


def _globe(ax: Axes | None) -> Axes:
    ax = ax or new_axes(8, 4.4, "mollweide")
    ax.set(xticklabels=[], yticklabels=[])
    ax.grid(alpha=0.25)
    return ax


def sphere_clusters(x: Data, labels: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
    """Draw directions [N, 3] by longitude and latitude, on an equal-area map by default."""
    table = read_table(x, Directions(), device="cpu", shape=(3,))
    points, labels = (
        as_numpy(table.spread(table.all_rows(), math.nan)),
        read_labels(labels, table.size),
    )
    ax = _globe(ax)
    longitude, latitude = (
        np.arctan2(points[:, 1], points[:, 0]),
        np.arcsin(points[:, 2].clip(-1, 1)),
    )
    ax.scatter(
        longitude, latitude, s=np.clip(2e4 / len(points), 1, 20), c=colours_of(labels), linewidths=0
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
    values, ax = as_numpy(values).reshape(latitude.shape), _globe(ax)
    high = np.quantile(values, 0.999)
    mesh = ax.pcolormesh(
        *edges, values, vmin=max(values.min(), high - 10), vmax=high, cmap="magma", rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="log-density", shrink=0.7)
    return ax
