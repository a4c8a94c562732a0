"""Every form in which users hold their data, as something that rows can be read from."""

import mmap
import tempfile
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.utils.data import Dataset

from .._core.aliases import Data
from .._core.vectors import sparse_rows

_CPU = torch.device("cpu")


class Source:
    """A dense or sparse array of rows, left as it is until a part is read."""

    def __init__(
        self, array: Any, home: torch.device | None = None, names: list[str] | None = None
    ) -> None:
        self.array, self.names = array, names
        self.home = home  # The device of the user's tensors; None if they gave something else.
        self.shape: tuple[int, ...] = tuple(array.shape)
        self.sparse = scipy.sparse.issparse(array)
        wide = array.dtype == torch.float64 if isinstance(array, Tensor) else _is_wide(array.dtype)
        self.dtype = torch.float64 if wide else torch.float32

    @property
    def holds_long_integers(self) -> bool:
        """Whether the values may have more digits than float32 keeps, as timestamps do."""
        if isinstance(self.array, Tensor):
            return self.array.dtype in (torch.int32, torch.int64)
        return self.array.dtype.kind in "iu" and self.array.dtype.itemsize >= 4

    @property
    def on_disk(self) -> bool:
        base = self.array
        while isinstance(base, np.ndarray):
            base = base.base
        return isinstance(base, mmap.mmap)

    def read(self, index: slice | Tensor, device: torch.device) -> Tensor:
        """Return some rows as floats on ``device``; they may share the user's memory."""
        if isinstance(self.array, Tensor):
            index = index.to(self.array.device) if isinstance(index, Tensor) else index
            return self.array[index].to(device, self.dtype).contiguous()
        part = self.array[index.cpu().numpy() if isinstance(index, Tensor) else index]
        kind = np.float64 if self.dtype == torch.float64 else np.float32
        if self.sparse:
            part = part.tocoo()
            indices = torch.from_numpy(np.stack([part.row, part.col]).astype(np.int64))
            values = torch.from_numpy(part.data.astype(kind))
            return sparse_rows(indices.to(device), values.to(device), part.shape)
        part = np.require(part, kind, ["C", "W", "A", "E"])
        # NumPy calls one reversed row contiguous, but torch refuses its stride.
        return torch.from_numpy(part.copy() if min(part.strides) < 0 else part).to(device)


def _is_wide(dtype: np.dtype[Any]) -> bool:
    return dtype.kind == "f" and dtype.itemsize >= 8


def _numeric(x: Data) -> np.ndarray[Any, Any]:
    """Return an array-like as a NumPy array of real numbers, without copying one that is."""
    if isinstance(x, np.ma.MaskedArray):
        x = np.ma.filled(x.astype(np.result_type(x.dtype, np.float32)), np.nan)
    try:
        array = np.asarray(x)
        if array.dtype == object and array.size and np.ndim(array.flat[0]) > 0:
            # A column of a table whose cells are the rows.
            cells = array[:, 0] if array.shape[1:] == (1,) else array
            array = np.asarray([np.asarray(cell).tolist() for cell in cells])
    except ValueError as error:
        raise ValueError(f"expected rows that all have the same shape: {error}") from None
    if array.dtype == object and hasattr(x, "to_numpy") and hasattr(x, "isna"):
        array = np.where(np.asarray(x.isna()), np.nan, array)
    if array.dtype == object and not any(isinstance(v, str) for v in array.flat):
        array = array.astype(np.float64)
    if array.dtype.kind == "c":
        raise ValueError("Complex data not supported: expected real numbers")
    if array.dtype.kind not in "biuf":
        raise ValueError(
            f"expected numbers, got {array.dtype} values such as {array.flat[:1].tolist()}; "
            "embed text first, and drop columns that aren't features"
        )
    return array


def _from_tensor(x: Tensor) -> Source:
    x = x.detach()
    if x.is_complex():
        raise ValueError("Complex data not supported: expected real numbers")
    if x.layout == torch.strided:
        return Source(x.as_subclass(Tensor), x.device)
    entries = x.to_sparse().coalesce().cpu()
    if entries.sparse_dim() != 2 or entries.ndim != 2:
        return Source(x.to_dense(), x.device)
    values = entries.values() if x.dtype == torch.float64 else entries.values().float()
    matrix = scipy.sparse.csr_array((values.numpy(), entries.indices().numpy()), tuple(x.shape))
    return Source(matrix, x.device)


def _spool(batches: Iterable[Any], ndim: int) -> Source:
    """Read a loader once into a temporary file.

    That fixes the order of a loader that shuffles, and lets single rows be read again.
    """
    first, count = None, 0
    with tempfile.TemporaryFile() as file:
        for batch in batches:
            if isinstance(batch, tuple | list) and len(batch) and np.ndim(batch[0]) >= ndim:
                batch = batch[0]  # (x, y)
            part = as_source(batch, ndim, nested=True)
            if part.sparse:
                raise ValueError("a loader must give dense batches; stack sparse ones instead")
            block = part.read(slice(None), _CPU)
            block = block.unsqueeze(0) if block.ndim == ndim else block
            if first is None:
                first, home = block[:0].clone(), part.home
            if block.shape[1:] != first.shape[1:]:
                raise ValueError(
                    f"expected every batch to have rows of shape {list(first.shape[1:])}, "
                    f"got {list(block.shape[1:])} after {count} rows"
                )
            file.write(block.to(first.dtype).numpy().tobytes())
            count += len(block)
        if first is None or count * first.shape[1:].numel() == 0:
            return Source(np.empty((0,) * (ndim + 1), np.float32))
        file.flush()
        return Source(
            np.memmap(file, first.numpy().dtype, "r", shape=(count, *first.shape[1:])), home
        )


def as_source(x: Data, ndim: int, nested: bool = False) -> Source:
    """Wrap data whose rows have ``ndim`` axes each."""
    if isinstance(x, Source):
        return x
    if isinstance(x, Tensor):
        return _from_tensor(x)
    if scipy.sparse.issparse(x):
        matrix = scipy.sparse.csr_array(x)
        _numeric(matrix.data)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return Source(matrix)
    if x is None or isinstance(x, str | bytes | Mapping):
        raise ValueError(f"expected an array of rows or a loader, got {type(x).__name__}")
    if isinstance(x, list | tuple):
        if x and all(hasattr(item, "shape") and len(item.shape) == ndim + 1 for item in x):
            if all(scipy.sparse.issparse(item) for item in x):
                return as_source(scipy.sparse.vstack(x), ndim)
            return _spool(x, ndim)
        if x and all(isinstance(item, Tensor) and item.shape == x[0].shape for item in x):
            return _from_tensor(torch.stack(list(x)))
    elif not (nested or hasattr(x, "__array__")) and isinstance(x, Iterable | Dataset):
        return _spool(x, ndim)  # type: ignore[arg-type]
    names = list(getattr(x, "columns", ()))
    return Source(
        _numeric(x),
        names=names if len(names) > 1 and all(isinstance(n, str) for n in names) else None,
    )
