"""The labels of DP-means' sequential pass over a block of rows, found all at once.

Which rows open clusters, and which clusters lose their last row, is guessed, and the labels under
that guess give a better one. Each round is right for more of the first rows, and a guess that
gives itself is the sequential pass's. It takes a few rounds, however many clusters open.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.groups import similarities
from ..._core.vectors import dense
from .nearest import best_two

# Each row that may open a cluster costs a column of scores, and a dense copy. A block ends after so
# many.
_MOST_OPENERS, _MOST_SPARSE_OPENERS = 512, 32


class Settled(NamedTuple):
    """The first rows of a block. Labels from K on are those of the ``openers``, in order."""

    labels: Tensor
    best: Tensor
    second: Tensor
    openers: Tensor  # positions of the rows
    closed: Tensor  # [K], the clusters that lost their last row


def settle(
    x: Tensor, weight: Tensor, centres: Tensor, active: Tensor, last: Tensor, threshold: float
) -> Settled:
    """Label rows in order, among the ``active`` centres and those that earlier rows open.

    ``last`` [K] is the position of each cluster's last row of the pass before, or negative if a
    row of this pass has joined it. A cluster that is left with that row alone closes there.
    """
    size, count, never = len(x), len(centres), len(x) + 1
    place = torch.arange(size, device=x.device)
    old = similarities(x, centres).masked_fill_(~active, -math.inf)
    ending = (last >= 0) & (last < size)
    # A row that stands for several keeps itself company, for as long as it stays.
    end = (last + (weight[last.clamp(0, size - 1)] > 1)).where(ending, never)
    opens, closes = torch.zeros_like(place, dtype=torch.bool), ending
    while True:
        openers = opens.nonzero()[:, 0]
        if len(openers) > (most := _MOST_SPARSE_OPENERS if x.is_sparse else _MOST_OPENERS):
            head = place[: int(openers[most])]
            return settle(x.index_select(0, head), weight[head], centres, active, last, threshold)
        new = similarities(x, dense(x.index_select(0, openers)))
        scores = [
            old.masked_fill(place[:, None] >= end.where(closes, never), -math.inf),
            new.masked_fill_(place[:, None] <= openers, -math.inf),
            old.new_full((size, 1), -math.inf),
        ]
        labels, best, second = best_two(torch.cat(scores, 1))
        opening = best < threshold
        joined = labels.new_full((count + 1,), never)
        joined.scatter_reduce_(
            0, labels.masked_fill(opening, count).clamp_max(count), place, "amin"
        )
        closing = ending & (joined[:count] >= end)
        if torch.equal(torch.cat([opens, closes]), torch.cat([opening, closing])):
            own = count - 1 + opens.cumsum(0)
            return Settled(own.where(opens, labels), best, second, openers, closes)
        opens, closes = opening, closing
