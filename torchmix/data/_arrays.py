"""Values that are held in memory, as a source; errors name the row or column at fault."""

import numbers
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ._sources import Source, from_tensor


def _stack_cells(cells: Iterable[Any]) -> np.ndarray:
    """Stack rows that are separate objects, as in a list or a column of embeddings."""
    try:
        rows = [np.asarray(cell) for cell in cells]
    except ValueError as error:
        raise ValueError(f"expected rows that all have the same shape: {error}") from None
    usual = Counter(row.shape for row in rows if row.ndim and row.size).most_common(1)
    shape = usual[0][0] if usual else rows[0].shape
    odd = [number for number, row in enumerate(rows) if row.shape != shape]
    if odd:
        first = rows[odd[0]]
        found = f"has shape {list(first.shape)}" if first.ndim else f"is {first.item()!r}"
        raise ValueError(
            f"expected rows that all have the shape {list(shape)}, but row {odd[0]} {found}; "
            f"{len(odd)} in all are missing or of another shape, the first at {odd[:5]}"
        )
    return _stack_nested(np.stack(rows))


def _stack_nested(array: np.ndarray) -> np.ndarray:
    """Unpack a column whose cells are the rows, or the rows of matrices."""
    if array.dtype != object or array.ndim == 0:
        return array
    column = array[:, 0] if array.shape[1:] == (1,) else array
    if column.ndim == 1 and any(np.ndim(cell) for cell in column):
        return _stack_cells(column)
    if array.ndim == 2 and array.size and all(np.ndim(cell) for cell in array[0]):
        return _stack_cells(row.tolist() for row in array)
    return array


def _refuse_text(array: np.ndarray, columns: list[object]) -> None:
    """Raise if any value is no number, naming the columns that hold such values."""
    table = array.reshape(len(array), -1) if array.ndim else array.reshape(1, 1)
    found = {}
    for number, column in enumerate(table.T):
        for value in column:
            if not (value is None or isinstance(value, numbers.Number | np.bool_)):
                found[columns[number] if len(columns) == table.shape[1] else number] = value
                break
    if found:
        example = repr(next(iter(found.values())))[:60]
        raise ValueError(
            f"expected numbers, but the columns {list(found)[:5]} hold values such as {example}; "
            "embed text first, and drop columns that aren't features"
        )


def _column_names(table: object) -> list[Any]:
    """An Arrow table's ``columns`` are the data, where those of pandas and Polars are names."""
    attribute = "column_names" if hasattr(type(table), "column_names") else "columns"
    return list(getattr(table, attribute, ()))


def _numeric(x: Any) -> np.ndarray:
    """Return an array-like as a NumPy array of real numbers, without copying one that is."""
    if isinstance(x, np.ma.MaskedArray):
        x = np.ma.filled(x.astype(np.result_type(x.dtype, np.float32)), np.nan)
    try:
        array = np.asarray(x)
    except ValueError:
        array = _stack_cells(x)
    if array.dtype.kind in "US" and isinstance(x, list | tuple):  # NumPy made the numbers text too.
        array = np.asarray(x, dtype=object)
    array = _stack_nested(array)
    if array.dtype == object and hasattr(x, "isna") and array.shape == x.shape:
        array = np.where(np.asarray(x.isna()), np.nan, array)
    if array.dtype.kind not in "biufc" and array.size:
        # scikit-learn's checks want the TypeError that converting a dict gives.
        if not any(isinstance(value, dict) for value in array.flat[:1]):
            _refuse_text(array, _column_names(x))
        array = array.astype(np.float64)
    if array.dtype.kind == "c":
        raise ValueError("Complex data not supported: expected real numbers")
    return array


def array_source(x: Any) -> Source:
    """Wrap a tensor, an array, a sparse matrix, a table, or nested lists."""
    if isinstance(x, Tensor):
        return from_tensor(x)
    if scipy.sparse.issparse(x):
        matrix = scipy.sparse.csr_array(x)
        _numeric(matrix.data)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return Source(matrix)
    if x is None or isinstance(x, str | bytes | Mapping):
        raise ValueError(f"expected an array of rows or a loader, got {type(x).__name__}")
    if isinstance(x, list | tuple) and x:
        alike = (isinstance(item, Tensor) and item.shape == x[0].shape for item in x)
        if all(alike):
            return from_tensor(torch.stack(list(x)))
    names = _column_names(x)
    named = len(names) > 1 and all(isinstance(name, str) for name in names)
    return Source(_numeric(x), names=names if named else None)
