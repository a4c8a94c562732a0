"""Named tensors that share a leading cluster axis."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._archive import storable


def along_first(values: Tensor, like: Tensor) -> Tensor:
    """Shape a vector to broadcast along the first axis of ``like``."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


@storable("Batch")
class Batch:
    """The parameters or the statistics of K clusters, as attributes of shape [K, ...].

    >>> (Batch(weight=torch.ones(3)) + Batch(weight=torch.arange(3)))[1:].weight
    tensor([2., 3.])
    """

    def __init__(self, **fields: Tensor) -> None:
        self.__dict__.update(fields)

    def __getattr__(self, name: str) -> Tensor:
        raise AttributeError(name)

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def map(self, function: Callable[..., Tensor], *others: "Batch") -> "Batch":
        """Apply ``function`` to each field, and to the same field of ``others``."""
        fields = vars(self).items()
        return Batch(**{k: function(v, *(getattr(o, k) for o in others)) for k, v in fields})

    def replace(self, **fields: Tensor) -> "Batch":
        """Return a copy with some fields changed or added."""
        return Batch(**{**vars(self), **fields})

    def __getitem__(self, index: Any) -> "Batch":
        return self.map(lambda field: field[index])

    def __add__(self, other: "Batch") -> "Batch":
        return self.map(torch.add, other)

    def __sub__(self, other: "Batch") -> "Batch":
        return self.map(torch.sub, other)

    def cat(self, *others: "Batch") -> "Batch":
        """Return these clusters followed by those of ``others``."""
        return self.map(lambda *fields: torch.cat(fields), *others)

    def where(self, keep: Tensor, other: "Batch") -> "Batch":
        """Return these clusters where ``keep`` holds, and those of ``other`` elsewhere."""
        return self.map(lambda a, b: torch.where(along_first(keep, a), a, b), other)

    def put(self, index: Tensor, other: "Batch") -> "Batch":
        """Return a copy with the clusters at ``index`` replaced by those of ``other``."""
        return self.map(lambda a, b: a.index_copy(0, index, b), other)
