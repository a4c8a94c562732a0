"""Known classes as evidence: where copies of a row disagree, the majority decides."""

import torch
from torch import Tensor

from ..._core.groups import tally
from ..._core.indices import flatnonzero
from ...data import Batch
from ..graph.known import commonest


class Votes(Batch):
    classes: Tensor  # [n], or −1
    votes: Tensor  # [n], the weight behind each


def known_rows(classes: Tensor, weight: Tensor) -> tuple[Tensor, Votes]:
    """Return which rows have a class and a weight, and those."""
    told = flatnonzero((classes >= 0) & (weight > 0))
    return told, Votes(classes=classes[told], votes=weight[told])


def by_majority(group: Tensor, count: int, known: Votes) -> Votes:
    """Return the class that leads in each of so many groups of copies, with its lead as its votes.

    A tie leaves the row to the clusters, unless a class would lose its only example that way.
    """
    classes = known.classes
    winner = commonest(group, classes, known.votes, count)
    agrees = classes == winner[group]
    second = commonest(group, classes.where(~agrees, -1), known.votes, count)
    side = agrees.double() - (classes == second[group]).double()
    lead = tally(group, known.votes * side, count)
    led = winner[lead > 0]
    rescued = winner.where(~torch.isin(winner, led), second.where(~torch.isin(second, led), -1))
    return Votes(classes=winner.where(lead > 0, rescued), votes=lead.clamp_min(1e-300))
