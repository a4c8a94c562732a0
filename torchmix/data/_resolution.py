"""Telling when float32 can't score the clusters of unit rows, such as places in one town."""

import math

import torch
from torch import Tensor

#: So many rows of a table are looked at.
PROBED_ROWS = 256
# Under this 1 − cosine, float32 scores keep fewer than two digits of it.
_COARSE = 50 * torch.finfo(torch.float32).eps
# The share of the rows that must have structure at such distances. Chance gives a few.
_SHARE = 0.05


def too_fine_for_float32(x: Tensor) -> bool:
    """Tell whether any problem's unit rows [..., N, D] lie closer together than scores resolve.

    A few near-copies don't count. They are all about equally far from each other.
    """
    x = x[..., :: math.ceil(x.shape[-2] / PROBED_ROWS), :].detach().double()
    square = x.square().sum(-1, keepdim=True) / 2
    distance = square + square.mT - x @ x.mT
    # Below the square of float32's rounding, rows are copies.
    close = (distance < _COARSE) & (distance > torch.finfo(torch.float32).eps ** 2)
    nearest = distance.where(close, math.inf).amin(-1)
    farthest = (distance * close).amax(-1)
    structured = (100 * nearest < farthest).double().mean(-1) > _SHARE
    crowded = close.double().mean((-2, -1)) > 0.5
    return bool((structured | crowded).any())
