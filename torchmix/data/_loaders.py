"""Loaders, datasets and lists of batches, read once into a temporary file."""

import os
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import scipy.sparse
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from .._core.aliases import Data
from .._core.precision import callers_precision
from ._arrays import array_source
from ._batch_forms import BatchReader, Key, describe, shape_of
from ._files import Files, FileSource
from ._samplers import in_dataset_order
from ._shards import SHARDS
from ._sources import Source
from ._spaces import Space


@dataclass(frozen=True)
class Keyed:
    """A loader or dataset, with the entry of each batch or sample that holds the rows.

    Args:
        loader: gives dicts or tuples.
        key: the name of the entry, or its position.

    >>> from torchmix import SphericalKMeans
    >>> batches = [{"image": torch.eye(4), "text": torch.eye(4, 2) + 1}]
    >>> SphericalKMeans(2).fit(Keyed(batches, "text")).n_features_in_
    2
    """

    loader: Iterable[Any] | Dataset[Any]
    key: str | int

    def __iter__(self) -> Iterator[Any]:
        return (item[self.key] for item in _items(self.loader))


def _is_indexed(loader: object) -> bool:
    """Tell whether it is a map-style dataset, which need not end at its length of itself."""
    if isinstance(loader, IterableDataset | DataLoader | Mapping) or not isinstance(loader, Sized):
        return False
    read_by_index = isinstance(loader, Dataset) or not isinstance(loader, Iterable)
    return hasattr(loader, "__getitem__") and read_by_index


def _items(loader: Any) -> Iterator[Any]:
    return (loader[i] for i in range(len(loader))) if _is_indexed(loader) else iter(loader)


def _reader(loader: object, ndim: int, key: Key) -> BatchReader:
    if not isinstance(loader, DataLoader) or loader.batch_sampler is None:
        return BatchReader(ndim, key, samples=_is_indexed(loader))
    size = loader.batch_size or getattr(loader.batch_sampler, "batch_size", sys.maxsize)
    return BatchReader(ndim, key, size, collated=loader.collate_fn is default_collate)


def _append(file: IO[bytes], block: torch.Tensor) -> None:
    left = memoryview(block.numpy().tobytes())
    try:
        while left:
            left = left[file.write(left) :]
    except OSError as error:
        raise OSError(
            error.errno,
            f"a loader's rows are kept in {tempfile.gettempdir()}, which can't take them "
            f"({error.strerror}); set TMPDIR to a folder with room for all of them",
        ) from None


def _row_axes(space: Space, batch: object) -> int:
    """Return how many axes a row has in this batch, where rows may come in several forms."""
    parts = list(batch.values()) if isinstance(batch, Mapping) else batch
    parts = parts[:8] if isinstance(parts, list | tuple) else [parts]
    return min((space.for_shape(shape_of(part) or ()).ndim for part in parts), default=space.ndim)


def _spool(loader: Any, space: Space, key: Key = None) -> Source:
    """Read a loader once, in its dataset's order, so that its rows can be read again."""
    loader, expected = in_dataset_order(loader)
    reader = None
    ndim = space.ndim
    first = None
    count = 0
    with callers_precision(), tempfile.TemporaryFile(buffering=0) as file:
        for batch in _items(loader):
            if reader is None:
                reader = _reader(loader, ndim := _row_axes(space, batch), key)
            for rows in reader.blocks(batch):
                try:
                    part = array_source(rows)
                except ValueError as error:
                    raise ValueError(
                        f"after {count} rows the loader gave a {describe(batch)}: {error}"
                    ) from None
                if part.sparse:
                    raise ValueError("a loader must give dense batches; stack sparse ones instead")
                if part.holds_long_integers:
                    part.dtype = torch.float64
                block = part.read(slice(None), torch.device("cpu"))
                block = block.unsqueeze(0) if block.ndim == ndim else block
                if first is None:
                    first = block[:0].clone()
                    home = part.home
                    names = part.names
                if block.shape[1:] != first.shape[1:]:
                    raise ValueError(
                        f"expected every batch to have rows of shape {list(first.shape[1:])}, "
                        f"got a {describe(batch)} after {count} rows"
                    )
                if names and part.names and part.names != names:
                    raise ValueError(
                        f"expected the columns {names} in every batch, got {part.names}"
                    )
                _append(file, block.to(first.dtype))
                count += len(block)
        if expected is not None and count < expected:
            raise ValueError(
                f"the loader gave {count} of its {expected} rows, so labels would not line up with "
                "its dataset; filter the dataset, and not the batches in collate_fn"
            )
        if first is None or count * first.shape[1:].numel() == 0:
            return Source(np.empty((0,) * (ndim + 1), np.float32))
        array = np.memmap(file, first.numpy().dtype, "r", shape=(count, *first.shape[1:]))
        return Source(array, home, names)


def _is_batch(item: object, ndim: int) -> bool:
    """Tell whether an item of a list is more than one row: a block of them, or several fields."""
    if not isinstance(item, list | tuple):
        return isinstance(item, Mapping) or len(shape_of(item) or ()) > ndim
    ends = (*item[:2], *item[-1:])
    return any(isinstance(part, Mapping) or len(shape_of(part) or ()) >= ndim for part in ends)


def _names_files(x: object) -> bool:
    """Tell a path, or a list of them, from a list of texts."""
    if isinstance(x, list | tuple) and x and all(isinstance(v, str | os.PathLike) for v in x):
        named = any(isinstance(v, os.PathLike) or v.lower().endswith(tuple(SHARDS)) for v in x)
        return named or all(map(os.path.exists, x))
    return isinstance(x, str | os.PathLike)


def as_source(x: Data | Source, space: Space) -> Source:
    """Wrap data in any form, whose rows are those of this space."""
    if isinstance(x, Source):
        return x
    if isinstance(x, Files):
        return FileSource(x)
    if _names_files(x):
        return FileSource(Files(x))  # type: ignore[arg-type]
    if isinstance(x, Keyed):
        return _spool([x.loader] if isinstance(x.loader, Mapping) else x.loader, space, x.key)
    if isinstance(x, list | tuple):
        if x and all(scipy.sparse.issparse(item) for item in x):
            return array_source(scipy.sparse.vstack(x))
        ndim = _row_axes(space, x)
        return _spool(x, space) if any(_is_batch(item, ndim) for item in x) else array_source(x)
    in_memory = hasattr(x, "__array__") or isinstance(x, str | bytes | Mapping)
    is_array = in_memory or scipy.sparse.issparse(x)
    if not is_array and (isinstance(x, Iterable | Dataset) or _is_indexed(x)):
        return _spool(x, space)
    return array_source(x)
