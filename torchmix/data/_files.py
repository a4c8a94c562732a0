"""Rows in files, read in chunks with no copy on disk."""

import copy
import itertools
import os
from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from .._core.aliases import FilePath
from ._listing import list_shards
from ._shards import NumpyShard, Shard, open_shard
from ._sources import Source


def _check_alike(shards: list[Shard]) -> None:
    """Raise unless these shards hold rows of one table."""
    for shard in shards:
        first = shards[0]
        has_both = shard.column in first.columns or first.column in shard.columns
        if shard.column != first.column and has_both:
            raise ValueError(
                f"the rows of {first.path} are in column {first.column!r}, but those of "
                f"{shard.path} would be in {shard.column!r}; one of them lacks its rows"
            )
        if shard.shape[1:] != first.shape[1:]:
            raise ValueError(
                f"row 0 of {shard.path} has shape {list(shard.shape[1:])}, but the rows of "
                f"{first.path} have {list(first.shape[1:])}"
            )


class Files:
    """Rows in Parquet, Arrow, ``.npy`` or safetensors files, for wherever rows are taken.

    Under ``distributed=True``, ranks that name the same files each read only their :meth:`share`.

    Args:
        path: a file, a folder, a pattern such as "shards/*.parquet", or a list of those. The
            Parquet files of each are read in pandas' order, in which part-10 comes before part-2.
            Other formats are read in numerical order.
        column: the list column, or the tensor, that holds the rows; by default the only one that
            can.

    Attributes:
        paths: the files, in the order of their rows.
        shape: that of all the rows together.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/part-0.npy", np.ones((5, 3)))
    ...     Files(folder).shape
    (5, 3)
    """

    def __init__(self, path: FilePath | Sequence[FilePath], column: str | None = None) -> None:
        locations = [path] if isinstance(path, str | os.PathLike) else list(path)
        self.paths = [found for location in locations for found in list_shards(location)]
        self.column = column
        shards = [open_shard(found, column) for found in self.paths]
        self._shards = [shard for shard in shards if shard.shape[0]]
        self._starts = [0, *itertools.accumulate(shard.shape[0] for shard in self._shards)]
        _check_alike(self._shards)
        self.shape = (self._starts[-1], *(self._shards[0].shape[1:] if self._shards else (0,)))

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"Files({len(self.paths)} files, shape={self.shape})"

    def share(self, rank: int, world_size: int) -> slice:
        """Return the rows that a rank reads, and that its ``labels_`` are for.

        Args:
            rank: counted from 0.
            world_size: the number of ranks.
        """
        return slice(len(self) * rank // world_size, len(self) * (rank + 1) // world_size)


class _Reader:
    """Some consecutive rows of files, indexed as an array is. It keeps one block and one file."""

    def __init__(self, files: Files, part: slice) -> None:
        self.shards = [copy.copy(shard) for shard in files._shards]
        self.starts = files._starts
        self.offset = part.start
        self.shape = (part.stop - part.start, *files.shape[1:])
        self.dtype = np.result_type(np.int8, *(shard.dtype for shard in self.shards))
        self._shard: Shard | None = None
        self._first = 0
        self._block = np.empty(0)

    def _hold(self, row: int) -> None:
        if not self._first <= row < self._first + len(self._block):
            number = bisect_right(self.starts, row) - 1
            if self._shard and self._shard is not self.shards[number]:
                self._shard.close()
            self._shard = self.shards[number]
            first, self._block = self._shard.block(row - self.starts[number])
            self._first = first + self.starts[number]
        elif self._shard:  # The block may be a map of the file.
            self._shard.check_unchanged()

    def __getitem__(self, index: slice | np.ndarray) -> np.ndarray:
        wanted = np.arange(*index.indices(self.shape[0])) if isinstance(index, slice) else index
        order = None if (wanted[1:] >= wanted[:-1]).all() else wanted.argsort(kind="stable")
        wanted = (wanted if order is None else wanted[order]) + self.offset
        rows = np.empty((len(wanted), *self.shape[1:]), self.dtype)
        done = 0
        while done < len(wanted):
            self._hold(int(wanted[done]))
            end = int(wanted.searchsorted(self._first + len(self._block)))
            target = slice(done, end) if order is None else order[done:end]
            rows[target] = self._block[wanted[done:end] - self._first]
            done = end
        return rows


class FileSource(Source):
    """All of some files' rows, or one rank's share."""

    def __init__(self, files: Files, part: slice | None = None) -> None:
        super().__init__(_Reader(files, part or slice(0, len(files))))
        self.files = files
        self.sparse = False

    @property
    def on_disk(self) -> bool:
        """Whether reading again costs so little that the rows aren't worth holding."""
        return all(isinstance(shard, NumpyShard) for shard in self.files._shards)

    def identity(self) -> object:
        """Return what is equal on ranks that have the same files, wherever they are mounted."""
        sizes = [(shard.path.name, shard.shape) for shard in self.files._shards]
        return sizes, self.array[:8].tobytes()
