"""The one place where users' data is checked, and where results get their outward form."""

import copy
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._core.advice import EmptyRowsWarning, warn
from .._core.aliases import Array, ArrayLike, Data, Device
from .._core.devices import resident_bytes, to_home, working_device
from .._core.indices import flatnonzero
from .._core.team import Team
from .._core.vectors import unit
from ._arrays import array_source
from ._columns import check_no_swamping_column, check_not_packed
from ._files import FileSource
from ._loaders import as_source
from ._resolution import PROBED_ROWS, too_fine_for_float32
from ._rows import Reader, Rows
from ._sources import Source
from ._spaces import COMPLAINTS, EMPTY, Directions, Space

# A memory map above this size is read again on every pass, and never copied within the host.
_MAPPED_BYTES = 2**27
_FEW_ROWS = 256


@dataclass
class Table:
    """A user's data: its usable ``rows``, and what is needed to report on all of them."""

    rows: Rows
    space: Space
    size: int
    kept: Tensor | None
    home: torch.device | None
    dtype: torch.dtype
    names: list[str] | None = None
    source: Source | None = None

    def all_rows(self) -> Tensor:
        """Return every usable row at once, in float64."""
        return self.rows.read(slice(None)).double()

    def export(self, value: Tensor) -> Array:
        """Return a tensor on the user's device if they gave tensors, and else a NumPy array."""
        return export(value, self.home)

    def report(self, values: Tensor, missing: float) -> Array:
        """Export one value for each usable row, with ``missing`` for the others."""
        return self.export(self.spread(values, missing))

    def spread(self, values: Tensor, missing: float) -> Tensor:
        """Return one value for each of the user's rows."""
        if self.kept is None:
            return values
        blank = values.new_full((self.size, *values.shape[1:]), missing)
        return blank.index_copy_(0, self.kept, values)


def export(value: Tensor, home: torch.device | None) -> Array:
    """Return ``value`` on the device ``home``, or as a NumPy array if that is None."""
    if home is not None:
        return to_home(value.detach(), home)
    return (value if value.is_cpu and not value.requires_grad else value.detach().cpu()).numpy()


def first_few(index: Tensor) -> str:
    """Describe row numbers for a message."""
    more = f" and {len(index) - 5} more" if len(index) > 5 else ""
    return f"{index[:5].tolist()}{more}"


def choose_device(device: Device, home: torch.device | None) -> torch.device:
    """Return the device that the user asked for, or else the one their data is on."""
    if device is None:
        return working_device(home or torch.device("cpu"))
    try:
        return torch.empty(0, device=working_device(torch.device(device))).device
    except (AssertionError, RuntimeError, TypeError) as error:
        raise ValueError(f"device must be an available one, got {device!r}: {error}") from None


def _check_shape(source: Source, space: Space, expected: tuple[int, ...] | None, name: str) -> None:
    shape = source.shape
    if source.sparse and not space.takes_sparse:
        raise ValueError(
            f"{name} is sparse, which only the vMF family and the k-means estimators take; "
            "reduce it first, for example with TruncatedSVD"
        )
    if shape[:1] == (0,):
        return
    if not space.fits(shape[1:]):
        hint = ""
        if len(shape) == 2 and space.ndim == 1:
            least = 1 if space.fits((1,)) else 2
            hint = (
                f": {shape[1]} feature(s) (shape={shape}) while a minimum of {least} is required."
            )
        if len(shape) == space.ndim:
            hint = ". Reshape your data with x[None] if it is a single row"
        raise ValueError(f"expected {name} of shape {space.layout}, got {list(shape)}{hint}")
    if expected is not None and space.standard_shape(shape[1:]) != expected:
        raise ValueError(
            f"expected rows of shape {list(expected)}, as in the fit, got {list(shape[1:])}"
        )


def _read_weights(weight: ArrayLike | None, size: int, device: torch.device) -> Tensor | None:
    if weight is None:
        return None
    source = array_source(weight)
    if source.shape != (size,):
        raise ValueError(f"expected sample_weight of shape [{size}], got {list(source.shape)}")
    values = source.read(slice(None), device).double()
    bad = flatnonzero(~(values.isfinite() & (values >= 0)))
    if len(bad):
        raise ValueError(
            f"sample_weight must be finite and non-negative; see rows {first_few(bad)}"
        )
    return values


def _is_too_fine(source: Source) -> bool:
    if source.sparse or not source.shape[0]:
        return False
    some = slice(None, None, math.ceil(source.shape[0] / PROBED_ROWS))
    return too_fine_for_float32(unit(source.read(some, torch.device("cpu")).double()))


