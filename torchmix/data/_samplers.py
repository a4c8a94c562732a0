"""Undoing a loader's shuffling and dropping, so that its labels line up with its dataset."""

import copy
import itertools
import numbers
import operator
from collections.abc import Iterable, Iterator, Sequence, Sized
from typing import Any

import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)
from tqdm import tqdm

from .._core.indices import flatnonzero
from .._core.torch_internals import index_sampler

# A sampler is taken to be endless after so many draws for each row, beyond any length of its own.
_MOST_DRAWS = 10


def _refuse(why: str) -> ValueError:
    return ValueError(
        f"labels can't be lined up with this loader's dataset, because {why}; pass the dataset "
        "itself, or a plain DataLoader with shuffle=False and drop_last=False"
    )


def _one_pass(sampler: Any, most: int) -> list[Any]:
    """Return what a sampler draws, without its batches."""
    length = operator.length_hint(sampler)
    drawn = list(itertools.islice(sampler, length + most))
    if len(drawn) == length + most:
        raise _refuse(f"its {type(sampler).__name__} never ends")
    drawn = [item.tolist() if hasattr(item, "tolist") else item for item in drawn]
    return [key for item in drawn for key in (item if isinstance(item, list) else [item])]


def _own_rows(sampler: Any, most: int) -> Sequence[Any]:
    """Return the rows of a sampler that we know nothing of, if every pass has the same ones."""
    name = type(sampler).__name__
    if isinstance(sampler, Iterator) or getattr(sampler, "drop_last", False):
        raise _refuse(f"there is no telling which rows its {name} leaves out")
    first = _one_pass(sampler, most)
    second = _one_pass(sampler, most)
    positions = all(isinstance(key, numbers.Integral) for key in first)
    if positions and set(first) == set(second):
        return sorted(set(first))
    if first != second:
        raise _refuse(f"its {name} shuffles, and draws other rows on each pass")
    return first


def _rows_of(sampler: Any, most: int) -> Sequence[Any]:
    """Return the positions that a sampler draws from, in the dataset's order."""
    if type(sampler) is BatchSampler:
        return _rows_of(sampler.sampler, most)
    if type(sampler) in (SequentialSampler, RandomSampler):
        return range(len(sampler.data_source))
    if type(sampler) is SubsetRandomSampler:
        return sorted(set(map(int, sampler.indices)))
    if type(sampler) is WeightedRandomSampler:
        return flatnonzero(sampler.weights).tolist()
    if type(sampler) is DistributedSampler:
        if sampler.drop_last:  # Give the dropped rows to the ranks whose turn it would have been.
            sampler = copy.copy(sampler)
            sampler.total_size = len(sampler.dataset)
            sampler.num_samples = len(range(sampler.rank, sampler.total_size, sampler.num_replicas))
        return sorted(sampler) if sampler.shuffle else list(sampler)
    if isinstance(sampler, Sequence) or hasattr(sampler, "tolist"):  # The user wrote this order.
        return _one_pass(sampler, most)
    return _own_rows(sampler, most)


def _rebuilt(loader: DataLoader[Any], **batching: Any) -> DataLoader[Any]:
    """Return a loader that reads and collates as this one does, but with other batches."""
    kept = "num_workers", "collate_fn", "timeout", "worker_init_fn", "multiprocessing_context"
    return DataLoader(loader.dataset, **{name: getattr(loader, name) for name in kept}, **batching)


@torch.random.fork_rng(devices=[])
def in_dataset_order(loader: Any) -> tuple[Any, int | None]:
    """Return a loader of every row that this one draws from, and their number if it is known."""
    if isinstance(loader, tqdm):
        inner, count = in_dataset_order(loader.iterable)
        return loader if inner is loader.iterable else inner, count
    sampler = index_sampler(loader)
    if sampler is None:
        return loader, None
    dataset = getattr(loader, "dataset", getattr(loader, "_dataset", None))
    plain = isinstance(loader, DataLoader) and type(loader).__iter__ is DataLoader.__iter__
    drops = getattr(sampler, "drop_last", False)
    if isinstance(dataset, IterableDataset):
        if drops and not plain:
            raise _refuse("it drops its last batch")
        return _rebuilt(loader, batch_size=loader.batch_size) if drops else loader, None

    most = _MOST_DRAWS * (len(dataset) + 1 if isinstance(dataset, Sized) else 2**20)
    rows = _rows_of(sampler, most)
    in_sequence = type(getattr(sampler, "sampler", sampler)) is SequentialSampler and not drops
    orderly = getattr(loader, "in_order", True)
    if not plain:  # What its own __iter__ does to a batch would be lost in another loader.
        if not (orderly and (in_sequence or _one_pass(sampler, most) == list(rows))):
            raise _refuse(f"a {type(loader).__name__} shuffles or drops them")
        return loader, None
    count = None if loader.batch_sampler is None else len(rows)
    if in_sequence and orderly and type(sampler) in (BatchSampler, SequentialSampler):
        return loader, count
    return _in_batches(loader, rows), count


def _in_batches(loader: DataLoader[Any], rows: Sequence[Any]) -> DataLoader[Any]:
    """Return a loader of these rows, in batches about as large as its own."""
    first = next(iter(index_sampler(loader)), None)
    size = loader.batch_size or (len(first) if isinstance(first, Sized) else 1)
    if loader.batch_sampler is not None:
        return _rebuilt(loader, sampler=rows, batch_size=size)
    # With no batching of its own, the dataset is asked for whatever the sampler draws.
    batched = isinstance(first, Iterable) and not isinstance(first, str | tuple)
    sampler = BatchSampler(rows, size, drop_last=False) if batched else rows
    return _rebuilt(loader, sampler=sampler, batch_size=None)
