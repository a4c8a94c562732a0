"""Known classes as evidence: where copies of a row disagree, the majority decides."""

import torch
from torch import Tensor

from ..._core.groups import tally
from ...data import Batch, Rows
from ..copies import distinct
from ..graph.known import commonest


class Known(Batch):
    classes: Tensor  # [n], or −1
    votes: Tensor  # [n], the weight behind each

    @classmethod
    def of(cls, classes: Tensor, weight: Tensor) -> "Known":
        classes = classes.where(weight > 0, -1)
        return cls(classes=classes, votes=weight * (classes >= 0))

    @property
    def rows(self) -> Tensor:
        """The positions of the rows that have a class."""
        return (self.classes >= 0).nonzero()[:, 0]


def by_majority(rows: Rows, known: Known) -> Known:
    """Give all the copies among known rows the class that leads, with its lead as their votes.

    A tie leaves the row to the clusters, unless a class would lose its only example that way.
    """
    if not len(known):
        return known
    first, group = distinct(rows)
    count, classes = len(first), known.classes
    winner = commonest(group, classes, known.votes, count)
    agrees = classes == winner[group]
    second = commonest(group, classes.where(~agrees, -1), known.votes, count)
    lead = tally(
        group, known.votes * (agrees.double() - (classes == second[group]).double()), count
    )
    tied, led = lead <= 0, winner[lead > 0]
    rescued = winner.where(~torch.isin(winner, led), second.where(~torch.isin(second, led), -1))
    return Known(classes=rescued.where(tied, winner)[group], votes=lead.clamp_min(1e-300)[group])
