"""What users say about each row: its known class, or the source that it came from."""

import numbers
from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .._core.aliases import ArrayLike
from .._core.team import Team
from ._table import Table, first_few, warn_if_shuffled

Name = TypeVar("Name", bound=Hashable)
# NumPy turns the −1 among strings into text.
_UNKNOWN_NAMES = ("", "-1")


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
    warn_if_shuffled(name, table.source)
    return column


def _is_missing(value: object) -> bool:
    """Tell None, NaN and pandas' NA, which has no truth value."""
    return value is None or (value == value) is not True and (value == value) is not np.True_


def _refuse(bad: np.ndarray, expected: str) -> None:
    if bad.any():
        rows = first_few(torch.from_numpy(np.flatnonzero(bad)))
        raise ValueError(f"expected {expected}; see rows {rows}")


def _usable(codes: np.ndarray, table: Table) -> Tensor:
    result = torch.from_numpy(codes.astype(np.int64)).to(table.rows.device)
    return result if table.kept is None else result[table.kept]


def _integer_classes(column: np.ndarray) -> np.ndarray:
    expected = "known to hold integers from 0 or strings, and −1 or None where the class is unknown"
    if column.dtype.kind not in "iuf":
        _refuse(np.array([not isinstance(v, numbers.Real) for v in column], bool), expected)
        column = np.array(column.tolist())
    _refuse(np.full(len(column), column.dtype.kind not in "iuf"), expected)
    column = np.where(np.isnan(column), -1, column) if column.dtype.kind == "f" else column
    _refuse(~(np.isfinite(column) & (column >= -1) & (column == np.round(column))), expected)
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
    known: ArrayLike | None, table: Table, names: list[str] | None = None
) -> tuple[Tensor, list[str]]:
    """Return the class that a user gave for each usable row, or −1, and the classes' names.

    Integers stand for themselves, and have no names. Strings are numbered after the earlier
    ``names``.
    """
    names = names or []
    if known is None:
        return table.rows.zeros(len(table.rows), dtype=torch.long) - 1, names
    column = _column("known", known, table)
    if column.dtype.kind in "OUT":
        entries = [-1 if _is_missing(v) or v in _UNKNOWN_NAMES else v for v in column.tolist()]
        column = np.fromiter(entries, object, len(entries))
    texts = dict.fromkeys(v for v in column if isinstance(v, str)) if column.dtype == object else {}
    if not texts and not names:
        return _usable(_integer_classes(column), table), names
    bad = np.array([not isinstance(v, str) and v != -1 for v in column.tolist()], bool)
    _refuse(bad, "known to hold only strings, as it does elsewhere, or None")
    names = [*dict.fromkeys([*names, *map(str, texts)])]
    code = {name: number for number, name in enumerate(names)}
    return _usable(np.array([code.get(v, -1) for v in column.tolist()]), table), names


def read_groups(
    groups: ArrayLike, table: Table, names: list[Hashable]
) -> tuple[Tensor, list[Hashable]]:
    """Return each usable row's source, numbered after the earlier ``names``, and all the names."""
    entries = _column("groups", groups, table).tolist()
    bad = [_is_missing(v) or not isinstance(v, str | numbers.Real) for v in entries]
    _refuse(np.array(bad, bool), "groups to hold an integer or a string for each row")
    plain = (v.item() if isinstance(v, np.generic) else v for v in dict.fromkeys(entries))
    names = [*dict.fromkeys([*names, *plain])]
    code = {name: number for number, name in enumerate(names)}
    return _usable(np.array([code[v] for v in entries]), table), names
