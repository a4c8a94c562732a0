"""Finding the rows that repeat."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._core.groups import similarities
from ..data import Rows

# Rows that agree along this many fixed directions are taken to be the same.
_PROBES = 4


def distinct(
    rows: Rows, features: Callable[[Tensor], Tensor] | None = None, tolerance: float = 1e-6
) -> tuple[Tensor, Tensor]:
    """Return the first copy [M] of each of this rank's distinct rows, and each row's group [N].

    The groups are in an order that doesn't depend on the rows'. It takes one pass, and a sort.
    """

    def fingerprint(_: slice, x: Tensor) -> Tensor:
        flat = (x if x.is_sparse else x.flatten(1)) if features is None else features(x)
        steps = rows.arange(flat.shape[1]).add(1).double().square()
        return similarities(flat.double(), (steps * rows.arange(_PROBES).add(1)[:, None]).sin())

    prints = rows.collect(fingerprint)
    order = prints[:, 0].argsort(stable=True)
    ordered = prints[order]
    opens = ordered.diff(dim=0, prepend=ordered[:1] - math.inf).abs().amax(1) > tolerance
    group = torch.empty_like(order).index_copy_(0, order, opens.cumsum(0) - 1)
    first = order.new_full((int(opens.sum()),), len(rows))
    return first.scatter_reduce_(0, group, rows.arange(len(rows)), "amin"), group
