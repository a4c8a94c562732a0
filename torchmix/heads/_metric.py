"""Learning a metric and a Dirichlet process from one labelled table.

A map fits its own classes better than new ones. So every choice is made on folds, by problems drawn
from the classes that a fold's map has not seen.
"""

import math
from typing import NamedTuple

import torch
from sklearn.metrics import average_precision_score
from torch import Generator, Tensor

from .._core.draws import uniform_like
from .._core.groups import count_labels, group_means, renumber
from .._core.linalg import compose, eigh
from .._core.vectors import unit
from ._partition_loss import Process, partition_loss, together

# The shares of the identity that are tried in the classes' covariance. At 1 there is no map.
_SHRINKAGES = 1.0, 0.95, 0.85, 0.7, 0.5, 0.3, 0.1, 0.02
FOLDS = 3
_HELD_OUT_PROBLEMS = 64
# A map is trained in stints of so many steps, each on so many problems, while held-out ones gain.
_MOST_STINTS = 5
_STEPS = 20
_PROBLEMS_A_STEP = 8
# Adam's learning rate, times the root of the dimension.
_RATE = 6e-3


class Table(NamedTuple):
    """Unit rows ``x`` [N, D], and their ``labels`` [N], which count from 0 with no gaps."""

    x: Tensor
    labels: Tensor

    @property
    def n_classes(self) -> int:
        return int(self.labels.max()) + 1

    def among(self, wanted: Tensor) -> "Table":
        """Return the ``wanted`` rows [N]."""
        return Table(self.x[wanted], renumber(self.labels[wanted])[0])


class Problems(NamedTuple):
    """Rows ``x`` [B, n, D], their ``labels`` [B, n], and a ``mask`` that is False on padding."""

    x: Tensor
    labels: Tensor
    mask: Tensor


class Scatter:
    """The mean of a table's classes, and the covariance of the rows within them."""

    def __init__(self, table: Table) -> None:
        means = group_means(table.x, table.labels, table.n_classes)[0]
        within = table.x - means[table.labels]
        values, self._axes = eigh((within.mT @ within).double())
        self._values = values.clamp_min(0) / values.mean().clamp_min(1e-300)
        self.centre = table.x.mean(0)

    def whitener(self, shrinkage: float) -> Tensor:
        """Return the inverse root [D, D] of the covariance, after shrinking it to the identity."""
        stretch = ((1 - shrinkage) * self._values + shrinkage).rsqrt()
        return compose((stretch / stretch.mean()).to(self.centre), self._axes.to(self.centre))


class Sizes(NamedTuple):
    """The most ``classes`` and ``rows`` that a problem has."""

    classes: int
    rows: int


def draw_problems(table: Table, count: int, most: Sizes, generator: Generator) -> Problems:
    """Draw problems with a uniform number of classes, whose sizes are geometric."""
    labels = table.labels
    available = count_labels(labels, table.n_classes).long()
    most_classes = min(most.classes, len(available))

    def luck(*shape: int) -> Tensor:
        return uniform_like(table.x.new_empty(shape, dtype=torch.float64), generator)

    order = (labels - luck(len(labels))).argsort()
    classes = luck(count, len(available)).topk(most_classes).indices
    taken = torch.arange(most_classes, device=labels.device) < most_classes * luck(count, 1)
    sizes = (-1.5 * most.rows / most_classes * luck(count, most_classes).log()).long() + 1
    ends = (sizes.minimum(available[classes]) * taken).cumsum(1)
    place = torch.arange(most.rows, device=labels.device).repeat(count, 1)
    turn = torch.searchsorted(ends, place, right=True).clamp_max(most_classes - 1)
    chosen = classes.gather(1, turn)
    # A class's rows are a run from a random place in its shuffled list, so none comes twice.
    within = (place + (len(labels) * luck(count, 1)).long()) % available[chosen]
    first = available.cumsum(0) - available
    return Problems(table.x[order[first[chosen] + within]], chosen, place < ends[:, -1:])


