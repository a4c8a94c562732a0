"""Checked rows, visited in chunks, wherever they are held."""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import TypeVar, cast

import torch
from torch import Generator, Tensor

from .._core.devices import chunk_length, resident_bytes
from .._core.draws import golden_steps
from .._core.indices import flatnonzero
from .._core.mapping import mapped
from .._core.team import Team
from .._core.vectors import dense
from ._batch import Batch

Reader = Callable[[slice | Tensor], Tensor]
_Summand = TypeVar("_Summand", bound=Tensor | Batch)
# Some rows are copied up to this size, or a quarter of it if gathering them again costs little.
_GATHER_BYTES = 2**26
_SHORTEST_CHUNK = 16


def tensor_reader(x: Tensor) -> Reader:
    """Return a reader of rows that are already on their device."""
    whole = slice(None), slice(0, x.shape[0])

    def read(index: slice | Tensor) -> Tensor:
        if isinstance(index, slice):
            return x if index in whole else x[index]
        return x.index_select(0, index)

    return read


class Rows:
    """This rank's checked rows, with their weights, as ``Family.bind`` gets them.

    Sums over them are completed across ranks by ``team``. So all ranks must make the same calls of
    :meth:`sum`, :meth:`take`, :meth:`fetch`, :meth:`argmax`, and of what makes new rows for the
    team: :meth:`subset`, :meth:`thinned`, :meth:`reweighted` and :meth:`shared`, and the
    constructor itself. No other method communicates.

    Args:
        read: maps a slice or positions [n] to those rows [n, ...], on their device.
        size: the number of rows on this rank.
        like: no rows, but the shape, dtype, layout and device of a chunk.
        weight: float64 [size], or None for ones.
        team: the ranks that hold the other rows.
        resident: whether reading costs nothing, as the rows are on their device.
    """

    def __init__(
        self,
        read: Reader,
        size: int,
        like: Tensor,
        weight: Tensor | None,
        team: Team,
        resident: bool,
    ) -> None:
        self.read = read
        self.size = size
        self.like = like
        self.weight = weight
        self.team = team
        self.resident = resident
        self._sizes = [size]
        self._total: float | None = None
        if team.size > 1:  # Counted now, while all ranks are here, so that one alone may ask later.
            shares = self.zeros(2, team.size)
            shares[0, team.rank] = size
            shares[1, team.rank] = self.weights().sum()
            sizes, weights = team.sum(shares).tolist()
            self._sizes = [int(size) for size in sizes]
            self._total = sum(weights)

    @classmethod
    def of(cls, x: Tensor, weight: Tensor | None = None) -> "Rows":
        """Wrap a dense tensor that needs no checking.

        Args:
            x: [N, ...].
            weight: float64 [N], or None for ones.
        """
        return cls(tensor_reader(x), x.shape[0], x[:0], weight, Team(), resident=True)

    def __len__(self) -> int:
        return self.size

    @property
    def device(self) -> torch.device:
        """Where the chunks are."""
        return self.like.device

    @property
    def shape(self) -> torch.Size:
        """The shape of one row."""
        return self.like.shape[1:]

    @property
    def count(self) -> int:
        """The number of rows on all ranks."""
        return sum(self._sizes)

    @property
    def offset(self) -> int:
        """The number of rows on earlier ranks."""
        return sum(self._sizes[: self.team.rank])

    @property
    def total(self) -> float:
        """The weight of the rows on all ranks."""
        if mapped() and self.weight is not None:  # It differs between problems, so stays a tensor.
            return cast(float, self.weight.sum())
        if self._total is None:
            self._total = float(self.size if self.weight is None else self.weight.sum())
        return self._total

    @property
    def nbytes(self) -> int:
        """The size of this rank's rows, if they were dense."""
        return self.size * self.shape.numel() * self.like.element_size()

    def zeros(self, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        """Return zeros on the rows' device.

        Args:
            shape: of the result.
            dtype: of the result.
        """
        if self.like.is_sparse:
            return torch.zeros(shape, dtype=dtype, device=self.device)
        return self.like.new_zeros(shape, dtype=dtype)  # In a batch, each problem gets its own.

    def arange(self, count: int) -> Tensor:
        """Return 0 … count − 1 on the rows' device.

        Args:
            count: the number of positions.
        """
        return torch.arange(count, device=self.device)

    def weights(self, part: slice = slice(None)) -> Tensor:
        """Return the float64 weights of a slice of the rows, ones if none were given.

        Args:
            part: the rows' positions.
        """
        if self.weight is not None:
            return self.weight[part]
        return torch.ones(len(range(self.size)[part]), dtype=torch.float64, device=self.device)

    def chunk_length(self, width: int = 1) -> int:
        """Return how many rows to take at once, for temporaries of ``width`` numbers a row."""
        if not self.like.is_sparse:
            width = max(width, self.shape.numel() // 2)
        return max(_SHORTEST_CHUNK, chunk_length(self.device, max(width, 8)))

    def _is_one_chunk(self, width: int) -> bool:
        return 0 < self.size <= _SHORTEST_CHUNK or 0 < self.size <= self.chunk_length(width)

    def chunks(self, width: int = 1) -> Iterator[tuple[slice, Tensor]]:
        """Yield slices and their rows, :meth:`chunk_length` at a time.

        Args:
            width: the temporary numbers that each row needs.
        """
        step = self.chunk_length(width)
        for start in range(0, self.size, step):
            part = slice(start, min(start + step, self.size))
            yield part, self.read(part)

    def collect(self, function: Callable[[slice, Tensor], Tensor], width: int = 1) -> Tensor:
        """Return one tensor of what ``function`` gives for each chunk.

        Args:
            function: maps a slice and its n rows to a tensor [n, ...].
            width: the temporary numbers that each row needs.
        """
        if self._is_one_chunk(width):
            return function(part := slice(0, self.size), self.read(part))
        result = None
        for part, x in self.chunks(width):
            value = function(part, x)
            if len(value) == self.size:
                return value
            if result is None:
                result = value.new_empty(self.size, *value.shape[1:])
            result[part] = value
        return function(slice(0, 0), self.like) if result is None else result

    def sum(self, function: Callable[[slice, Tensor], _Summand], width: int = 1) -> _Summand:
        """Return the float64 sum, over chunks and ranks, of a tensor or of statistics.

        Args:
            function: takes a chunk's slice and its rows [n, ...].
            width: the temporary numbers that each row needs.
        """
        if self.team.size == 1 and self._is_one_chunk(width):
            value = function(part := slice(0, self.size), self.read(part))
            return cast(_Summand, value.double() if isinstance(value, Tensor) else value)
        chunks = self.chunks(width) if self.size else [(slice(0, 0), self.like)]
        values = (function(part, x) for part, x in chunks)
        widened = (v.double() if isinstance(v, Tensor) else v for v in values)
        total = functools.reduce(operator.add, widened)
        if isinstance(total, Tensor):
            return cast(_Summand, self.team.sum(total))
        fields = vars(total)
        fields.update(zip(fields, self.team.sum_each(list(fields.values())), strict=True))
        return cast(_Summand, total)

    def _with(self, **changes: object) -> "Rows":
        """Return a changed copy. It keeps the counts, which take all ranks to work out."""
        rows = object.__new__(type(self))
        vars(rows).update(vars(self), **changes)
        return rows

    def reweighted(self, weight: Tensor | None) -> "Rows":
        """Return the same rows with these weights.

        Args:
            weight: float64 [N], or None for ones.
        """
        return self.shared(self.team, weight)

    def held(self, limit: int | None = None) -> "Rows":
        """Return these rows copied to the device, unless sparse or over ``limit`` bytes."""
        if self.resident or self.like.is_sparse:
            return self
        if self.nbytes > (limit or resident_bytes(self.device)):
            return self
        return self._with(read=tensor_reader(self.collect(lambda _, x: x)), resident=True)

    def local(self, index: Tensor) -> "Rows":
        """Return some of this rank's rows as if there were no other rank; copied if few.

        Args:
            index: positions [m].
        """
        weight = None if self.weight is None else self.weight[index]
        rows = Rows(
            lambda part: self.read(index[part]), len(index), self.like, weight, Team(), False
        )
        return rows.held(_GATHER_BYTES // (4 if self.resident else 1))

    def shared(self, team: Team, weight: Tensor | None) -> "Rows":
        """Return these rows, with these weights, as this rank's part of a team's.

        Args:
            team: the ranks that hold the other rows.
            weight: float64 [N], or None for ones.
        """
        return Rows(self.read, self.size, self.like, weight, team, self.resident)

    def subset(self, index: Tensor) -> "Rows":
        """Return the rows that each rank chooses among its own.

        Args:
            index: positions [m].
        """
        rows = self.local(index)
        return rows.shared(self.team, rows.weight)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Rows":
        """Return the rows transformed, once if they are resident and else on every pass.

        Args:
            function: maps a chunk [n, ...] to new rows.
        """
        if self.resident and self._is_one_chunk(1):
            x = function(self.read(slice(None)))
            return self._with(read=tensor_reader(x), like=x[:0])
        rows = self._with(
            read=lambda part: function(self.read(part)), like=function(self.like), resident=False
        )
        return rows.held(2 * resident_bytes(self.device)) if self.resident else rows

    def fetch(self, values: Tensor, index: Tensor) -> Tensor:
        """Return per-row ``values`` at positions counted over all ranks, on every rank.

        Args:
            values: [n, ...], for this rank's rows.
            index: positions [m].
        """
        return self._fetch(tensor_reader(values), values[:0], index)

    def take(self, index: Tensor) -> Tensor:
        """Return the few rows at positions counted over all ranks, dense and on every rank.

        Args:
            index: positions [m].
        """
        return self._fetch(lambda local: dense(self.read(local)), self.like, index)

    def _fetch(self, read: Reader, like: Tensor, index: Tensor) -> Tensor:
        if self.team.size == 1:
            return read(index)
        local = index - self.offset
        mine = flatnonzero((local >= 0) & (local < self.size))
        result = self.zeros(len(index), *like.shape[1:], dtype=like.dtype)
        if len(mine):
            result[mine] = read(local[mine])
        return self.team.sum(result)

    def _spread_out(self, count: int, size: int) -> Tensor:
        """Return ``count`` positions from all over ``size`` rows, or all if they are fewer."""
        if size <= count:
            return self.arange(size)
        return (golden_steps(count, self.device) * size).long()

    def thinned(self, count: float, generator: Generator) -> "Rows":
        """Return a random sample of about ``count`` rows over all ranks, or all if fewer.

        Args:
            count: the expected number of rows.
            generator: the source of random numbers.
        """
        if self.count <= count:
            return self
        draws = torch.rand(self.size, device=self.device, generator=generator)
        return self.subset(flatnonzero(draws < count / self.count))

    def argmax(self, values: Tensor, groups: Tensor, count: int) -> Tensor:
        """Return the position, over all ranks, of the highest value in each group; 0 if empty.

        Args:
            values: [N].
            groups: [N], each row's group.
            count: the number of groups.
        """
        best = values.new_full((count,), -math.inf).scatter_reduce(0, groups, values, "amax")
        is_best = values == self.team.max(best)[groups]
        position = torch.where(is_best, self.arange(self.size) + self.offset, 0)
        return self.team.max(position.new_zeros(count).scatter_reduce(0, groups, position, "amax"))
