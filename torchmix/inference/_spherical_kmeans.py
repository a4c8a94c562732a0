"""Lloyd's algorithm on the sphere, skipping the rows that can't change cluster."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..data import Batch, Rows, storable
from ..data._ops import group_sum, paired_dot, tally
from ..families._vmf import direction
from ._nearest import nearest
from ._passes import Task, total
from ._restarts import Attempt
from ._seeding import seed_centres


def sums(rows: Rows, labels: Tensor, count: int) -> Batch:
    """Return each cluster's ``weight``, and the ``sum`` of its rows, over all ranks."""

    def chunk(part: slice, x: Tensor) -> Batch:
        weight = None if rows.weight is None else rows.weight[part]
        if weight is None and count <= 8 and x.shape[1] <= 16 and not x.is_sparse:
            # Two thin products are several times faster here than scattered sums.
            member = (
                (labels[part].to(x.dtype) - rows.arange(count).to(x.dtype)[:, None])
                .abs_()
                .clamp_max_(1)
                .neg_()
                .add_(1)
            )
            return Batch(weight=member.sum(1).double(), sum=(member @ x).double())
        return Batch(
            weight=tally(labels[part], rows.weights(part), count),
            sum=group_sum(x, labels[part], weight, count),
        )

    return total(rows, chunk)


def moved_sums(rows: Rows, stats: Batch, old: Tensor, new: Tensor) -> Batch:
    """Return ``stats`` after the ``rows`` have gone from ``old`` labels to ``new`` ones."""
    index = (old != new).nonzero()[:, 0]
    # Each row that moved counts once against its old cluster, and once for its new one.
    twice = rows.subset(index.repeat(2))
    sign = 2.0 * (rows.arange(len(twice)) >= len(index)) - 1
    return stats + sums(
        twice.reweighted(sign * twice.weights()), torch.cat([old[index], new[index]]), len(stats)
    )


@storable("KMeansState")
@dataclass(frozen=True)
class KMeansState:
    """``labels`` are nearest to ``centres``, each by at least ``lead`` in cosine."""

    centres: Tensor
    labels: Tensor
    lead: Tensor
    stats: Batch


@dataclass(frozen=True)
class KMeans:
    """Advances an :class:`Attempt` whose objective is the mean cosine of rows to centres."""

    task: Task
    count: int
    tol: float

    def begin(self) -> Attempt:
        centres = direction(seed_centres(self.task, self.count))
        labels, lead = nearest(self.task.rows, centres)
        return Attempt(KMeansState(centres, labels, lead, sums(self.task.rows, labels, self.count)))

    def _centres(self, state: KMeansState) -> Tensor:
        """Return the mean directions; an empty cluster takes the worst row of a loose one."""
        rows, stats = self.task.rows, state.stats
        centres = direction(stats.sum)
        empty = (stats.weight <= 1e-12 * rows.total).nonzero()[:, 0]
        if len(empty):
            cosine = rows.collect(lambda part, x: paired_dot(x, centres, state.labels[part]))
            donors = (stats.weight - stats.sum.norm(dim=1)).argsort(descending=True)[: len(empty)]
            centres[empty] = rows.take(
                rows.argmax(-cosine, state.labels, self.count)[donors]
            ).double()
        return centres

    def advance(self, attempt: Attempt) -> Attempt:
        state, rows = attempt.state, self.task.rows
        centres = self._centres(state)
        # No cosine changes by more than its centre moves (after Hamerly 2010).
        drift = (centres - state.centres).norm(dim=1).to(state.lead.dtype)
        lead = state.lead - drift[state.labels] - drift.max()
        doubtful = (lead <= 1e-6).nonzero()[:, 0]
        if len(doubtful) > 0.7 * len(rows):  # Gathering that many costs more than it saves.
            labels, lead = nearest(rows, centres)
        else:
            labels = state.labels.clone()
            labels[doubtful], lead[doubtful] = nearest(rows.subset(doubtful), centres)
        stats = moved_sums(rows, state.stats, state.labels, labels)
        objective = float((stats.sum * centres).sum()) / rows.total
        converged = objective - attempt.objective <= self.tol * (1 - objective)
        return attempt.advanced(KMeansState(centres, labels, lead, stats), objective, converged)