def mapped_rows(x: Tensor, centre: Tensor, weight: Tensor) -> Tensor:
    """Return the directions of unit rows under the metric."""
    return unit(torch.nn.functional.linear(x - centre, weight))


class _Learner:
    """A centre and a map, which train on problems from one table."""

    def __init__(self, table: Table, centre: Tensor, weight: Tensor) -> None:
        self.table = table
        self.metric = [centre.clone().requires_grad_(), weight.clone().requires_grad_()]
        rate = _RATE / math.sqrt(len(centre))
        self.optimizer = torch.optim.Adam(self.metric, rate)

    def gram(self, problems: Problems) -> Tensor:
        rows = mapped_rows(problems.x, *self.metric)
        return (rows @ rows.mT).double()

    @torch.enable_grad()
    def stint(self, process: Process, most: Sizes, generator: Generator) -> None:
        for _ in range(_STEPS):
            problems = draw_problems(self.table, _PROBLEMS_A_STEP, most, generator)
            same = together(problems.labels, problems.mask)
            self.optimizer.zero_grad()
            partition_loss(process, self.gram(problems), same).backward()
            self.optimizer.step()


@torch.enable_grad()
def _best_process(start: Process, gram: Tensor, same: Tensor) -> Process:
    """Return the process of the least loss on these problems, under a weak pull to the start."""
    first = torch.stack(start[1:])
    logs = first.clone().requires_grad_()
    optimizer = torch.optim.LBFGS([logs], max_iter=15, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = partition_loss(Process(start.dim, *logs), gram, same)
        # Classes that lie far apart would else send every number to infinity.
        value = value + 1e-3 * (logs - first).square().sum()
        value.backward()
        return value

    optimizer.step(loss)
    return Process(start.dim, *logs.detach())


def _folds(table: Table, generator: Generator) -> Tensor:
    """Return each row's fold. With too few classes to hold some out, rows are held out."""
    device = table.labels.device
    if table.n_classes < 2 * FOLDS:
        return table.labels.argsort(stable=True).argsort() % FOLDS
    return torch.randperm(table.n_classes, generator=generator, device=device)[table.labels] % FOLDS


def learn_metric(
    table: Table, start: Process, most: Sizes, generator: Generator
) -> tuple[Tensor, Tensor, Process]:
    """Return a centre [D], a map [D, D], and the process that suits new classes under them."""
    fold = _folds(table, generator)
    seen = [table.among(fold != k) for k in range(FOLDS)]
    unseen = [table.among(fold == k) for k in range(FOLDS)]
    scatters = [*map(Scatter, seen)]
    held_out = [draw_problems(part, _HELD_OUT_PROBLEMS, most, generator) for part in unseen]
    same = torch.cat([together(problems.labels, problems.mask) for problems in held_out])
    real = torch.cat([problems.mask for problems in held_out])
    pairs = (real[:, None] & real[:, :, None]).triu(1)

    def started(shrinkage: float) -> list[_Learner]:
        parts = zip(seen, scatters, strict=True)
        return [_Learner(part, own.centre, own.whitener(shrinkage)) for part, own in parts]

    def grams(learners: list[_Learner]) -> Tensor:
        return torch.cat([*map(_Learner.gram, learners, held_out)])

    def precision(shrinkage: float) -> float:
        return average_precision_score(same[pairs].cpu(), grams(started(shrinkage))[pairs].cpu())

    shrinkage = max(_SHRINKAGES, key=precision)
    learners = started(shrinkage)
    gram = grams(learners)
    process = _best_process(start, gram, same)
    whole = Scatter(table)
    final = _Learner(table, whole.centre, whole.whitener(shrinkage))
    for _ in range(_MOST_STINTS):
        for learner in learners:
            learner.stint(process, most, generator)
        trained = grams(learners)
        if not partition_loss(process, trained, same) < partition_loss(process, gram, same):
            break
        final.stint(process, most, generator)
        gram = trained
    centre, weight = (value.detach() for value in final.metric)
    return centre, weight, _best_process(process, gram, same)
