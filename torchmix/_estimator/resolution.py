"""Warning when float32 can't tell the clusters of unit rows apart."""

import math

import torch

from .._core.arguments import warn
from ..data import Rows

_ROWS = 256
# Under this 1 − cosine, float32 scores keep fewer than two digits of it.
_COARSE = 50 * torch.finfo(torch.float32).eps


def warn_if_unresolved(rows: Rows) -> None:
    """Warn if many of this rank's rows have structure at distances that their scores round away.

    Near-copies are no such structure: they are all about equally far from each other.
    """
    if rows.like.dtype != torch.float32 or rows.like.is_sparse or len(rows) < 2:
        return
    x = rows.read(rows.arange(len(rows))[:: math.ceil(len(rows) / _ROWS)]).double()
    square = x.square().sum(1) / 2
    distance = torch.addmm(square + square[:, None], x, x.mT, alpha=-1)
    # Below the square of float32's rounding, rows are copies.
    close = (distance < _COARSE) & (distance > torch.finfo(torch.float32).eps ** 2)
    nearest, farthest = distance.where(close, math.inf).amin(1), (distance * close).amax(1)
    if (100 * nearest < farthest).double().mean() > 0.25:
        warn(
            "many rows are too close together for float32 to tell their clusters apart; "
            "pass them as float64"
        )
