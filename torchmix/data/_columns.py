"""Noticing columns that are no features: ids and times, or packed bits."""

import math

import numpy as np
import torch

from ._sources import Source

_SAMPLE = 512
_LEAST_ROWS = 8
# Times and ids that show no other sign are this many times the size of a typical column.
_HUGE = 1e3
_SMALL_COUNT = 8
# Packed bytes have a standard deviation near 74, and no value takes a large share of them.
_PACKED_SPREAD = 58
_FLAT = 0.05
# How alike two rows are by their first bits correlates by this much with how alike by their last.
_CORRELATED = 0.02


def check_no_swamping_column(source: Source) -> None:
    """Raise if row numbers, ids or times decide each row's direction, as they outweigh the rest."""
    if source.sparse or source.shape[0] < _LEAST_ROWS:
        return
    step = math.ceil(source.shape[0] / _SAMPLE)
    x = source.read(slice(None, None, step), torch.device("cpu")).numpy()
    size = np.median(np.abs(x), 0)
    if size.max() <= 2:  # No count or time is this small, and every unit vector is.
        return
    steps = np.diff(x, axis=0)
    whole = (x == x.round()).all(0)
    varies = steps.any(0)
    ordered = ((steps >= 0).all(0) | (steps <= 0).all(0)) & varies
    unique = np.diff(np.sort(x, 0), axis=0).all(0) & (len(x) >= 64)
    counts = whole & varies & (unique | (whole.mean() < 0.5))
    huge = size > _HUGE * max(np.sort(size)[(len(size) - 1) // 2], 1)
    suspect = ordered | counts | huge
    if suspect.mean() > 0.5:
        return
    rest = np.median(np.linalg.norm(x[:, ~suspect].astype(np.float64), axis=1))
    # A short table of small counts can be ordered by chance, but seldom in even steps.
    least = np.where((steps == steps[0]).all(0), 2, _SMALL_COUNT)
    swamping = np.flatnonzero(suspect & (size > np.maximum(rest, least))).tolist()
    if swamping:
        names = [source.names[column] for column in swamping] if source.names else swamping
        raise ValueError(
            f"the columns {names} look like row numbers, ids or times, and are so large (about "
            f"{size[swamping].max():.3g}, against {rest:.3g} for all others together) that they "
            "decide each row's direction; drop or rescale them. If they are features, pass "
            "rows of unit length"
        )


def check_not_packed(source: Source) -> None:
    """Raise if bytes hold eight signs each, as those of binary embeddings do.

    A quantised number's last bit is noise. A packed byte's says as much about which rows are alike
    as its first bit does.
    """
    if (
        source.sparse
        or str(source.array.dtype).removeprefix("torch.") not in ("uint8", "int8")
        or len(source.shape) != 2
    ):
        return
    step = math.ceil(source.shape[0] / _SAMPLE)
    x = source.read(slice(None, None, step), torch.device("cpu")).unique(dim=0)
    if len(x) < 4 * _LEAST_ROWS or x.std(0).mean() < _PACKED_SPREAD:
        return
    pairs = tuple(torch.triu_indices(len(x), len(x), 1, device="cpu"))
    first, last = (bits - bits.mean(0) for bits in ((x % 256 >= 128).float(), x % 2))
    likeness = torch.stack([(bits @ bits.mT)[pairs] for bits in (first, last)])
    # Near-copies, and the flat backgrounds of pictures, share their last bits too.
    flat = (x % 256).long().flatten().bincount().max() > _FLAT * x.numel()
    likeness = likeness[:, likeness[0] < likeness[0].quantile(0.9)]
    if not flat and likeness.corrcoef()[0, 1] > _CORRELATED + 5 / len(pairs[0]) ** 0.5:
        raise ValueError(
            "these bytes look like packed bits; unpack them with 2.0 * np.unpackbits(x, 1) - 1, "
            "after adding 128 to signed ones. If they are numbers, pass them as floats"
        )
