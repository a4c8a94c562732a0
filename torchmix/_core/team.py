"""The processes that share a fit."""

import contextlib
import io
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

_Value = TypeVar("_Value")


_host_groups: "weakref.WeakKeyDictionary[Any, Any]" = weakref.WeakKeyDictionary()


def _host_group() -> Any:
    """Return a group that takes CPU tensors: None if the default one does, as NCCL doesn't."""
    if "cpu:" in dist.get_backend_config():
        return None
    world = dist.group.WORLD
    if world not in _host_groups:
        # Torch owns it. Kept beyond destroy_process_group, its threads could abort Python's exit.
        _host_groups[world] = weakref.ref(dist.new_group(backend="gloo"))
    return _host_groups[world]()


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
        self._host = _host_group() if self.size > 1 else None

    def _reduce(self, value: Tensor, operation: str) -> Tensor:
        if self.size > 1:
            value = value.clone(memory_format=torch.contiguous_format)
            group = self._host if value.device.type == "cpu" else None
            dist.all_reduce(value, getattr(dist.ReduceOp, operation), group)
        return value

    def sum(self, value: Tensor) -> Tensor:
        """Return the sum over ranks."""
        return self._reduce(value, "SUM")

    def max(self, value: Tensor) -> Tensor:
        """Return the maximum over ranks."""
        return self._reduce(value, "MAX")

    def sum_each(self, values: list[Tensor]) -> list[Tensor]:
        """Return the sums over ranks of tensors of one dtype, sent as one message."""
        if self.size == 1:
            return values
        total = self.sum(torch.cat([value.flatten() for value in values]))
        parts = total.split([value.numel() for value in values])
        return [part.view_as(value) for part, value in zip(parts, values, strict=True)]

    def gather(self, value: _Value) -> list[_Value]:
        """Return every rank's small Python value."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, self._host)
        return values

    def cat(self, value: Tensor) -> Tensor:
        """Return every rank's tensor [n, ...], joined in the order of the ranks."""
        if self.size == 1:
            return value
        return torch.cat(self.gather(value.to("cpu", copy=True))).to(value.device)

    def own(self, joined: Tensor, count: int) -> Tensor:
        """Return this rank's ``count`` entries of a tensor that is in the order of :meth:`cat`."""
        return joined[sum(self.gather(count)[: self.rank]) :][:count]

    def decided(self, choose: Callable[[], _Value], device: torch.device) -> _Value:
        """Return what ``choose`` gives on rank 0, with its tensors on this rank's ``device``.

        Sums on a GPU differ in their last bits from one run to the next. So ranks that each made a
        choice from the same numbers could disagree. ``choose`` must not communicate.
        """
        if self.size == 1:
            return choose()
        message = io.BytesIO()
        with self.together():
            if self.rank == 0:
                torch.save(choose(), message)
        received = io.BytesIO(self.gather(message.getvalue())[0])
        return torch.load(received, device, weights_only=False, mmap=False)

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
