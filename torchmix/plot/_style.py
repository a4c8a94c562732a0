"""Figures, labels and their colours, alike in every picture."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes

from .._core.aliases import ArrayLike


def new_axes(width: float, height: float, projection: str | None = None) -> Axes:
    """Return the axes of a new figure, which leaves room for every label."""
    figure = plt.figure(figsize=(width, height), layout="constrained")
    return figure.add_subplot(projection=projection)


def as_numpy(value: ArrayLike) -> np.ndarray:
    return value.detach().cpu().numpy() if isinstance(value, torch.Tensor) else np.asarray(value)


def read_labels(labels: ArrayLike | None, size: int) -> np.ndarray:
    labels = np.zeros(size, int) if labels is None else as_numpy(labels)
    if labels.shape != (size,):
        raise ValueError(
            f"expected {size} labels, one for each row, got shape {list(labels.shape)}"
        )
    return labels


def colours_of(labels: np.ndarray) -> np.ndarray:
    """Return a colour for each label, the same in every picture; −1 is grey."""
    if labels.dtype.kind not in "iu":
        labels = np.unique(labels, return_inverse=True)[1]
    pairs = plt.get_cmap("tab20").colors  # type: ignore[attr-defined]
    palette = np.array([*pairs[::2], *pairs[1::2], *plt.get_cmap("tab20b").colors])  # type: ignore[attr-defined]
    return np.where(labels[:, None] < 0, 0.8, palette[labels % len(palette)])


def scatter(ax: Axes, points: np.ndarray, labels: np.ndarray) -> None:
    """Draw points [N, 2], the smaller the more there are."""
    size = np.clip(2e4 / len(points), 1, 20)
    ax.scatter(points[:, 0], points[:, 1], s=size, c=colours_of(labels), linewidths=0)


@torch.no_grad()
def _log_density(model: Any, points: torch.Tensor) -> np.ndarray:
    if hasattr(model, "score_samples"):
        return as_numpy(model.score_samples(points))
    like = next(model.parameters()) if isinstance(model, torch.nn.Module) else model.sample()
    return as_numpy(model.log_prob(points.to(like.device)))


def shade_density(
    ax: Axes,
    edges: tuple[np.ndarray, np.ndarray],
    model: object,
    points: torch.Tensor,
    inside: torch.Tensor | None = None,
    colours: str = "Greys",
) -> None:
    """Shade a grid by a model's log-density at ``points``: its cells, or those ``inside``."""
    values = _log_density(model, points)
    grid = np.full([len(e) - 1 for e in edges[::-1]], np.nan)
    grid[np.ones(grid.shape, bool) if inside is None else inside.numpy()] = values
    high = np.quantile(values, 0.999)
    low = max(values.min(), high - 10)
    mesh = ax.pcolormesh(*edges, grid, vmin=low, vmax=high, cmap=colours, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="log-density", shrink=0.7)
