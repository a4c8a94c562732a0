"""One file of rows, read a block at a time: Parquet, NumPy's format or safetensors."""

import contextlib
import importlib
import itertools
from bisect import bisect_right
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import torch

from .._core.devices import chunk_length

if TYPE_CHECKING:
    import pyarrow


def _optional(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"this file needs {name}: install torchmix's 'files' extra") from error


def _only_column(
    path: Path, kinds: dict[str, str], floats: list[str], others: list[str], column: str | None
) -> str:
    """Return the column that holds the rows. Floats come before integers, which may be tokens."""
    found = floats or others if column is None else [column] * (column in floats + others)
    if len(found) == 1:
        return found[0]
    listed = ", ".join(f"{name!r} ({kind})" for name, kind in kinds.items())
    if column is not None:
        raise ValueError(f"{path} has no column {column!r} of rows of numbers; it has {listed}")
    problem = "several columns that can be rows, so give column=" if found else "no column of rows"
    raise ValueError(f"{path} has {problem}; it has {listed}")


class Shard:
    """A file with rows of this ``shape`` [n, ...] and ``dtype``, in a named ``column`` or none."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def __init__(self, path: Path, column: str | None) -> None:
        self.path, self.column = path, column
        with self._naming_the_file():
            self._inspect()

    @contextlib.contextmanager
    def _naming_the_file(self, row: int | None = None) -> Iterator[None]:
        try:
            yield
        except (ImportError, MemoryError):
            raise
        except Exception as error:
            if str(self.path) in str(error) and type(error) is ValueError:
                raise
            where = "" if row is None else f" from row {row}"
            raise ValueError(
                f"{self.path} can't be read{where}, and may be truncated: {error}"
            ) from None

    def _inspect(self) -> None:
        raise NotImplementedError

    def _block(self, row: int) -> tuple[int, np.ndarray]:
        raise NotImplementedError

    def block(self, row: int) -> tuple[int, np.ndarray]:
        """Return the position of a block that holds this row, and that block."""
        with self._naming_the_file(row):
            return self._block(row)

    def close(self) -> None:
        """Let go of the file, which opens again when it is needed."""

    def _block_length(self) -> int:
        return chunk_length(torch.device("cpu"), int(np.prod(self.shape[1:])))


class NumpyShard(Shard):
    def _inspect(self) -> None:
        array = self._block(0)[1]
        if array.dtype.kind not in "biuf" or array.ndim < 2:
            raise ValueError(
                f"{self.path} holds no rows of numbers, but {array.dtype} {list(array.shape)}"
            )
        self.shape, self.dtype = array.shape, array.dtype

    def _block(self, row: int) -> tuple[int, np.ndarray]:
        return 0, np.load(self.path, mmap_mode="r")


class SafetensorsShard(Shard):
    def _inspect(self) -> None:
        with _optional("safetensors").safe_open(self.path, "pt") as file:
            names = file.keys()
            parts = {name: file.get_slice(name) for name in names}
            kinds = {name: f"{v.get_dtype()} {v.get_shape()}" for name, v in parts.items()}
            tables = [name for name, part in parts.items() if len(part.get_shape()) > 1]
            floats = [name for name in tables if "F" in parts[name].get_dtype()]
            self.column = _only_column(self.path, kinds, floats, tables, self.column)
            self.shape = tuple(parts[self.column].get_shape())
            self.dtype = np.dtype(
                np.float64 if "64" in parts[self.column].get_dtype() else np.float32
            )

    def _block(self, row: int) -> tuple[int, np.ndarray]:
        with _optional("safetensors").safe_open(self.path, "pt") as file:
            part = file.get_slice(self.column)[row : min(row + self._block_length(), self.shape[0])]
        return row, (part.double() if self.dtype == np.float64 else part.float()).numpy()


def _is_list(kind: "pyarrow.DataType") -> bool:
    types = _optional("pyarrow").types
    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


class ParquetShard(Shard):
    """Pages are decoded in order, so a row group of any size takes little memory."""

    _batches: Iterator["pyarrow.RecordBatch"] | None = None
    _next = 0  # The position of the next batch.

    def _open(self) -> "pyarrow.parquet.ParquetFile":
        return _optional("pyarrow.parquet").ParquetFile(
            self.path, buffer_size=2**20, pre_buffer=False
        )

    def _inspect(self) -> None:
        file, types, leaves = self._open(), _optional("pyarrow").types, {}
        for field in file.schema_arrow:
            kind = getattr(field.type, "storage_type", field.type)
            while _is_list(kind):
                kind = leaves[field.name] = kind.value_type
        floats = [name for name, kind in leaves.items() if types.is_floating(kind)]
        integers = [name for name, kind in leaves.items() if types.is_integer(kind)]
        kinds = {field.name: str(field.type) for field in file.schema_arrow}
        self.column = _only_column(self.path, kinds, floats, integers, self.column)
        self.dtype = np.dtype(leaves[self.column].to_pandas_dtype())
        sizes = (file.metadata.row_group(k).num_rows for k in range(file.num_row_groups))
        self._starts = [0, *itertools.accumulate(sizes)]
        self.shape = (self._starts[-1],)
        if self.shape[0]:
            first = next(file.iter_batches(64, columns=[self.column])).column(0)
            self.shape += self._rows(first, 0).shape[1:]

    def _rows(self, cells: "pyarrow.Array", first: int) -> np.ndarray:
        """Return a batch's cells as an array. Until their shape is known, the commonest counts."""
        tensor_shape, shape = getattr(cells.type, "shape", None), [len(cells)]
        cells, known = getattr(cells, "storage", cells), iter(self.shape[1:])

        def refuse(bad: np.ndarray, problem: str) -> None:
            if bad.any():
                row = first + int(bad.argmax()) // int(np.prod(shape[1:]))
                raise ValueError(f"row {row} of {self.path} {problem} in column {self.column!r}")

        while True:
            if cells.null_count:
                refuse(cells.is_null().to_numpy(zero_copy_only=False), "is null, or holds a null,")
            if not _is_list(cells.type):
                return cells.to_numpy().reshape(shape[:1] + tensor_shape if tensor_shape else shape)
            lengths = _optional("pyarrow.compute").list_value_length(cells).to_numpy()
            usual = (None if tensor_shape else next(known, None)) or int(
                np.bincount(lengths).argmax()
            )
            odd = lengths != usual
            refuse(odd, f"has {lengths[odd.argmax()]} entries where others have {usual},")
            cells, shape = cells.flatten(), [*shape, usual]

    def _block(self, row: int) -> tuple[int, np.ndarray]:
        group = bisect_right(self._starts, row) - 1
        if self._batches is None or not self._starts[group] <= self._next <= row:
            groups = range(group, len(self._starts) - 1)
            self._batches = self._open().iter_batches(self._block_length(), groups, [self.column])
            self._next = self._starts[group]
        while True:
            batch, first = next(self._batches), self._next
            self._next += len(batch)
            if row < self._next:
                return first, self._rows(batch.column(0), first)

    def close(self) -> None:
        self._batches = None


SHARDS = {
    ".parquet": ParquetShard,
    ".pq": ParquetShard,
    ".npy": NumpyShard,
    ".safetensors": SafetensorsShard,
}
