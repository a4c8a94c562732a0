"""Lloyd's algorithm on the sphere, skipping the rows that can't change cluster."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.groups import paired_dot
from ..._core.indices import flatnonzero
from ..._core.vectors import direction
from ..._storage.registry import storable
from ...data import Rows
from ...families import DirectionSums
from ..context import FitContext
from ..restarts import Attempt
from ..seeding import rough_centres, seed_centres
from .nearest import nearest
from .sums import moved_sums, sums

_SAMPLED_STEPS = 8
_ROWS_EACH = 128
_MEMORY = 0.5


@storable("KMeansState")
@dataclass(frozen=True)
class KMeansState:
    """``labels`` are nearest to ``centres``, each by at least ``lead`` in cosine."""

    centres: Tensor
    labels: Tensor
    lead: Tensor
    stats: DirectionSums


def _mean_cosine(rows: Rows, stats: DirectionSums, centres: Tensor) -> float:
    return float((stats.sum * centres).sum()) / rows.total


@dataclass(frozen=True)
class KMeans:
    """Advances an :class:`Attempt` whose objective is the mean cosine of rows to centres."""

    context: FitContext
    count: int
    tol: float

    def begin(self) -> Attempt:
        rows = self.context.rows
        if sampled := rows.count >= 3 * _ROWS_EACH * self.count:
            centres = self._on_samples(direction(rough_centres(self.context, self.count)))
        else:
            centres = direction(seed_centres(self.context, self.count)[0][0])
        labels, lead = nearest(rows, centres)
        state = KMeansState(centres, labels, lead, sums(rows, labels, self.count))
        # After the samples' steps, one step on all rows may already be enough.
        return Attempt(state, _mean_cosine(rows, state.stats, centres) if sampled else -math.inf)

    def _on_samples(self, centres: Tensor) -> Tensor:
        """Take the first steps each on a fresh sample, with a fading memory of the ones before."""
        total = torch.zeros_like(centres)
        objective = -math.inf
        for _ in range(_SAMPLED_STEPS):
            rows = self.context.rows.thinned(_ROWS_EACH * self.count, self.context.streams.local)
            found = sums(rows, nearest(rows, centres)[0], self.count)
            before = objective
            objective = _mean_cosine(rows, found, centres)
            total = _MEMORY * total + found.sum
            centres = direction(total).where(total.any(1, keepdim=True), centres)
            if objective - before <= self.tol * (1 - objective):
                break
        return centres

    def _centres(self, state: KMeansState) -> Tensor:
        """Return the mean directions; an empty cluster takes the worst row of a loose one."""
        rows = self.context.rows
        stats = state.stats
        centres = direction(stats.sum)
        empty = flatnonzero(stats.weight <= 1e-12 * rows.total)
        if len(empty):
            cosine = rows.collect(lambda part, x: paired_dot(x, centres, state.labels[part]))
            donors = (stats.weight - stats.sum.norm(dim=1)).argsort(descending=True)[: len(empty)]
            worst = rows.argmax(-cosine, state.labels, self.count)
            centres[empty] = rows.take(worst[donors]).double()
        return centres

    def advance(self, attempt: Attempt) -> Attempt:
        state = attempt.state
        rows = self.context.rows
        centres = self._centres(state)
        # No cosine changes by more than its centre moves (after Hamerly 2010).
        drift = (centres - state.centres).norm(dim=1).to(state.lead.dtype)
        lead = state.lead - drift[state.labels] - drift.max()
        doubtful = flatnonzero(lead <= 1e-6)
        if len(doubtful) > 0.7 * len(rows):  # Gathering that many costs more than it saves.
            labels, lead = nearest(rows, centres)
        else:
            labels = state.labels.clone()
            labels[doubtful], lead[doubtful] = nearest(rows.local(doubtful), centres)
        stats = moved_sums(rows, state.stats, state.labels, labels)
        objective = _mean_cosine(rows, stats, centres)
        converged = objective - attempt.objective <= self.tol * (1 - objective)
        return attempt.advanced(KMeansState(centres, labels, lead, stats), objective, converged)
