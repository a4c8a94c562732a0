"""What users say about each row: its known class, or the source that it came from."""

import numbers
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._core.aliases import ArrayLike
from .._core.team import Team
from ._table import Table, first_few

Name = TypeVar("Name", bound=Hashable)
# NumPy turns the −1 among strings into text.
_UNKNOWN_NAMES = ("", "-1")


def _entries(values: Any) -> list[Any]:
    """Return the entries of a sequence, or of a column of NumPy, pandas, Polars or Arrow."""
    for method in ("to_pylist", "to_list", "tolist"):
        if hasattr(values, method):
            return getattr(values, method)()
    return list(values)


def _column(name: str, values: ArrayLike, table: Table) -> np.ndarray:
    """Return one entry for each of the user's rows."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
    # NumPy would turn the numbers and NaNs in a list of strings into text.
    mixed = isinstance(values, list | tuple) and any(isinstance(v, str) for v in values)
    column = np.asarray(values, object if mixed else None)
    if column.shape != (table.size,):
        raise ValueError(
            f"expected {name} to hold an integer or a string for each row: shape [{table.size}], "
            f"got {list(column.shape)}"
        )
    # NumPy drops a mask, and makes floats of integers that have gaps or too wide a range.
    converted = column.dtype.kind == "f" and not isinstance(values, np.ndarray | Tensor)
    if converted or np.ma.isMaskedArray(values):
        column = np.fromiter(_entries(values), object, table.size)
    return column


def is_missing(value: object) -> bool:
    """Tell None, NaN, and pandas' NA and NaT."""
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, numbers.Real) and value != value


def _refuse(bad: np.ndarray, expected: str) -> None:
    if bad.any():
        rows = first_few(torch.from_numpy(np.flatnonzero(bad)))
        raise ValueError(f"expected {expected}; see rows {rows}")


def _usable(codes: np.ndarray, table: Table) -> Tensor:
    result = torch.from_numpy(codes.astype(np.int64)).to(table.rows.device)
    return result if table.kept is None else result[table.kept]


def _integer_classes(column: np.ndarray) -> np.ndarray:
    """Return classes as NumPy's numbers or, if they came one by one, as Python's integers."""
    expected = "known to hold integers from 0 or strings, and −1 or None where the class is unknown"
    if column.dtype == object:
        entries = column.tolist()
        numeric = [isinstance(v, numbers.Real) and not isinstance(v, bool) for v in entries]
        _refuse(~np.array(numeric, bool), expected)
        # Only the floats among them are checked as floats, which would round the others.
        _integer_classes(np.array([0.0 if isinstance(v, numbers.Integral) else v for v in entries]))
        column = np.fromiter(map(int, entries), object, len(entries))
    elif column.dtype.kind == "f":
        column = np.where(np.isnan(column), -1, column)
        _refuse(~np.isfinite(column) | (column != column.round()), expected)
        exact = 2 ** (np.finfo(column.dtype).nmant + 1)
        rounded = "known to hold integers, as floats this large have lost their last digits"
        _refuse(column >= exact, rounded)
    else:
        _refuse(np.full(len(column), column.dtype.kind not in "iu"), expected)
    _refuse(column < -1, expected)
    return column


def on_all_ranks(
    read: Callable[[list[Name]], tuple[Tensor, list[Name]]], team: Team
) -> tuple[Tensor, list[Name]]:
    """Return what ``read`` does, given the earlier names, with one numbering for all ranks."""
    with team.together():
        codes, names = read([])
    if team.size > 1:
        every = team.gather(names)
        with team.together():
            codes, names = read([*dict.fromkeys(name for some in every for name in some)])
    return codes, names


def read_classes(
    known: ArrayLike | None, table: Table, names: list[Hashable] | None = None
) -> tuple[Tensor, list[Hashable]]:
    """Return the class that a user gave for each usable row, or −1, and the classes' names.

    Integers stand for themselves, and have no names, unless one is too large for int64. Names are
    numbered after the earlier ``names``.
    """
    names = names or []
    if known is None:
        return table.rows.zeros(len(table.rows), dtype=torch.long) - 1, names
    column = _column("known", known, table)
    if column.dtype.kind in "OUT":
        entries = [-1 if is_missing(v) or v in _UNKNOWN_NAMES else v for v in column.tolist()]
        column = np.fromiter(entries, object, len(entries))
    given = [*names, *column] if column.dtype == object else names
    if any(isinstance(value, str) for value in given):
        entries = column.tolist()
        bad = np.array([not isinstance(v, str) and v != -1 for v in entries], bool)
        _refuse(bad, "known to hold only strings, as it does elsewhere, or None")
        found: list[Hashable] = [str(v) for v in dict.fromkeys(entries) if v != -1]
    else:
        column = _integer_classes(column)
        if not names and int(column.max(initial=0)) < 2**63:
            return _usable(column, table), names
        entries = column.tolist()
        found = [int(v) for v in dict.fromkeys(entries) if v != -1]
    names = [*dict.fromkeys([*names, *found])]
    if len(set(map(type, names))) > 1:
        raise ValueError("expected known to hold integers, as it does elsewhere, got strings")
    code = {name: number for number, name in enumerate(names)}
    return _usable(np.array([code.get(v, -1) for v in entries]), table), names


def read_groups(
    groups: ArrayLike, table: Table, names: list[Hashable]
) -> tuple[Tensor, list[Hashable]]:
    """Return each usable row's source, numbered after the earlier ``names``, and all the names."""
    entries = _column("groups", groups, table).tolist()
    bad = [is_missing(v) or not isinstance(v, str | numbers.Real) for v in entries]
    _refuse(np.array(bad, bool), "groups to hold an integer or a string for each row")
    plain = (v.item() if isinstance(v, np.generic) else v for v in dict.fromkeys(entries))
    names = [*dict.fromkeys([*names, *plain])]
    code = {name: number for number, name in enumerate(names)}
    return _usable(np.array([code[v] for v in entries]), table), names