def _inspect(
    source: Source, space: Space, weight: Tensor | None, device: torch.device, name: str
) -> Table:
    """Check every row, keeping the prepared rows on the device if they are few enough."""
    size = source.shape[0]
    like = space.prepare(source.read(slice(0, 1), device))[0]
    none = torch.zeros(0, dtype=torch.long, device=device)
    like = like.index_select(0, none).coalesce() if like.is_sparse else like[:0]

    def lazily(read: Reader) -> Rows:
        return Rows(read, size, like, weight, Team(), resident=False)

    raw = lazily(lambda part: source.read(part, device))
    status = raw.zeros(size, dtype=torch.uint8)
    room = _MAPPED_BYTES if source.on_disk and device.type == "cpu" else resident_bytes(device)
    resident = not source.sparse and raw.nbytes <= room
    store = None
    untouched = True
    for part, x in raw.chunks():
        prepared, found = space.prepare(x)
        if found is not None:
            status[part] = found
        untouched = untouched and prepared is x
        if resident and not untouched:
            if store is None:
                store = like.new_empty(size, *like.shape[1:])
                if part.start:
                    store[: part.start] = raw.read(slice(0, part.start))
            store[part] = prepared
    if resident:
        rows = Rows.of(raw.read(slice(None)) if store is None else store, weight)
    else:
        rows = raw if untouched else lazily(lambda part: space.prepare(raw.read(part))[0])

    if not status.any():
        return Table(rows, space, size, None, source.home, source.dtype)
    for code, complaint in COMPLAINTS.items():
        bad = flatnonzero(status == code)
        if len(bad):
            raise ValueError(f"{name} has " + complaint.format(rows=first_few(bad)))
    empty = flatnonzero(status == EMPTY)
    kept = flatnonzero(status != EMPTY)
    warn(
        EmptyRowsWarning,
        f"{len(empty)} of the rows are all zero, at {first_few(empty)}: they are left out, "
        "with label -1",
    )
    return Table(rows.subset(kept), space, size, kept, source.home, source.dtype)


def read_table(
    x: Data | Source,
    space: Space,
    weight: ArrayLike | None = None,
    device: Device = None,
    *,
    team: Team | None = None,
    shape: tuple[int, ...] | None = None,
    allow_empty: bool = False,
    name: str = "x",
    fitting: bool = False,
) -> Table:
    """Check a user's data, which is never changed; ``shape`` is the one that rows must have.

    If a model is ``fitting``, its space may change to read these and all later rows in float64.
    """
    team = team or Team()
    table = None
    with team.together():
        source = as_source(x, space)
        files = source.identity() if team.size > 1 and isinstance(source, FileSource) else None
    if all(theirs == files for theirs in team.gather(files)) and isinstance(source, FileSource):
        source = FileSource(source.files, source.files.share(team.rank, team.size))
    with team.together():
        target = choose_device(device, source.home)
        _check_shape(source, space, shape, name)
        fine = fitting and isinstance(space, Directions) and _is_too_fine(source)
    if any(team.gather(fine)):
        space = copy.copy(space)
        space.in_float64 = True
    if space.in_float64 or (space.has_offsets and source.holds_long_integers):
        source.dtype = torch.float64
    with team.together():
        weights = _read_weights(weight, source.shape[0], target)
        if source.shape[0]:
            if not source.sparse:
                space.check_manifold(source.manifold)
                space.check_units(source.read(slice(0, _FEW_ROWS), target))
            table = _inspect(source, space, weights, target, name)
        if table and fitting:
            check_not_packed(source)
        if table and fitting and isinstance(space, Directions):
            check_no_swamping_column(source)
    mine = None if table is None else (tuple(table.rows.shape), table.rows.like.dtype, table.dtype)
    found, weighted = zip(*team.gather((mine, weights is not None)), strict=True)
    kinds = set(found) - {None}
    if len(kinds) > 1:
        raise ValueError(
            f"expected one shape and dtype of row on all ranks, got {sorted(kinds, key=str)}"
        )
    if table is None:
        if not (kinds or allow_empty):
            raise ValueError(f"expected at least one row in {name}, got 0 samples")
        row, working, given = (
            kinds.pop() if kinds else (shape or source.shape[1:], source.dtype, source.dtype)
        )
        table = Table(
            Rows.of(torch.empty(0, *row, dtype=working, device=target), weights),
            space,
            0,
            None,
            source.home,
            given,
        )
    # If any rank has weights all get them, since all must take the same steps.
    table.rows = table.rows.shared(team, table.rows.weights() if any(weighted) else None)
    table.names = source.names
    table.source = source
    return table


def read_few(x: object, space: Space, like: Tensor) -> Table | None:
    """Return a few plain, valid rows like these, at little cost; anything else gets None."""
    if type(x) is np.ndarray and x.dtype.kind == "f":
        source = Source(x)
    elif type(x) is Tensor and x.layout == torch.strided and x.is_floating_point():
        source = Source(x.detach(), x.device)
    else:
        return None
    if source.shape[1:] != like.shape[1:] or not 0 < source.shape[0] <= _FEW_ROWS:
        return None
    source.dtype = torch.float64 if space.in_float64 else source.dtype
    given = source.read(slice(None), like.device)
    space.check_units(given)
    rows, status = space.prepare(given)
    if status is not None and status.any():
        return None
    return Table(Rows.of(rows), space, len(rows), None, source.home, source.dtype, None, source)


def weighted_rows(table: Table) -> tuple[Rows, Tensor | None]:
    """Return the rows that a fit uses and, if some have no weight, the positions of the others."""
    rows = table.rows
    index = None
    if rows.weight is not None:
        used = rows.weight > 0
        index = None if used.all() else flatnonzero(used)
        mine = rows if index is None else rows.local(index)
        rows = mine.shared(rows.team, mine.weight)
    if rows.count == 0:
        raise ValueError("expected at least one row that is not all zero and has non-zero weight")
    return rows, index
