"""What the user decided, as one list, and the steps by which it can be taken back."""

from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from ..._storage.registry import storable
from ...data import Batch


class Kind(IntEnum):
    """What a decision says of its ``first`` and its ``second``. Stored models hold these values."""

    CLASS = 0  # A row is of a class.
    HOME = 1  # An id, or whichever it merges into, is that of a class.
    MOVE = 2  # A row is in a cluster, or in noise.
    SAME = 3  # Two rows belong together.
    DIFFERENT = 4  # They don't.


class Decisions(Batch):
    """Decisions in the order in which they were made. Rows are named by their subjects."""

    kind: Tensor
    first: Tensor
    second: Tensor
    # A class's lead in votes. It is 1 for an answer whose rows are typical of their branches, and
    # for a move that a merge or a split made; for other answers and moves it is 0.
    weight: Tensor
    step: Tensor  # the step that made it, counted from 1; 0 if it came with rows
    overruled: Tensor  # the step that contradicted it, or 0 while it stands


def decisions(
    kind: Kind | Tensor, first: Tensor, second: Tensor, step: int = 0, weight: Tensor | None = None
) -> Decisions:
    zeros = torch.zeros_like(first)
    return Decisions(
        kind=zeros + kind,
        first=first,
        second=second,
        weight=zeros.double() if weight is None else weight.double(),
        step=zeros + step,
        overruled=zeros,
    )


def standing(record: Decisions, *kinds: Kind) -> Decisions:
    """Return the decisions of these kinds that no later one has overruled."""
    if not len(record):
        return record
    wanted = torch.stack([record.kind == kind for kind in kinds]).any(0)
    return record[wanted & (record.overruled == 0)]


def standing_answers(record: Decisions) -> Decisions:
    return standing(record, Kind.SAME, Kind.DIFFERENT)


def subjects(record: Decisions) -> Tensor:
    """Return the positions of all the rows that the decisions name, with repeats."""
    named = record.first[record.kind != Kind.HOME]
    return torch.cat([named, record.second[record.kind >= Kind.SAME]])


@storable("Step")
@dataclass(frozen=True)
class Step:
    """What one answer or edit overwrote. Each batch holds the entries that it changed.

    Attributes:
        regions, holds, pins: of rows, by their ``position``.
        successors: of ids, by their ``id``.
        count, seen: the numbers of ids and of rows before it.
        names: what the ids that it named had been given, or None.
        answers: whether it gave answers, which were evidence for all rows.
    """

    regions: Batch
    holds: Batch
    pins: Batch
    successors: Batch
    names: dict[int, tuple[str, bool] | None]
    count: int
    seen: int
    answers: bool
