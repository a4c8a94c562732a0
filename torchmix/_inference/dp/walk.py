"""The one loop of exact steps: for one chain, several on a table, or a batch of problems."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..._core.indices import largest_first
from ..context import FitContext
from .chain import Chain
from .step import Step, advance, observed


class Mover(Protocol):
    """Moves B chains. What it tells of them has a first axis of that length."""

    def __call__(self, chain: Chain, number: int) -> tuple[Chain, Tensor]:
        """Take the step of this number. Also return the ``OBSERVED`` and the ``MOVES`` [B, 8]."""

    def ranked_labels(self, chain: Chain) -> Tensor:
        """Return labels [B, N] that count from each chain's largest cluster."""


@dataclass(frozen=True)
class Alone:
    """Moves one chain, on rows of any kind and any ranks."""

    context: FitContext
    step: Step

    def __call__(self, chain: Chain, number: int) -> tuple[Chain, Tensor]:
        chain, moves = advance(self.context, chain, self.step.at(number))
        return chain, torch.cat([observed(self.context, chain), moves])[None]

    def ranked_labels(self, chain: Chain) -> Tensor:
        order = largest_first(chain.stats.weight)
        return order.argsort()[chain.labels[None]]


def walk(
    mover: Mover, chain: Chain, first: int, steps: int, keep_labels: bool
) -> tuple[Chain, Tensor, list[Tensor]]:
    """Take so many steps. Return the last state, their info [B, steps, 8], and any kept labels."""
    infos = []
    labels = []
    for number in range(first, first + steps):
        chain, info = mover(chain, number)
        infos.append(info)
        if keep_labels:
            labels.append(mover.ranked_labels(chain))
    return chain, torch.stack(infos, 1), labels
