"""Skipping the rows that are sure to stay, by leads that are carried from step to step.

As in k-means (Hamerly 2010), a row's lead over the next cluster is measured once, and then holds
for as long as the clusters drift by less. A row is skipped only if its chance of moving is below
what a draw can resolve, so this changes no result.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.indices import flatnonzero
from ..._core.labelling import best_two
from ...data import Batch, Rows
from ...families import ClusterModel
from ..centres.nearest import screens_well
from ..context import FitContext
from ..passes import MARGIN

# Under so many rows times clusters times columns, a whole sweep costs no more than the screen.
_LEAST_WORK = 2**27
_FEWEST_CLUSTERS = 16
# Leads are used while this share of the rows are sure, and are measured again, at most every so
# many steps, when under this part of those that were still are.
_WORTH = 0.4
_PAUSE = 16
_WORN = 0.9
_PROBES = 1024


@dataclass(frozen=True)
class _Measured:
    """Each row's best cluster among ``params``, its score, and the next one's, as bounds."""

    params: Batch
    labels: Tensor
    best: Tensor
    second: Tensor


def _measure(rows: Rows, model: ClusterModel, params: Batch) -> _Measured:
    rough = screens_well(rows, len(params))
    labels = rows.zeros(len(rows), dtype=torch.long)
    best, second = rows.zeros(2, len(rows), dtype=rows.like.dtype)
    for part, x in rows.chunks(len(params)):
        if rough and (found := model.rough_scores(x, params)):
            labels[part], top, second[part] = best_two(found[0].add_(found[1]))
            best[part] = top - 2 * found[1][labels[part]]
        else:
            labels[part], best[part], second[part] = best_two(model.scores(x, params))
    return _Measured(params, labels, best, second)


def _staying(
    context: FitContext,
    model: ClusterModel,
    params: Batch,
    log_weights: Tensor,
    labels: Tensor,
    then: _Measured,
) -> Tensor:
    """Tell which rows are sure to stay, given how they stood ``then``."""
    rows = context.rows
    offset = log_weights / context.power
    gaps = model.drift(params, then.params)
    assert gaps is not None
    # A cluster is known by the earlier one that is nearest, if it is the nearest to that too.
    drift, earlier = gaps.min(1)
    known = (gaps.argmin(0)[earlier] == rows.arange(len(params))) & (drift <= 3 * drift.median())
    rival = then.second + (offset + drift).where(known, -math.inf).max().to(then.second.dtype)
    if len(new := flatnonzero(~known & (offset > -math.inf))):
        some = params[new]
        extra = offset[new].to(rival.dtype)
        rival = rival.maximum(rows.collect(lambda _, x: (model.scores(x, some) + extra).amax(1)))
    own = (offset - drift).where(known, -math.inf).to(rival.dtype)[labels] + then.best
    enough = (MARGIN + math.log(len(params))) / context.power
    return (own - rival > enough) & (earlier[labels] == then.labels)


class Leads:
    """One chain's leads. They are no part of its state, as no result depends on them."""

    def __init__(self) -> None:
        self._then: _Measured | None = None
        self._share = 0.0
        self._wait = 0

    def staying(
        self,
        context: FitContext,
        model: ClusterModel,
        params: Batch,
        log_weights: Tensor,
        labels: Tensor,
    ) -> Tensor | None:
        """Tell which of this rank's rows are sure to stay, or return None if that doesn't pay."""
        rows = context.rows
        count = len(params)
        work = len(rows) * count * rows.shape.numel()
        if rows.weight is not None or work < _LEAST_WORK or count < _FEWEST_CLUSTERS:
            return None
        self._wait -= 1
        if self._then is not None:
            staying = _staying(context, model, params, log_weights, labels, self._then)
            share = float(staying.float().mean())
            if share > (_WORN * self._share if self._wait <= 0 else _WORTH):
                return staying
            self._then = None
        if self._wait > 0 or model.drift(params[:1], params[:1]) is None:
            return None
        self._wait = _PAUSE
        probes = rows.local(rows._spread_out(_PROBES, len(rows)))
        probed = _measure(probes, model, params)
        # The lead must leave room for the drift, which is of the order of the margin.
        if (context.power * (probed.best - probed.second) > 4 * MARGIN).float().mean() < _WORTH:
            return None
        self._then = _measure(rows, model, params)
        staying = _staying(context, model, params, log_weights, labels, self._then)
        self._share = max(float(staying.float().mean()), _WORTH / _WORN)
        return staying
