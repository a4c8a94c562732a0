"""A user's own columns, as the page takes them: distinct values, and a code for each row."""

import datetime
import math
import re
from collections import Counter
from numbers import Real
from typing import Any

import numpy as np

from ..data import is_missing

_FEW_NUMBERS = 10  # So few distinct numbers, such as ratings, are categories.
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def read_columns(columns: Any, size: int) -> dict[str, list[Any]]:
    """Return the values of a dict, a DataFrame or an Arrow table, with None for missing ones."""
    if columns is None:
        return {}
    names = getattr(columns, "column_names", None) or getattr(columns, "columns", None)
    if names is None and not isinstance(columns, dict):
        raise ValueError(
            f"expected columns to be a dict or a DataFrame, got {type(columns).__name__}"
        )
    names = list(columns if names is None else names)
    if len({*map(str, names)}) < len(names):
        raise ValueError(f"expected columns to have distinct names, got {names}")
    found = {}
    for name in names:
        column = columns[name]
        if isinstance(column, np.ndarray) and column.dtype.kind == "M":
            column = column.astype("datetime64[us]")
        lister = getattr(column, "to_pylist", None) or getattr(column, "tolist", None)
        values = lister() if lister else column
        if isinstance(values, str | dict) or not hasattr(values, "__len__") or len(values) != size:
            raise ValueError(
                f"expected the column {name!r} to have a value for each of {size} rows"
            )
        found[str(name)] = [_plain(value) for value in values]
    return found


def _plain(value: Any) -> Any:
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]")
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, list | tuple | dict | set | np.ndarray):
        return str(value)
    return None if is_missing(value) or (isinstance(value, str) and not value) else value


def _milliseconds(value: object) -> float | None:
    """Return the time that a date's own clock shows, since 1970."""
    try:
        if isinstance(value, datetime.date) or (isinstance(value, str) and _ISO_DATE.match(value)):
            moment = datetime.datetime.fromisoformat(str(value))
            return 1000 * moment.replace(tzinfo=datetime.UTC).timestamp()
    except ValueError:
        pass
    return None


def field(name: str, column: list[Any], positions: list[int]) -> dict[str, Any]:
    """Return a column's kind, its distinct values from the commonest, and the rows' codes or −1."""
    # Ties keep the table's order, so that a value's colour doesn't depend on the fit.
    counts = Counter(column[row] for row in sorted(positions))
    distinct = [value for value, _ in counts.most_common() if value is not None]
    code = {value: number for number, value in enumerate(distinct)}
    numeric = all(isinstance(v, Real) and not isinstance(v, bool) for v in distinct)
    numbers = [_milliseconds(value) for value in distinct]
    kind = "date" if distinct and None not in numbers else "category"
    if numeric and len(distinct) > _FEW_NUMBERS:
        kind = "number"
        numbers = [float(value) if math.isfinite(value) else None for value in distinct]
    return {
        "name": name,
        "kind": kind,
        "numeric": numeric,
        "values": [str(value).removesuffix(" 00:00:00" * (kind == "date")) for value in distinct],
        "numbers": None if kind == "category" else numbers,
        "codes": [code.get(column[row], -1) for row in positions],
    }
