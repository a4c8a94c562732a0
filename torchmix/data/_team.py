"""The processes that share a fit, and their random streams."""

import contextlib
import numbers
import secrets
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ._batch import Batch


class Team:
    """All ranks of torch.distributed or, unless ``distributed``, this process alone."""

    def __init__(self, distributed: bool = False) -> None:
        if distributed and not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "distributed=True needs a process group: start with torchrun or Lightning, and "
                "call torch.distributed.init_process_group first"
            )
        self.size = dist.get_world_size() if distributed else 1
        self.rank = dist.get_rank() if distributed else 0

    def _reduce(self, value: Tensor, operation: str) -> Tensor:
        if self.size > 1:
            value = value.clone(memory_format=torch.contiguous_format)
            dist.all_reduce(value, getattr(dist.ReduceOp, operation))
        return value

    def sum(self, value: Tensor) -> Tensor:
        """Return the sum over ranks."""
        return self._reduce(value, "SUM")

    def max(self, value: Tensor) -> Tensor:
        """Return the maximum over ranks."""
        return self._reduce(value, "MAX")

    def sum_batch(self, stats: Batch) -> Batch:
        """Return the sum of float64 statistics over ranks, sent as one message."""
        if self.size == 1:
            return stats
        fields = vars(stats)
        total = self.sum(torch.cat([field.flatten() for field in fields.values()]))
        parts = total.split([field.numel() for field in fields.values()])
        return Batch(**{k: part.view_as(fields[k]) for k, part in zip(fields, parts, strict=True)})

    def gather(self, value: Any) -> list[Any]:
        """Return every rank's small Python value."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank if the block fails on any; it must not communicate itself."""
        try:
            yield
        except Exception as error:
            self.gather(f"{type(error).__name__}: {error}")
            raise
        for rank, failure in enumerate(self.gather(None)):
            if failure is not None:
                raise ValueError(f"rank {rank} failed with {failure}")


def draw_seed(random_state: Any) -> int:
    """Return a seed from a user's ``random_state``, leaving global generators alone."""
    if random_state is None:
        return secrets.randbits(63)
    if isinstance(random_state, numbers.Integral) and 0 <= int(random_state) < 2**64:
        return int(random_state)
    if isinstance(random_state, torch.Generator):
        return int(torch.randint(2**62, (), generator=random_state, device=random_state.device))
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(7), "little")
    raise ValueError(
        f"random_state must be None, a non-negative integer or a generator, got {random_state!r}"
    )


class Streams:
    """Two generators: ``shared`` gives every rank the same draws, ``local`` its own."""

    def __init__(self, seed: int, device: torch.device, team: Team | None = None) -> None:
        team = team or Team()
        seeds = np.random.SeedSequence(team.gather(seed)[0]).generate_state(team.size + 1)
        self.shared = torch.Generator(device).manual_seed(int(seeds[0]))
        self.local = torch.Generator(device).manual_seed(int(seeds[team.rank + 1]))
