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
from ..._core.indices import flatnonzero
from ..._core.labelling import best_two, best_two_linear
from ..._core.vectors import dense

# Each row that may open a cluster costs a column of scores, and a dense copy. A block ends after so
# many.
_MOST_OPENERS = 512
_MOST_SPARSE_OPENERS = 32
# So many centres are scored at a time, so that the scores stay in a cache.
_TILE = 2048


class LabelledBlock(NamedTuple):
    """The first rows of a block. Labels from K on are those of the ``openers``, in order."""

    labels: Tensor
    best: Tensor
    second: Tensor
    openers: Tensor  # positions of the rows
    closed: Tensor  # [K], the clusters that lost their last row


def _best_two_among(x: Tensor, centres: Tensor, among: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return :func:`best_two` of the products with some centres, which may be very many or none."""
    if 0 < len(among) <= _TILE:
        column, best, second = best_two_linear(x, centres.index_select(0, among))
        return among[column], best, second
    labels = among.new_zeros(len(x))
    best = second = torch.full((len(x),), -math.inf, dtype=x.dtype, device=x.device)
    for some in among.split(_TILE) if len(among) else ():
        rival, top, runner = _best_two_among(x, centres, some)
        labels = rival.where(top > best, labels)
        second = second.maximum(runner).maximum(best.minimum(top))
        best = best.maximum(top)
    return labels, best, second


def label_block(
    x: Tensor, weight: Tensor, centres: Tensor, active: Tensor, last: Tensor, threshold: float
) -> LabelledBlock:
    """Label rows in order, among the ``active`` centres and those that earlier rows open.

    ``last`` [K] is the position of each cluster's last row of the pass before, or negative if a
    row of this pass has joined it. A cluster that is left with that row alone closes there.
    """
    size = len(x)
    count = len(centres)
    never = len(x) + 1
    place = torch.arange(size, device=x.device)
    ending = (last >= 0) & (last < size)
    # Only the few clusters that may close here are looked at again in each round.
    steady, *two = _best_two_among(x, centres, flatnonzero(active & ~ending))
    doubtful = flatnonzero(active & ending)
    old = similarities(x, centres[doubtful])
    firm = torch.stack(two, 1)
    # A row that stands for several keeps itself company, for as long as it stays.
    end = (last + (weight[last.clamp(0, size - 1)] > 1)).where(ending, never)
    opens = torch.zeros_like(place, dtype=torch.bool)
    closes = ending
    while True:
        openers = flatnonzero(opens)
        if len(openers) > (most := _MOST_SPARSE_OPENERS if x.is_sparse else _MOST_OPENERS):
            head = place[: int(openers[most])]
            return label_block(
                x.index_select(0, head), weight[head], centres, active, last, threshold
            )
        new = similarities(x, dense(x.index_select(0, openers)))
        scores = [
            firm,
            old.masked_fill(place[:, None] >= end.where(closes, never)[doubtful], -math.inf),
            new.masked_fill_(place[:, None] <= openers, -math.inf),
        ]
        column, best, second = best_two(torch.cat(scores, 1))
        names = torch.cat([place.new_zeros(2), doubtful, count + place[: len(openers)]])
        labels = names[column].where(column > 1, steady)
        opening = best < threshold
        joined = labels.new_full((count + 1,), never)
        earlier = labels.masked_fill(opening, count).clamp_max(count)
        joined.scatter_reduce_(0, earlier, place, "amin")
        closing = ending & (joined[:count] >= end)
        if torch.equal(torch.cat([opens, closes]), torch.cat([opening, closing])):
            own = count - 1 + opens.cumsum(0)
            return LabelledBlock(own.where(opens, labels), best, second, openers, closes)
        opens = opening
        closes = closing
