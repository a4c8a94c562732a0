"""The weight and the sum of each cluster's rows."""

import torch
from torch import Tensor

from ..._core.groups import group_sum, tally
from ..._core.indices import flatnonzero
from ...data import Rows
from ...families import DirectionSums


def sums(rows: Rows, labels: Tensor, count: int) -> DirectionSums:
    """Return each cluster's ``weight``, and the ``sum`` of its rows, over all ranks."""

    def chunk(part: slice, x: Tensor) -> DirectionSums:
        weight = None if rows.weight is None else rows.weight[part]
        if weight is None and count <= 8 and x.shape[1] <= 16 and not x.is_sparse:
            # Two thin products are several times faster here than scattered sums.
            gap = labels[part].to(x.dtype) - rows.arange(count).to(x.dtype)[:, None]
            member = gap.abs_().clamp_max_(1).neg_().add_(1)
            return DirectionSums(weight=member.sum(1).double(), sum=(member @ x).double())
        return DirectionSums(
            weight=tally(labels[part], rows.weights(part), count),
            sum=group_sum(x, labels[part], weight, count),
        )

    return rows.sum(chunk)


def moved_sums(rows: Rows, stats: DirectionSums, old: Tensor, new: Tensor) -> DirectionSums:
    """Return ``stats`` after the ``rows`` have gone from ``old`` labels to ``new`` ones."""
    index = flatnonzero(old != new)
    # Each row that moved counts once against its old cluster, and once for its new one.
    twice = rows.local(index.repeat(2))
    sign = 2.0 * (rows.arange(len(twice)) >= len(index)) - 1
    signed = twice.shared(rows.team, sign * twice.weights())
    return stats + sums(signed, torch.cat([old[index], new[index]]), len(stats))
