"""One chain's run so far, as a checkpoint holds it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from ..._storage.registry import storable
from ..predictive import Draw
from .chain import Chain
from .step import Step


def anchor_pairs(clusters: int) -> int:
    """Return how many splits or merges are tried at once.

    Among many clusters they touch about an eighth of the rows.
    """
    return min(max(clusters // 16, min(clusters // 2, Step.period), 1), 64)


@storable("SamplerState")
@dataclass(frozen=True)
class SamplerState:
    """Its lists are shared between steps, and only appended to while a stretch lasts.

    Attributes:
        warm, rounds, idle, stale, best: how far the warm-up has come.
        samples, goal: the exact steps of the present stretch, and how many it is to have. With no
            goal, the sampler's own setting holds.
        verdict: whether the chains settled, once a run of no set length has ended.
        pairs: the splits or merges that are tried at once.
        mode, mode_score: the state with the most probable partition, among those scored.
        trace: a record of each step. Those of earlier stretches aren't "sampling".
        draws, label_samples: of the present stretch.
    """

    chain: Chain
    warm: bool
    rounds: int = 0
    samples: int = 0
    goal: int | None = None
    verdict: bool | None = None
    idle: int = 0
    stale: int = 0
    best: float = -math.inf
    pairs: int = 1
    mode: Chain | None = None
    mode_score: float = -math.inf
    trace: list[dict[str, Any]] = field(default_factory=list)
    draws: list[Draw] = field(default_factory=list)
    label_samples: list[Tensor] = field(default_factory=list)

    @property
    def likeliest(self) -> Chain:
        return self.mode or self.chain


def sampled(states: list[SamplerState], key: str) -> np.ndarray:
    """Return a quantity [chains, steps] over the exact steps that count and all have taken."""
    chains = [[record[key] for record in state.trace if record["sampling"]] for state in states]
    steps = min(map(len, chains))
    return np.array([values[:steps] for values in chains])
