"""A bounded, uniform sample of the rows that minibatches bring."""

import torch
from torch import Tensor

from .._storage.registry import storable

_PRIME = 2**31 - 1


@storable("Reservoir")
class Reservoir:
    """Vitter's reservoir, with a hash of the row count in place of random numbers.

    It is no buffer, because DistributedDataParallel would overwrite it with rank 0's.
    """

    def __init__(self, capacity: int, shape: tuple[int, ...]) -> None:
        self.capacity, self.shape, self.seen = capacity, shape, 0
        self.store: Tensor | None = None

    def rows(self, device: torch.device) -> Tensor:
        """Return the sample so far."""
        if self.store is None:
            return torch.zeros(0, *self.shape, device=device)
        return self.store[: min(self.seen, self.capacity)].to(device)

    def add(self, x: Tensor) -> None:
        """Offer a batch of rows, without waiting for the device."""
        store = (
            x.new_zeros(self.capacity + 1, *self.shape) if self.store is None else self.store.to(x)
        )
        number = torch.arange(self.seen, self.seen + len(x), device=x.device)
        scrambled = number % _PRIME
        for _ in range(3):
            scrambled = (scrambled * scrambled + 48271 * scrambled + 12345) % _PRIME
        # The last slot takes the rows that aren't kept.
        slot = torch.where(number < self.capacity, number, scrambled % (number + 1)).clamp_max(
            self.capacity
        )
        latest = number.new_zeros(self.capacity + 1).scatter_reduce_(0, slot, number, "amax")
        self.store = store.index_copy_(
            0, torch.where(latest[slot] == number, slot, self.capacity), x
        )
        self.seen += len(x)

    def clear(self) -> None:
        self.store, self.seen = None, 0

    def pack(self, device: torch.device) -> Tensor:
        """Return the whole state as one tensor."""
        rows = self.rows(device).double().flatten()
        return torch.cat([rows.new_full((1,), self.seen), rows])

    def unpack(self, state: Tensor) -> None:
        """Take on a state from :meth:`pack`."""
        rows = state[1:].view(-1, *self.shape).float()
        self.clear()
        if len(rows):
            self.add(rows)
            self.seen = int(state[0]) if len(rows) == self.capacity else len(rows)
