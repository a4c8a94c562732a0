"""One file of rows, read a block at a time: Parquet, Arrow, NumPy's format or safetensors."""

import contextlib
import importlib
import itertools
from bisect import bisect_right
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, cast

import numpy as np
import torch

from .._core.devices import chunk_length
from .._core.precision import promote

if TYPE_CHECKING:
    import pyarrow


def optional(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"this file needs {name}: install torchmix's 'files' extra") from error


class Shard:
    """A file with rows of this ``shape`` [n, ...] and ``dtype``, in a named ``column`` or none.

    ``columns`` describes all that it has, by name.
    """

    shape: tuple[int, ...]
    dtype: np.dtype

    def __init__(self, path: Path, column: str | None) -> None:
        self.path = path
        self.column = column
        self.columns: dict[str, str] = {}
        with self._naming_the_file():
            self._first_stamp = self._stamp()
            self._inspect()

    def _stamp(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def check_unchanged(self) -> None:
        """Raise if the file is no longer the one that was inspected."""
        if not self.path.exists() or self._stamp() != self._first_stamp:
            raise ValueError(f"{self.path} was changed or removed after it was opened")

    def _choose_column(self, floats: list[str], integers: list[str]) -> str:
        """Return the column of the rows. Floats come before integers, which may be tokens."""
        listed = ", ".join(f"{name!r} ({kind})" for name, kind in self.columns.items())
        if self.column in floats + integers:
            return self.column
        if self.column is not None:
            problem = f"no column {self.column!r} of rows of numbers"
        elif not floats and any(kind.endswith(("null", "null>")) for kind in self.columns.values()):
            problem = "a column of nothing but nulls, which may be its rows; if not, give column="
        elif len(found := floats or integers) == 1:
            return found[0]
        else:
            problem = "several columns of rows, so give column=" if found else "no column of rows"
        raise ValueError(f"{self.path} has {problem}; it has {listed}")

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
        self.check_unchanged()
        with self._naming_the_file(row):
            return self._block(row)

    def close(self) -> None:
        """Let go of the file, which opens again when it is needed."""

    def _block_length(self) -> int:
        return chunk_length(torch.device("cpu"), int(np.prod(self.shape[1:])))


class NumpyShard(Shard):
    def _inspect(self) -> None:
        array = self._block(0)[1]
        if array.dtype.kind not in "biuf" or (array.ndim < 2 and array.size):
            raise ValueError(
                f"{self.path} holds no rows of numbers, but {array.dtype} {list(array.shape)}"
            )
        self.shape = array.shape
        self.dtype = array.dtype

    def _block(self, row: int) -> tuple[int, np.ndarray]:
        return 0, np.load(self.path, mmap_mode="r")


class SafetensorsShard(Shard):
    def _inspect(self) -> None:
        with optional("safetensors").safe_open(self.path, "pt") as file:
            names = file.keys()
            parts = {name: file.get_slice(name) for name in names}
            self.columns = {name: f"{v.get_dtype()} {v.get_shape()}" for name, v in parts.items()}
            tables = [name for name, part in parts.items() if len(part.get_shape()) > 1]
            floats = [name for name in tables if "F" in parts[name].get_dtype()]
            self.column = self._choose_column(floats, tables)
            self.shape = tuple(parts[self.column].get_shape())
        self.dtype = self._block(0)[1].dtype if self.shape[0] else np.dtype(np.float32)

    def _block(self, row: int) -> tuple[int, np.ndarray]:
        with optional("safetensors").safe_open(self.path, "pt") as file:
            part = file.get_slice(self.column)[row : min(row + self._block_length(), self.shape[0])]
        # NumPy lacks bfloat16 and the 8-bit floats.
        return row, (promote(part) if part.is_floating_point() else part).numpy()


def _stored(kind: "pyarrow.DataType") -> "pyarrow.DataType":
    return getattr(kind, "storage_type", kind)


def _is_list(kind: "pyarrow.DataType") -> bool:
    types = optional("pyarrow").types
    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


class _ColumnarShard(Shard):
    """A file of Arrow's columns, one of which has a list, or nested lists, for each row."""

    def _inspect_schema(self, schema: "pyarrow.Schema", size: int) -> None:
        self.shape = (size,)
        if not size:  # Writers can't tell the types of an empty table's columns.
            return
        types = optional("pyarrow").types
        leaves = {}
        for field in schema:
            kind = _stored(field.type)
            while _is_list(kind):
                kind = leaves[field.name] = _stored(kind.value_type)
        floats = [name for name, kind in leaves.items() if types.is_floating(kind)]
        integers = [name for name, kind in leaves.items() if types.is_integer(kind)]
        self.columns = {field.name: str(field.type) for field in schema}
        self.column = self._choose_column(floats, integers)
        self.dtype = np.dtype(leaves[self.column].to_pandas_dtype())
        self.shape += self._rows(self._first_cells(), 0).shape[1:]

    def _first_cells(self) -> "pyarrow.Array":
        raise NotImplementedError

    def _rows(self, cells: "pyarrow.Array", first: int) -> np.ndarray:
        """Return a batch's cells as an array. Until their shape is known, the commonest counts."""
        tensors = cells if hasattr(cells, "to_numpy_ndarray") else None
        shape = [len(cells)]
        known = iter(self.shape[1:] if tensors is None else ())

        def refuse(bad: np.ndarray, problem: str) -> None:
            if bad.any():
                row = first + int(bad.argmax()) // int(np.prod(shape[1:]))
                raise ValueError(f"row {row} of {self.path} {problem} in column {self.column!r}")

        while True:
            cells = getattr(cells, "storage", cells)
            if cells.null_count:
                refuse(cells.is_null().to_numpy(zero_copy_only=False), "is null, or holds a null,")
            if not _is_list(cells.type):
                break
            lengths = optional("pyarrow.compute").list_value_length(cells).to_numpy()
            usual = next(known, None) or int(np.bincount(lengths).argmax())
            odd = lengths != usual
            refuse(odd, f"has {lengths[odd.argmax()]} entries where others have {usual},")
            cells = cells.flatten()
            shape.append(usual)
        return cells.to_numpy().reshape(shape) if tensors is None else tensors.to_numpy_ndarray()


class ParquetShard(_ColumnarShard):
    """Pages are decoded in order, so a row group of any size takes little memory."""

    _batches: Iterator["pyarrow.RecordBatch"] | None = None
    _next = 0  # The position of the next batch.

    def _open(self) -> "pyarrow.parquet.ParquetFile":
        parquet = optional("pyarrow.parquet")
        return parquet.ParquetFile(self.path, buffer_size=2**20, pre_buffer=False)

    def _inspect(self) -> None:
        file = self._open()
        sizes = (file.metadata.row_group(k).num_rows for k in range(file.num_row_groups))
        self._starts = [0, *itertools.accumulate(sizes)]
        self._inspect_schema(file.schema_arrow, self._starts[-1])

    def _first_cells(self) -> "pyarrow.Array":
        return next(self._open().iter_batches(64, columns=[self.column])).column(0)

    def _block(self, row: int) -> tuple[int, np.ndarray]:
        group = bisect_right(self._starts, row) - 1
        if self._batches is None or not self._starts[group] <= self._next <= row:
            groups = range(group, len(self._starts) - 1)
            self._batches = self._open().iter_batches(self._block_length(), groups, [self.column])
            self._next = self._starts[group]
        while True:
            batch = next(self._batches)
            first = self._next
            self._next += len(batch)
            if row < self._next:
                return first, self._rows(batch.column(0), first)

    def close(self) -> None:
        self._batches = None


class ArrowShard(_ColumnarShard):
    """Arrow's file format or, as Hugging Face writes, its stream format. The file is mapped."""

    _table: "pyarrow.Table | None" = None

    def _open(self) -> "pyarrow.Table":
        if self._table is None:
            arrow = optional("pyarrow")
            file = arrow.memory_map(str(self.path))
            read = arrow.ipc.open_file if file.read_at(6, 0) == b"ARROW1" else arrow.ipc.open_stream
            self._table = read(file).read_all()
        return self._table

    def _cells(self, first: int, count: int) -> "pyarrow.Array":
        return self._open().column(self.column).slice(first, count).combine_chunks()

    def _inspect(self) -> None:
        self._inspect_schema(self._open().schema, len(self._open()))
        self.close()

    def _first_cells(self) -> "pyarrow.Array":
        return self._cells(0, 64)

    def _block(self, row: int) -> tuple[int, np.ndarray]:
        return row, self._rows(self._cells(row, self._block_length()), row)

    def close(self) -> None:
        self._table = None


SHARDS: dict[str, type[Shard]] = {
    ".parquet": ParquetShard,
    ".pq": ParquetShard,
    ".arrow": ArrowShard,
    ".feather": ArrowShard,
    ".npy": NumpyShard,
    ".safetensors": SafetensorsShard,
}
# How a file begins, for those with another name or, as Hive writes them, with no extension.
_OPENINGS: dict[bytes, type[Shard]] = {
    b"PAR1": ParquetShard,
    b"ARROW1": ArrowShard,
    b"\x93NUMPY": NumpyShard,
}


def shard_kind(path: Path) -> type[Shard] | None:
    """Return the class that reads a file, if any does."""
    if path.suffix.lower() in SHARDS:
        return SHARDS[path.suffix.lower()]
    with open(path, "rb") as file:
        opening = file.read(6)
    return next((kind for start, kind in _OPENINGS.items() if opening.startswith(start)), None)


def open_shard(path: Path, column: str | None) -> Shard:
    """Inspect a file that has a :func:`shard_kind`."""
    return cast(type[Shard], shard_kind(path))(path, column)
