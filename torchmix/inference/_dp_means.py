"""DP-vMF-means, and one frame of DDP-vMF-means (Straub, Campbell, How and Fisher 2015).

The labels are those of the paper's sequential pass. A block of rows is labelled at once, in the
hope that none of them opens, revives or empties a cluster. At the first that does, the rest of
the block is mended against that one cluster, so no such event costs a pass over the data.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data import Batch, Rows
from ..data._ops import similarities
from ..data._rows import dense
from ..families._vmf import direction
from ._spherical_kmeans import best_two, moved_sums, nearest, sums
from ._transition import revival_slack, transition

_FIRST_BLOCK = 256


@dataclass(frozen=True)
class Memory:
    """Clusters of earlier frames: last ``mean``, ``weight``, and frames ``unseen`` (Δt ≥ 1)."""

    mean: Tensor
    weight: Tensor
    unseen: Tensor
    stiffness: float = 1.0
    fading: float = 0.0  # The paper's Q.

    def __len__(self) -> int:
        return len(self.mean)

    def moved(self, index: Tensor, total: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the means, weights and scores of some clusters, given their rows' sums."""
        unseen = self.unseen[index]
        mean, weight, gain = transition(
            self.mean[index], self.weight[index], self.stiffness, unseen, total
        )
        return mean, weight, gain + self.fading * unseen

    def ceiling(self) -> Tensor:
        """Return what, added to a row's cosine with the old mean, bounds its revival score."""
        return revival_slack(self.weight, self.stiffness, self.unseen) + self.fading * self.unseen


@dataclass(frozen=True)
class Clustering:
    """The remembered clusters come first in ``centres``, whether or not they have rows.

    A row's label beats every other choice by at least its ``lead``.
    """

    centres: Tensor
    labels: Tensor
    lead: Tensor
    stats: Batch
    objective: float


