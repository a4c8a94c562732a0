"""Figures, labels and their colours, alike in every picture."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes

from .._core.aliases import ArrayLike


def new_axes(width: float, height: float, projection: str | None = None) -> Axes:
    """Return the axes of a new figure, which leaves room for every label."""
    return plt.figure(figsize=(width, height), layout="constrained").add_subplot(
        projection=projection
    )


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
