"""A bounded, uniform sample of the rows that minibatches bring."""

import contextlib
import threading
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core.mapping import map_tensors
from .._storage.registry import storable

_PRIME = 2**31 - 1
# The replicas of nn.DataParallel run in threads, and all have one reservoir.
_REPLICAS = threading.Lock()


@storable("Reservoir")
class Reservoir:
    """Vitter's reservoir, with a hash of the row count in place of random numbers.

    It is no buffer, because DistributedDataParallel would overwrite it with rank 0's. The count
    ``seen`` becomes a tensor, so that a compiled graph serves every step.
    """

    def __init__(self, capacity: int, shape: tuple[int, ...]) -> None:
        self.capacity = capacity
        self.shape = shape
        self.clear()

    def clear(self) -> None:
        self.seen: Tensor | int = 0
        self.broken: Tensor | int = 0  # The rows that were left out as not finite.
        self.store: Tensor | None = None  # [capacity + 1, *shape]
        self.classes: Tensor | None = None  # [capacity + 1]

    def _as_saved(self) -> "Reservoir":
        """People publish what ``torchmix.save`` writes, so it gets none of the rows."""
        return Reservoir(self.capacity, self.shape)

    def __len__(self) -> int:
        return min(int(self.seen), self.capacity)

    def sample(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Return copies of the rows so far and their known classes; a view would be saved whole."""
        if self.store is None or self.classes is None:
            none = torch.zeros(0, dtype=torch.long, device=device)
            return none.float().view(0, *self.shape), none
        rows, classes = (v[: len(self)].to(device, copy=True) for v in (self.store, self.classes))
        return rows, classes

    def _stores(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the stores, made or moved for rows like these."""
        # What is made in inference mode can never be written outside it.
        with (
            contextlib.nullcontext()
            if torch.compiler.is_compiling()
            else torch.inference_mode(False)
        ):
            if self.store is None or self.classes is None:
                store = x.new_zeros(self.capacity + 1, *self.shape)
                return store, store.new_zeros(len(store), dtype=torch.long)
            if self.store.device != x.device:
                self.seen = int(self.seen)
                self.broken = int(self.broken)
                self.classes = self.classes.to(x.device)
            return self.store.to(x), self.classes

    def add(self, x: Tensor, known: Tensor | None = None, wanted: Tensor | None = None) -> None:
        """Offer the ``wanted`` rows of a batch, and their classes or −1, without synchronising."""
        store, classes = self._stores(x)
        wanted = x.new_ones(len(x), dtype=torch.bool) if wanted is None else wanted
        number = (wanted.cumsum(0) + self.seen - 1).clamp_min(0)
        scrambled = number % _PRIME
        for _ in range(3):
            scrambled = (scrambled * scrambled + 48271 * scrambled + 12345) % _PRIME
        # The last slot takes the rows that aren't kept.
        slot = torch.where(number < self.capacity, number, scrambled % (number + 1))
        slot = slot.clamp_max(self.capacity)
        slot = slot.masked_fill(~wanted, self.capacity)
        # Most versions of MPS have neither this reduction of integers nor ``index_copy_``.
        place = torch.arange(len(x), device=x.device, dtype=torch.float32)
        latest = place.new_zeros(self.capacity + 1).scatter_reduce_(0, slot, place, "amax")
        slot = torch.where(latest[slot] == place, slot, self.capacity)
        self.store = store.index_put_((slot,), x)
        given = torch.full_like(slot, -1) if known is None else known.long()
        self.classes = classes.index_put_((slot,), given)
        self.seen = wanted.sum() + self.seen

    def observe(self, x: Tensor, known: Tensor | None, real: Tensor, finite: Tensor) -> None:
        """Offer the ``real`` rows [N] of a batch, and count those that aren't ``finite`` [N]."""
        self.add(x, known, real & finite)
        self.broken = self.broken + (real & ~finite).sum()

    def observe_from_replica(self, *batch: Any) -> None:
        """Do as :meth:`observe`, one thread at a time, and leave the store on its device."""
        with _REPLICAS:
            if self.store is not None:
                batch = map_tensors(partial(Tensor.to, device=self.store.device), batch)
            self.observe(*batch)

    def restore(self, rows: Tensor, known: Tensor | None, seen: int) -> None:
        """Take on a sample of ``seen`` rows, which may be from a reservoir of another size."""
        self.clear()
        if len(rows):
            self.add(rows, known)
            self.seen = seen if len(rows) >= self.capacity else len(rows)
