"""Positions along a tensor's first axis."""

import torch
from torch import Tensor


def arange_like(x: Tensor) -> Tensor:
    """Return the positions of all the entries, on their device."""
    return torch.arange(len(x), device=x.device)


def flatnonzero(marked: Tensor) -> Tensor:
    """Return the positions of the ``marked`` entries. A GPU must synchronise to count them."""
    return marked.nonzero()[:, 0]


def largest_first(values: Tensor) -> Tensor:
    """Return the positions by falling value, with ties in their own order."""
    return values.argsort(descending=True, stable=True)
