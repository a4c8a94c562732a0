"""DP-vMF-means, and one frame of DDP-vMF-means (Straub, Campbell, How and Fisher 2015).

The labels are those of the paper's sequential pass. A block of rows is labelled at once, in the
hope that none of them opens, revives or empties a cluster. From the first that does, the events of
some hundreds of rows are found together. Only those of remembered clusters are taken singly.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.groups import tally
from ..._core.indices import flatnonzero
from ..._core.labelling import best_two, best_two_linear
from ..._core.limits import check_centres
from ..._core.vectors import dense, direction
from ...data import Rows
from ...families import DirectionSums
from .openings import label_block
from .sums import moved_sums, sums
from .transition import revival_slope, transition

# Budgets for speed. A busy block has rows enough to open about so many clusters, within limits.
_BUSY_BLOCK = 512
_LONGEST_BUSY_BLOCK = 4096
_OPENERS_A_BLOCK = 192
_FIRST_DOUBTS = 8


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

    def scoring(self, centres: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
        """Return vectors and offsets that give cosines with active clusters, upper bounds on the
        revival scores of dormant ones, and −inf for those that are gone."""
        extra = (0, len(active) - len(self))
        slope = revival_slope(self.weight, self.stiffness, self.unseen)
        offset = pad(1 - slope + self.fading * self.unseen, extra, value=-math.inf)
        vectors = centres * torch.where(active, 1, pad(slope, extra))[:, None]
        return vectors, torch.where(active, 0, offset)


@dataclass(frozen=True)
class Clustering:
    """The remembered clusters come first in ``centres``, whether or not they have rows.

    A row's label beats every other choice by at least its ``lead`` less ``spent``. ``weights``
    are those that the clusters would carry to the next frame.
    """

    centres: Tensor
    weights: Tensor
    labels: Tensor
    lead: Tensor
    spent: float
    stats: DirectionSums
    objective: float


class _Pass:
    """One sequential pass over the rows, done in blocks."""

    def __init__(
        self, rows: Rows, threshold: float, memory: Memory, before: Clustering | None
    ) -> None:
        self.rows = rows
        self.threshold = threshold
        self.memory = memory
        self.centres = (memory.mean if before is None else before.centres).clone()
        self._room = self.centres
        self.labels = torch.empty(len(rows), dtype=torch.long, device=rows.device)
        self.lead = torch.empty_like(self.labels, dtype=rows.like.dtype)
        # Each cluster's last row of the pass before, while no row of this pass has joined it.
        self.last = rows.zeros(len(self.centres), dtype=torch.long).fill_(-1)
        if before is not None:
            self.last.scatter_reduce_(0, before.labels, rows.arange(len(rows)), "amax")
        self.active = self.last >= 0
        # Earlier rows' leads ignore later events: those before ``stale`` are void, and revivals
        # may have cost the others ``spent``.
        self.stale = 0
        self.spent = 0.0

    def _open(self, rows: Tensor) -> None:
        """Add centres, in room that grows by half at a time so that they are seldom copied."""
        before = len(self.centres)
        after = len(self.centres) + len(rows)
        if after > len(self._room):
            self._room = self.centres.new_empty(after + after // 2, rows.shape[1])
            self._room[:before] = self.centres
        self._room[before:after] = rows
        self.centres = self._room[:after]

    def _score(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """Return each row's best cluster and its score, and the next score.

        Dormant clusters are scored by a bound. Where that wins they are solved for, up to the first
        row that really revives one; its new mean comes last.
        """
        if self.active.all():
            return *best_two_linear(x, self.centres), None
        vectors, offset = self.memory.scoring(self.centres, self.active)
        labels, best, second = best_two_linear(x, vectors, offset)
        doubtful = flatnonzero((best >= self.threshold) & ~self.active[labels])
        # The first of them usually revives, and the others must then be scored again.
        for index in doubtful.tensor_split([_FIRST_DOUBTS]):
            if len(index) == 0:
                break
            rows = dense(x.index_select(0, index)).double()
            scores = rows @ vectors.mT + offset
            rival = scores.masked_fill(~self.active, -math.inf).amax(1, keepdim=True)
            row, column = ((scores >= rival.clamp_min(self.threshold)) & ~self.active).nonzero().mT
            means, _, scores[row, column] = self.memory.moved(column, rows[row])
            labels[index], best[index], second[index] = best_two(scores.to(x.dtype))
            won = ((labels[index][row] == column) & (best[index][row] >= self.threshold)).nonzero()
            if len(won):
                return labels, best, second, means[won[0, 0]]
        return labels, best, second, None

    def _first_event(self, start: int, labels: Tensor, best: Tensor) -> tuple[int, int]:
        """Return the first row that may open or revive a cluster, or is the only one left in its
        own; and in that last case the cluster, else −1."""
        first = size = len(labels)
        if size and (best.amin() < self.threshold or not self.active.all()):
            opens = (best < self.threshold) | (~self.active).index_select(0, labels)
            first = int(opens.byte().argmax()) if opens.view(torch.uint8).amax() else size
        stop = start + min(first, size - 1)
        ending = flatnonzero((self.last >= start) & (self.last <= stop))
        if len(ending) == 0:
            return first, -1
        joined = torch.full_like(self.last, size)
        joined.scatter_reduce_(0, labels[:first], self.rows.arange(first), "amin")
        last = self.last[ending] - start
        row, which = torch.where(joined[ending] >= last, last, size).min(0)
        return (int(row), int(ending[which])) if row < size else (first, -1)

    def _record(self, start: int, labels: Tensor, best: Tensor, second: Tensor) -> int:
        """Keep the labels of the rows from ``start``, and return the position after them."""
        part = slice(start, start + len(labels))
        self.labels[part] = labels
        torch.sub(best, second.clamp_min_(self.threshold), out=self.lead[part])
        if len(labels) and self.last.amax() >= 0:
            self.last.index_fill_(0, labels, -1)
        return part.stop

    def _label_busy(self, start: int, x: Tensor) -> tuple[int, bool]:
        """Label rows, of which the first revives nothing, for as far as none could.

        Return the position after them, and whether any opened a cluster.
        """
        if remembered := len(self.memory):
            vectors, offset = (
                v[:remembered] for v in self.memory.scoring(self.centres, self.active)
            )
            offset = offset.masked_fill(self.active[:remembered], -math.inf)
            place = self.rows.arange(len(x))
            unsafe = best_two_linear(x, vectors, offset)[1] >= self.threshold
            unsafe |= (place[:, None] == self.last[:remembered] - start).any(1)
            safe = int(pad(unsafe[1:], (0, 1), value=1).byte().argmax()) + 1
            x = x.index_select(0, place[:safe])
        weight = self.rows.weights(slice(start, start + len(x)))
        found = label_block(x, weight, self.centres, self.active, self.last - start, self.threshold)
        self.active = self.active & ~found.closed
        self.last = self.last.masked_fill(found.closed, -1)
        if opened := len(found.openers):
            before = len(self.centres)
            quiet = before.bit_length() == (before + opened).bit_length()
            check_centres(before + opened, x.shape[1], x.device, quiet)
            self._open(dense(x.index_select(0, found.openers)))
            self.active = pad(self.active, (0, opened), value=1)
            self.last = pad(self.last, (0, opened), value=-1)
            self.stale = start + int(found.openers[-1]) + 1
        return self._record(start, found.labels, found.best, found.second), opened > 0

    def _revive(self, position: int, label: int, mean: Tensor) -> None:
        self.centres[label] = mean
        self.active[label] = True
        self.labels[position] = label
        self.lead[position] = -math.inf
        moved = (mean - self.memory.mean[label]).norm()
        self.spent = max(self.spent, float(moved - self.memory.fading * self.memory.unseen[label]))

    def _leave(self, position: int, alone: int, label: int) -> None:
        """Let a remembered cluster fall dormant, as the last of its rows is taken out of it."""
        self.last[alone] = -1
        # A row that stands for several keeps itself company, for as long as it stays.
        if label != alone or self.rows.weight is None or self.rows.weight[position] <= 1:
            self.active[alone] = False
            self.stale = position
            if alone < len(self.memory):
                self.centres[alone] = self.memory.mean[alone]

    def _busy_length(self, seen: int) -> int:
        """Return the rows of a busy block, when so many rows have opened the present clusters."""
        if len(self.memory):  # Its blocks end at the first revival.
            return _BUSY_BLOCK
        rows = _OPENERS_A_BLOCK * seen // max(len(self.centres), 1)
        return min(max(rows, _BUSY_BLOCK), _LONGEST_BUSY_BLOCK)

    def run(self) -> None:
        # Events crowd at the start of a pass, so blocks start small and grow while all is calm.
        start = 0
        step = _BUSY_BLOCK
        busy = first_pass = len(self.centres) == 0
        while start < len(self.rows):
            if busy:
                step = self._busy_length(start if first_pass else len(self.rows))
            # A busy block of dense rows goes through the centres in tiles, so it need not shrink.
            if not busy or self.rows.like.is_sparse:
                step = min(self.rows.chunk_length(2 * len(self.centres)), step)
            x = self.rows.read(slice(start, start + step))
            if busy:
                start, busy = self._label_busy(start, x)
                step = _BUSY_BLOCK
                busy = busy and not len(self.memory)
                continue
            labels, best, second, revived = self._score(x)
            calm, alone = self._first_event(start, labels, best)
            start = self._record(start, labels[:calm], best[:calm], second[:calm])
            step = 16 * step if calm == len(x) else _BUSY_BLOCK
            if alone >= 0 and len(self.memory):
                self._leave(start, alone, int(labels[calm]))
            elif calm < len(x) and revived is not None and best[calm] >= self.threshold:
                self._revive(start, int(labels[calm]), revived)
                start += 1
            else:
                busy = calm < len(x)
        self.lead[: self.stale] = 0


def _fitted(
    memory: Memory,
    threshold: float,
    centres: Tensor,
    labels: Tensor,
    lead: Tensor,
    spent: float,
    stats: DirectionSums,
) -> Clustering:
    """Move the centres to their rows, and count what that could cost a lead."""
    filled = stats.weight > 0
    remembered = len(memory)
    weights = stats.sum.norm(dim=1)
    moved = direction(stats.sum)
    score = weights + threshold - 1
    if remembered:
        index = torch.arange(remembered, device=labels.device)
        moved[:remembered], weights[:remembered], score[:remembered] = memory.moved(
            index, stats.sum[:remembered]
        )
        moved[:remembered] = torch.where(filled[:remembered, None], moved[:remembered], memory.mean)
    drift = float(((moved - centres).norm(dim=1) * filled).max())
    objective = float(score @ filled.double())
    return Clustering(moved, weights, labels, lead, spent + 2 * drift, stats, objective)


def _full_step(
    rows: Rows, threshold: float, memory: Memory, before: Clustering | None
) -> Clustering:
    sweep = _Pass(rows, threshold, memory, before)
    sweep.run()
    stats = sums(rows, sweep.labels, len(sweep.centres))
    keep = (stats.weight > 0) | (rows.arange(len(stats)) < len(memory))
    labels = sweep.labels if keep.all() else (keep.cumsum(0) - 1)[sweep.labels]
    return _fitted(
        memory, threshold, sweep.centres[keep], labels, sweep.lead, sweep.spent, stats[keep]
    )


def _quick_step(
    rows: Rows, threshold: float, memory: Memory, before: Clustering
) -> Clustering | None:
    """Relabel in place the rows whose lead is spent; None if a cluster might open or empty."""
    doubtful = flatnonzero(before.lead <= before.spent + 1e-6)
    if len(doubtful) > len(rows) / 2:
        return None
    some = rows.subset(doubtful)
    old = before.labels.index_select(0, doubtful)
    filled = before.stats.weight > 0
    staying = before.stats.weight - tally(old, some.weights(), len(filled))
    if (filled & (staying < 1.5 * (1 if rows.weight is None else rows.weight.max()))).any():
        return None
    scoring = (before.centres,) if filled.all() else memory.scoring(before.centres, filled)
    labels = torch.empty_like(old)
    lead = before.lead.new_empty(len(old))
    for part, x in some.chunks(len(filled)):
        labels[part], best, second = best_two_linear(x, *scoring)
        if best.amin() < threshold or not filled.index_select(0, labels[part]).all():
            return None
        lead[part] = best - second.clamp_min_(threshold) + before.spent
    if torch.equal(old, labels):
        return before
    stats = moved_sums(some, before.stats, old, labels)
    labels = before.labels.index_copy_(0, doubtful, labels)
    lead = before.lead.index_copy_(0, doubtful, lead)
    return _fitted(memory, threshold, before.centres, labels, lead, before.spent, stats)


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
        converged = gain <= (self.tol + 1e-13) * self.rows.total
        return Progress(after, [*state.trace, after.objective], converged)

    def done(self, state: Progress) -> bool:
        return state.converged or len(state.trace) >= self.max_iter

    def describe(self, state: Progress) -> str:
        return f"K={len(state.clustering.centres)}"
