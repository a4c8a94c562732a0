"""Clusters' names, written where none covers another."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

Names = Mapping[Any, object] | Sequence[object] | np.ndarray | None
MAX_NAMES = 150
_LONGEST = 32
_SPIRAL = 600


def name_of(label: object, names: Names) -> str:
    """Return a label's name on one line, cut short if it is long; with none, the label itself."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(names, Mapping):
        label = names.get(label, label)
    elif names is not None and isinstance(label, int) and label >= 0:
        if label >= len(names):
            raise ValueError(f"expected a name for cluster {label}, got only {len(names)} names")
        label = list(names)[label]
    text = " ".join(str(label).split())
    return text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"


def write_names(ax: Axes, points: np.ndarray, texts: list[str]) -> None:
    """Write each text at its point, or with a line to it from the nearest free place."""
    ax.figure.draw_without_rendering()  # type: ignore[union-attr]
    size = float(np.clip(60 / len(texts) ** 0.5, 6.5, 10))
    pixels = ax.figure.dpi / 72
    turn = np.arange(_SPIRAL)
    # A sunflower's seeds: evenly spread, and ordered by their distance from the middle.
    radius = 0.7 * size * pixels * turn[:, None] ** 0.5
    spiral = radius * np.c_[np.cos(2.4 * turn), np.sin(2.4 * turn)]
    taken = np.zeros((0, 4))
    style: dict[str, Any] = {
        "ha": "center",
        "va": "center",
        "fontsize": size,
        "parse_math": False,
        "usetex": False,
        "path_effects": [withStroke(linewidth=2, foreground="white")],
    }
    for point, text in zip(points, texts, strict=True):
        label = ax.text(point[0], point[1], text, **style)
        half = np.array(label.get_window_extent().size) / 2 + pixels * np.array([3, 0.7])
        places = ax.transData.transform(point) + spiral
        apart = abs(places[:, None] - taken[:, :2]) >= half + taken[:, 2:]
        inside = (places - half >= ax.bbox.min) & (places + half <= ax.bbox.max)
        free = np.flatnonzero(apart.any(2).all(1) & inside.all(1))
        if not len(free):
            label.remove()
            continue
        taken = np.vstack([taken, [*places[free[0]], *half]])
        place = ax.transData.inverted().transform(places[free[0]])
        label.set_position((place[0], place[1]))
        if (abs(spiral[free[0]]) > half).any():
            ax.plot(*np.c_[point, place], color="0.3", linewidth=0.5, scalex=False, scaley=False)
