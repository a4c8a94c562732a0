"""Named tensors that share a leading cluster axis."""

import weakref
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast, dataclass_transform

import torch
from torch import Tensor

from .._core.mapping import Record
from .._core.vectors import along_first
from .._storage.registry import NAMES, storable

_Derived = TypeVar("_Derived")
# Apart from the batches, so that it is never stored with them.
_DERIVED: "weakref.WeakKeyDictionary[Batch, tuple[Any, Any]]" = weakref.WeakKeyDictionary()


@storable("Batch")
@dataclass_transform(kw_only_default=True, eq_default=False)
class Batch(Record):
    """The parameters or the statistics of K clusters, as attributes of shape [K, ...].

    A subclass that annotates its fields has their names checked by mypy.

    Args:
        fields: tensors [K, ...], by name.

    >>> (Batch(weight=torch.ones(3)) + Batch(weight=torch.arange(3)))[1:].weight
    tensor([2., 3.])
    """

    def __init__(self, **fields: Tensor) -> None:
        self.__dict__.update(fields)

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("torchmix."):  # Ours only declare fields, so need no name.
            NAMES[cls] = NAMES[Batch]

    def _derived(
        self, make: Callable[[Self, torch.dtype], _Derived], dtype: torch.dtype
    ) -> _Derived:
        """Return ``make(self, dtype)``, and keep it for the next chunk or prediction."""
        key = getattr(make, "__func__", make), dtype
        kept = _DERIVED.get(self)
        if kept is None or kept[0] != key or torch.is_grad_enabled():
            kept = key, make(self, dtype)
            if not torch.is_grad_enabled():
                _DERIVED[self] = kept
        return cast(_Derived, kept[1])

    def __len__(self) -> int:
        return next(iter(self.__dict__.values())).shape[0]

    def _like(self, fields: dict[str, Tensor]) -> Self:
        batch = object.__new__(type(self))
        batch.__dict__ = fields
        return batch

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """Apply ``function`` to each field, and to the same field of ``others``."""
        fields = self.__dict__.items()
        if not others:
            return self._like({k: function(v) for k, v in fields})
        return self._like({k: function(v, *(getattr(o, k) for o in others)) for k, v in fields})

    def replace(self, **fields: Tensor) -> Self:
        """Return a copy with some fields changed or added.

        Args:
            fields: tensors [K, ...], by name.
        """
        return self._like({**vars(self), **fields})

    def __getitem__(self, index: int | slice | Tensor) -> Self:
        return self.map(lambda field: field[index])

    def __add__(self, other: Self) -> Self:
        return self.map(torch.add, other)

    def __sub__(self, other: Self) -> Self:
        return self.map(torch.sub, other)

    def cat(self, *others: Self) -> Self:
        """Return these clusters followed by those of ``others``."""
        return self.map(lambda *fields: torch.cat(fields), *others)

    def where(self, keep: Tensor, other: Self) -> Self:
        """Return these clusters where ``keep`` holds, and those of ``other`` elsewhere."""
        return self.map(lambda a, b: torch.where(along_first(keep, a), a, b), other)

    def put(self, index: Tensor, other: Self) -> Self:
        """Return a copy with the clusters at ``index`` replaced by those of ``other``."""
        return self.map(lambda a, b: a.index_put((index,), b), other)
