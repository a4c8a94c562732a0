"""Noticing a column that is no feature."""

import math

import numpy as np
import torch

from .._core.arguments import warn
from ._sources import Source

_SAMPLE, _LEAST_ROWS = 512, 8
# Times and ids that show no other sign are this many times the size of a typical column.
_HUGE = 1e3


def warn_of_swamping_columns(source: Source) -> None:
    """Warn if row numbers, ids or times decide each row's direction, as they outweigh the rest."""
    if source.sparse or source.shape[0] < _LEAST_ROWS:
        return
    step = math.ceil(source.shape[0] / _SAMPLE)
    x = source.read(slice(None, None, step), torch.device("cpu")).numpy()
    size = np.median(np.abs(x), 0)
    if size.max() <= 2:  # No count or time is this small, and every unit vector is.
        return
    steps, whole = np.diff(x, axis=0), (x == x.round()).all(0)
    varies = steps.any(0)
    ordered = ((steps >= 0).all(0) | (steps <= 0).all(0)) & varies
    unique = np.diff(np.sort(x, 0), axis=0).all(0) & (len(x) >= 64)
    counts = whole & varies & (unique | (whole.mean() < 0.5))
    huge = size > _HUGE * max(np.sort(size)[(len(size) - 1) // 2], 1)
    suspect = ordered | counts | huge
    if suspect.mean() > 0.5:
        return
    rest = np.median(np.linalg.norm(x[:, ~suspect].astype(np.float64), axis=1))
    swamping = np.flatnonzero(suspect & (size > max(rest, 2))).tolist()
    if swamping:
        names = [source.names[column] for column in swamping] if source.names else swamping
        warn(
            f"the columns {names} look like row numbers, ids or times, and are so large (about "
            f"{size[swamping].max():.3g}, against {rest:.3g} for all others together) that they "
            "decide each row's direction; drop or rescale them"
        )