class _Pass:
    """One sequential pass over the rows, done in blocks."""

    def __init__(
        self, rows: Rows, threshold: float, memory: Memory, centres: Tensor, old: Tensor | None
    ) -> None:
        self.rows, self.threshold, self.memory = rows, threshold, memory
        self.centres, self.eventful = centres.clone(), False
        self.labels = rows.zeros(len(rows), dtype=torch.long)
        self.lead = rows.zeros(len(rows), dtype=rows.like.dtype)
        # Each cluster's last row of the pass before, while no row of this pass has joined it.
        self.last = rows.zeros(len(centres), dtype=torch.long).fill_(-1)
        if old is not None:
            self.last.scatter_reduce_(0, old, rows.arange(len(rows)), "amax")
        self.active = self.last >= 0

    def _score(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each row's best cluster, its score, and a bound on every other's."""
        if len(self.centres) == 0:
            nothing = torch.full((len(x),), -math.inf, dtype=x.dtype, device=x.device)
            return torch.zeros_like(nothing, dtype=torch.long), nothing, nothing.clone()
        remembered, centres = len(self.memory), self.centres.clone()
        dormant = ~self.active[:remembered]
        centres[:remembered][dormant] = self.memory.mean[dormant]
        offset = torch.where(self.active, 0.0, -math.inf).to(x.dtype)
        offset[:remembered] = torch.where(dormant, self.memory.ceiling(), 0)
        labels, best, second = best_two(similarities(x, centres).add_(offset))
        if dormant.any():  # Solve for a revival's angles only where its bound is in the lead.
            hopeful = ((best >= self.threshold) & ~self.active[labels]).nonzero()[:, 0]
            if len(hopeful):
                some = dense(x.index_select(0, hopeful))
                scores = similarities(some, centres).add_(offset)
                row, column = ((scores >= self.threshold) & ~self.active).nonzero().unbind(1)
                scores[row, column] = self.memory.moved(column, some[row].double())[2].to(x.dtype)
                labels[hopeful], best[hopeful], second[hopeful] = best_two(scores)
        return labels, best, second

    def _first_event(self, start: int, labels: Tensor, best: Tensor) -> tuple[int, int]:
        """Return the first row that opens or revives a cluster, or is the only one left in its
        own; and in that last case the cluster, else −1."""
        size = len(labels)
        opens = best < self.threshold
        if len(self.active):
            opens |= ~self.active[labels]
        first = int(opens.byte().argmax()) if opens.any() else size
        ending = ((self.last >= start) & (self.last <= start + min(first, size - 1))).nonzero()[
            :, 0
        ]
        if len(ending) == 0:
            return first, -1
        joined = torch.full_like(self.last, size).scatter_reduce_(
            0, labels[:first], self.rows.arange(first), "amin"
        )
        last = self.last[ending] - start
        row, which = torch.where(joined[ending] >= last, last, size).min(0)
        return (int(row), int(ending[which])) if row < size else (first, -1)

    def _open(self, row: Tensor, label: Tensor, score: Tensor) -> int:
        """Give one row a new cluster, or the dormant one that it has chosen."""
        if score < self.threshold:
            self.centres = torch.cat([self.centres, row])
            self.active = torch.cat([self.active, self.active.new_ones(1)])
            self.last = torch.cat([self.last, self.last.new_full((1,), -1)])
            return len(self.centres) - 1
        self.centres[label], self.active[label] = self.memory.moved(label[None], row)[0][0], True
        return int(label)

    def _block(self, start: int, x: Tensor) -> None:
        labels, best, second = self._score(x)
        done, weight = 0, self.rows.weight
        while True:
            event, alone = self._first_event(start + done, labels[done:], best[done:])
            event += done
            if event > done:
                self.last.index_fill_(0, labels[done:event], -1)
            if event == len(x):
                break
            self.eventful, done = True, event
            if alone >= 0:
                self.last[alone] = -1
                # A row that stands for several keeps itself company, for as long as it stays.
                if weight is not None and weight[start + event] > 1 and labels[event] == alone:
                    continue
                self.active[alone] = False
                changed, revisit = alone, alone < len(self.memory)
            else:
                row = dense(x.index_select(0, self.rows.arange(1) + event)).double()
                labels[event] = changed = self._open(row, labels[event], best[event])
                done, revisit = event + 1, False
                scores = similarities(x, self.centres[changed][None])[done:, 0]
                wins = (scores > best[done:]) | (
                    (scores == best[done:]) & (labels[done:] > changed)
                )
                stale = labels[done:] == changed
                labels[done:].masked_fill_(wins, changed)
                best[done:] = torch.where(wins, scores, best[done:])
                if changed >= len(self.memory) or not (stale & ~wins).any():
                    continue
            again = ((labels[done:] == changed) | revisit).nonzero()[:, 0] + done
            labels[again], best[again], _ = self._score(x.index_select(0, again))
        self.labels[start : start + len(x)] = labels
        # After an event, the earlier rows' leads would ignore the cluster that it opened.
        self.lead[start : start + len(x)] = best - second.clamp_min_(self.threshold)

    def run(self) -> None:
        # Events crowd at the start of a pass, so blocks start small and grow while all is calm.
        start, step, eventful = 0, _FIRST_BLOCK, False
        while start < len(self.rows):
            self.eventful = False
            self._block(start, self.rows.read(slice(start, start + step)))
            start, eventful = start + step, eventful or self.eventful
            most = self.rows.chunk_length(len(self.centres))
            step = min(most, step if self.eventful else 8 * step)
            if self.eventful:
                self.lead[:start] = 0
        self.eventful = eventful


def _fitted(
    memory: Memory, threshold: float, centres: Tensor, labels: Tensor, lead: Tensor, stats: Batch
) -> Clustering:
    """Move the centres to their rows, and lower each lead by as much as that could cost it."""
    filled, remembered = stats.weight > 0, len(memory)
    moved, score = direction(stats.sum), stats.sum.norm(dim=1) + threshold - 1
    if remembered:
        index = torch.arange(remembered, device=labels.device)
        moved[:remembered], _, score[:remembered] = memory.moved(index, stats.sum[:remembered])
    drift = torch.where(filled, (moved - centres).norm(dim=1), 0).max()
    return Clustering(moved, labels, lead - 2 * float(drift), stats, float(score[filled].sum()))


def _full_step(
    rows: Rows, threshold: float, memory: Memory, before: Clustering | None
) -> Clustering:
    sweep = _Pass(
        rows,
        threshold,
        memory,
        memory.mean if before is None else before.centres,
        before and before.labels,
    )
    sweep.run()
    stats = sums(rows, sweep.labels, len(sweep.centres))
    keep = (stats.weight > 0) | (rows.arange(len(stats)) < len(memory))
    labels = sweep.labels if keep.all() else (keep.cumsum(0) - 1)[sweep.labels]
    return _fitted(memory, threshold, sweep.centres[keep], labels, sweep.lead, stats[keep])


def _quick_step(
    rows: Rows, threshold: float, memory: Memory, before: Clustering
) -> Clustering | None:
    """Relabel only the rows whose lead is spent; None if any might open or empty a cluster."""
    doubtful = (before.lead <= 1e-6).nonzero()[:, 0]
    if len(doubtful) > len(rows) / 2:
        return None
    some, old = rows.subset(doubtful), before.labels[doubtful]
    filled = before.stats.weight > 0
    staying = before.stats.weight - sums(some, old, len(filled)).weight
    heaviest = 1.0 if rows.weight is None else rows.weight.max()
    if (filled & (staying < 1.5 * heaviest)).any():
        return None
    index = filled.nonzero()[:, 0]
    labels, best, lead = nearest(some, before.centres[index])
    rival = torch.full_like(best, threshold)
    dormant = (~filled[: len(memory)]).nonzero()[:, 0]
    if len(dormant):
        ceiling = memory.ceiling()[dormant].to(best.dtype)
        revival = some.collect(
            lambda _, x: similarities(x, memory.mean[dormant]).add_(ceiling).amax(1), len(dormant)
        )
        rival = rival.maximum(revival)
    if (best <= rival).any():
        return None
    stats = moved_sums(some, before.stats, old, index[labels])
    lead = before.lead.index_copy(0, doubtful, lead.minimum(best - rival))
    return _fitted(
        memory,
        threshold,
        before.centres,
        before.labels.index_copy(0, doubtful, index[labels]),
        lead,
        stats,
    )


@dataclass(frozen=True)
class Progress:
    """A clustering, the objective after each pass, and whether the last one changed anything."""

    clustering: Clustering
    trace: list[float]
    converged: bool = False


@dataclass(frozen=True)
class DPMeans:
    """Passes until the labels stop changing, for :func:`run`; ``threshold`` is λ + 1."""

    rows: Rows
    threshold: float
    memory: Memory
    max_iter: int
    tol: float = 0.0

    def start(self) -> Progress:
        first = _full_step(self.rows, self.threshold, self.memory, None)
        return Progress(first, [first.objective])

    def step(self, state: Progress) -> Progress:
        arguments = self.rows, self.threshold, self.memory, state.clustering
        after = _quick_step(*arguments) or _full_step(*arguments)
        gain = after.objective - state.clustering.objective
        return Progress(
            after, [*state.trace, after.objective], gain <= (self.tol + 1e-13) * self.rows.total
        )

    def done(self, state: Progress) -> bool:
        return state.converged or len(state.trace) >= self.max_iter

    def describe(self, state: Progress) -> str:
        return f"K={len(state.clustering.centres)}"
