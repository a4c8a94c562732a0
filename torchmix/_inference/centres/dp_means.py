"""DP-vMF-means, and one frame of DDP-vMF-means (Straub, Campbell, How and Fisher 2015).

The labels are those of the paper's sequential pass. A block of rows is labelled at once, in the
hope that none of them opens, revives or empties a cluster. At the first that does, the rest of
the block is mended against that one cluster, so no such event costs a pass over the data.
Where no cluster is remembered, the events of some hundreds of rows are settled together.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.groups import similarities, tally
from ..._core.limits import check_centres
from ..._core.vectors import dense, direction
from ...data import Rows
from ...families import DirectionSums
from .nearest import best_two, closest_two
from .openings import settle
from .sums import moved_sums, sums
from .transition import revival_slope, transition

_FIRST_BLOCK, _BUSY_BLOCK = 256, 512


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
        return centres * torch.where(active, 1, pad(slope, extra))[:, None], torch.where(
            active, 0, offset
        )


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
        self.rows, self.threshold, self.memory = rows, threshold, memory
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
        self.stale, self.spent = 0, 0.0

    def _open(self, rows: Tensor) -> None:
        """Add centres, in room that grows by half at a time so that they are seldom copied."""
        before, after = len(self.centres), len(self.centres) + len(rows)
        if after > len(self._room):
            self._room = self.centres.new_empty(after + after // 2, rows.shape[1])
            self._room[:before] = self.centres
        self._room[before:after] = rows
        self.centres = self._room[:after]

    def _exact(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return dense rows' scores, exact wherever they could win, and the dormant clusters
        that were solved for, with the means that they would revive at."""
        vectors, offset = self.memory.scoring(self.centres, self.active)
        means, scores = x[:0], x @ vectors.mT + offset
        rival = pad(scores.masked_fill(~self.active, -math.inf), (0, 1), value=self.threshold).amax(
            1, keepdim=True
        )
        row, column = ((scores >= rival) & ~self.active).nonzero().unbind(1)
        if len(row):
            means, _, scores[row, column] = self.memory.moved(column, x[row])
        return scores, column, means

    def _score(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each row's best cluster and its score, and the next; dormant ones by a bound."""
        if self.active.all():
            return closest_two(x, self.centres)
        return closest_two(x, *self.memory.scoring(self.centres, self.active))

    def _first_event(self, start: int, labels: Tensor, best: Tensor) -> tuple[int, int]:
        """Return the first row that may open or revive a cluster, or is the only one left in its
        own; and in that last case the cluster, else −1."""
        first = size = len(labels)
        if size and (best.amin() < self.threshold or not self.active.all()):
            opens = (best < self.threshold) | (~self.active).index_select(0, labels)
            first = int(opens.byte().argmax()) if opens.view(torch.uint8).amax() else size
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

    def _decide(self, row: Tensor, position: int) -> tuple[int, bool]:
        """Label one row exactly, opening or reviving as it asks; tell whether it did."""
        (scores,), dormant, means = self._exact(row)
        label = int(pad(scores, (0, 1), value=self.threshold).argmax())
        if label == len(self.centres):
            check_centres(label + 1, row.shape[1], row.device, quiet=label & (label + 1) > 0)
            self._open(row)
            self.stale = position + 1
            self.active, self.last = (
                pad(self.active, (0, 1), value=True),
                pad(self.last, (0, 1), value=-1),
            )
        elif self.active[label]:
            return label, False
        else:
            self.centres[label], self.active[label] = means[dormant == label][0], True
            moved = (self.centres[label] - self.memory.mean[label]).norm()
            self.spent = max(
                self.spent, float(moved - self.memory.fading * self.memory.unseen[label])
            )
        return label, True

    def _block(self, start: int, x: Tensor) -> bool:
        """Label a block of rows, and tell whether it held any event."""
        labels, best, second = self._score(x)
        done, weight, eventful = 0, self.rows.weight, False
        while True:
            event, alone = self._first_event(start + done, labels[done:], best[done:])
            event += done
            if event > done and self.last.amax() >= 0:
                self.last.index_fill_(0, labels[done:event], -1)
            if event == len(x):
                break
            eventful, done = True, event
            if alone >= 0:
                self.last[alone] = -1
                # A row that stands for several keeps itself company, for as long as it stays.
                if weight is not None and weight[start + event] > 1 and labels[event] == alone:
                    continue
                self.active[alone], again = False, labels[done:] == alone
                if alone < len(self.memory):
                    self.centres[alone], self.stale = self.memory.mean[alone], start + event
                    again.fill_(True)
            else:
                row = dense(x.index_select(0, self.rows.arange(1) + event)).double()
                changed, opened = self._decide(row, start + event)
                labels[event], second[event], self.last[changed], done = (
                    changed,
                    math.inf,
                    -1,
                    event + 1,
                )
                if not opened:  # The bound misled, and would again: settle the rows like this one.
                    index = (
                        (best[done:] >= self.threshold) & ~self.active[labels[done:]]
                    ).nonzero()[:, 0] + done
                    exact = best_two(
                        self._exact(dense(x.index_select(0, index)).double())[0].to(x.dtype)
                    )
                    labels[index], best[index], second[index] = exact
                    continue
                scores = similarities(x, self.centres[changed][None])[done:, 0]
                own, top, runner = labels[done:], best[done:], second[done:]
                held = own == changed
                # A revived cluster's rows keep it, unless their exact score is no longer ahead.
                again = held & (scores <= runner)
                wins = held | (scores > top) | ((scores == top) & (own > changed))
                runner.copy_(torch.where(held, runner, runner.maximum(scores.minimum(top))))
                top.copy_(torch.where(wins, scores, top))
                own.masked_fill_(wins, changed)
            index = again.nonzero()[:, 0] + done
            if len(index):
                labels[index], best[index], second[index] = self._score(x.index_select(0, index))
        self._record(start, labels, best, second)
        return eventful

    def _fresh_block(self, start: int, x: Tensor, eventful: bool) -> tuple[int, bool]:
        """Label a block's first rows where nothing is remembered, so that none can revive.

        Return how many they were, and whether the next ones are likely to hold an event.
        """
        if eventful:
            weight = self.rows.weights(slice(start, start + len(x)))
            found = settle(x, weight, self.centres, self.active, self.last - start, self.threshold)
            labels, best, second, openers, closed = found
            self.active, self.last = self.active & ~closed, self.last.masked_fill(closed, -1)
            if eventful := len(openers) > 0:
                before, extra = len(self.centres), (0, len(openers))
                quiet = before.bit_length() == (before + len(openers)).bit_length()
                check_centres(before + len(openers), x.shape[1], x.device, quiet)
                self._open(dense(x.index_select(0, openers)))
                self.active, self.last = (
                    pad(self.active, extra, value=1),
                    pad(self.last, extra, value=-1),
                )
                self.stale = start + int(openers[-1]) + 1
        else:
            labels, best, second = self._score(x)
            calm = self._first_event(start, labels, best)[0]
            labels, best, second, eventful = (
                labels[:calm],
                best[:calm],
                second[:calm],
                calm < len(x),
            )
        self.last.index_fill_(0, labels, -1)
        self._record(start, labels, best, second)
        return len(labels), eventful

    def _record(self, start: int, labels: Tensor, best: Tensor, second: Tensor) -> None:
        part = slice(start, start + len(labels))
        self.labels[part] = labels
        torch.sub(best, second.clamp_min_(self.threshold), out=self.lead[part])

    def run(self) -> None:
        # Events crowd at the start of a pass, so blocks start small and grow while all is calm.
        start, step, eventful = 0, _FIRST_BLOCK, len(self.centres) == 0
        while start < len(self.rows):
            x = self.rows.read(slice(start, start + step))
            if len(self.memory):
                done, eventful = len(x), self._block(start, x)
                step *= 2 if eventful else 16
            else:
                done, eventful = self._fresh_block(start, x, eventful)
                step = _BUSY_BLOCK if eventful else 8 * step
            start += done
            # A busy block of dense rows goes through the centres in tiles, so it need not shrink.
            if len(self.memory) or not eventful or x.is_sparse:
                step = min(self.rows.chunk_length(2 * len(self.centres)), step)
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
    filled, remembered = stats.weight > 0, len(memory)
    weights = stats.sum.norm(dim=1)
    moved, score = direction(stats.sum), weights + threshold - 1
    if remembered:
        index = torch.arange(remembered, device=labels.device)
        moved[:remembered], weights[:remembered], score[:remembered] = memory.moved(
            index, stats.sum[:remembered]
        )
        moved[:remembered] = torch.where(filled[:remembered, None], moved[:remembered], memory.mean)
    drift = float(((moved - centres).norm(dim=1) * filled).max())
    return Clustering(
        moved, weights, labels, lead, spent + 2 * drift, stats, float(score @ filled.double())
    )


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
    doubtful = (before.lead <= before.spent + 1e-6).nonzero()[:, 0]
    if len(doubtful) > len(rows) / 2:
        return None
    some, old = rows.subset(doubtful), before.labels.index_select(0, doubtful)
    filled = before.stats.weight > 0
    staying = before.stats.weight - tally(old, some.weights(), len(filled))
    if (filled & (staying < 1.5 * (1 if rows.weight is None else rows.weight.max()))).any():
        return None
    scoring = (before.centres,) if filled.all() else memory.scoring(before.centres, filled)
    labels, lead = torch.empty_like(old), before.lead.new_empty(len(old))
    for part, x in some.chunks(len(filled)):
        labels[part], best, second = closest_two(x, *scoring)
        if best.amin() < threshold or not filled.index_select(0, labels[part]).all():
            return None
        lead[part] = best - second.clamp_min_(threshold) + before.spent
    if torch.equal(old, labels):
        return before
    stats = moved_sums(some, before.stats, old, labels)
    labels, lead = (
        before.labels.index_copy_(0, doubtful, labels),
        before.lead.index_copy_(0, doubtful, lead),
    )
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
        return Progress(
            after, [*state.trace, after.objective], gain <= (self.tol + 1e-13) * self.rows.total
        )

    def done(self, state: Progress) -> bool:
        return state.converged or len(state.trace) >= self.max_iter

    def describe(self, state: Progress) -> str:
        return f"K={len(state.clustering.centres)}"
