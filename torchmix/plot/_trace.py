"""The course of a fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from sklearn.utils.validation import check_is_fitted

from ._style import new_axes


def trace(model: Any, ax: Axes | None = None, quantity: str | None = None) -> Axes:
    """Draw one entry of an estimator's ``trace_``, by default K, with any warm-up shaded.

    Args:
        model: a fitted estimator.
        ax: the axes to draw on; by default, new ones.
        quantity: the entry's name.

    Returns:
        The axes.
    """
    check_is_fitted(model, "trace_")
    default = "n_clusters" if "n_clusters" in model.trace_ else next(iter(model.trace_), "")
    quantity = quantity or default
    if quantity not in model.trace_:
        raise ValueError(f"quantity must be one of {list(model.trace_)}, got {quantity!r}")
    ax = ax or new_axes(7, 3.5)
    values = model.trace_[quantity]
    ax.plot(np.arange(1, len(values) + 1), values, drawstyle="steps-mid")
    if "sampling" in model.trace_ and not model.trace_["sampling"].all():
        edges = np.flatnonzero(np.diff(~model.trace_["sampling"], prepend=False, append=False))
        spans = [ax.axvspan(*span, color="0.9") for span in edges.reshape(-1, 2) + 0.5]
        ax.legend(spans[:1], ["warm-up"], frameon=False)
    if values.dtype.kind == "i":
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="step", ylabel=quantity)
    return ax
