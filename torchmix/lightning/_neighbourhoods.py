"""Noticing that training has destroyed the neighbourhoods that an encoder began with."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core.advice import EncoderDriftWarning, warn
from .._core.vectors import unit
from ._encoders import View

# So many inputs are watched, each with so many neighbours among them.
_WATCHED = 256
_NEAREST = 10
# Training that helps keeps about two thirds of the neighbours; chance would keep a twenty-fifth.
_KEPT = 0.35


def _neighbours(z: Tensor) -> Tensor:
    z = z.flatten(1).float().cpu()
    z = unit(z - z.mean(0))
    return (z @ z.mT).fill_diagonal_(-2).topk(min(_NEAREST, len(z) // 8)).indices


class Neighbourhoods:
    """The first few inputs, and their embeddings from before training."""

    def __init__(self) -> None:
        self.views: list[View] = []
        self.embeddings: list[Tensor] = []

    def add(self, view: View, z: Tensor) -> None:
        if sum(map(len, self.embeddings)) < _WATCHED:
            self.views.append(view)
            self.embeddings.append(z)

    def check(self, embed: Callable[[View], Tensor], lr: float) -> None:
        """Warn, once, if few inputs have kept their neighbours."""
        if sum(map(len, self.embeddings)) < 16:
            return
        before = _neighbours(torch.cat(self.embeddings))
        now = _neighbours(torch.cat([*map(embed, self.views)]))
        kept = float((before[:, :, None] == now[:, None]).any(2).float().mean())
        if kept < _KEPT:
            self.views = []
            self.embeddings = []
            warn(
                EncoderDriftWarning,
                f"training is destroying the encoder's neighbourhoods: its inputs have kept "
                f"{kept:.0%} of the neighbours that they began with. If it was pretrained, lower "
                f"lr from {lr:g}, or freeze more of it",
            )
