"""A loader gives every row that it draws from, in its dataset's order, or is refused."""

import itertools

import numpy as np
import pytest
import torch
from torch.utils import data
from torch.utils.data import DataLoader
from tqdm import tqdm

from tests.data.test_loaders import read
from torchmix.data import Keyed

X = torch.randn(23, 4, generator=torch.Generator().manual_seed(0))
ALL = list(range(23))


class Shuffler(data.Sampler):
    """A user's own, which gives so many of the odd rows."""

    def __init__(self, count):
        self.count = count

    def __iter__(self):
        return iter((2 * torch.randperm(11)[: self.count] + 1).tolist())


class Buckets(data.Sampler):
    def __iter__(self):
        return (part.tolist() for part in torch.randperm(23).split([3, 11, 9]))


class Endless(data.Sampler):
    def __iter__(self):
        return itertools.cycle(ALL)


class Stream(data.IterableDataset):
    def __iter__(self):
        return iter(X)


class Doubling(DataLoader):
    def __iter__(self):
        return (2 * batch for batch in super().__iter__())


def sampled(sampler, **options):
    return lambda: DataLoader(X, 5, sampler=sampler, **options)


LOADERS = {
    "shuffled": (lambda: DataLoader(X, 5, shuffle=True), ALL),
    "dropping": (lambda: DataLoader(X, 50, drop_last=True), ALL),
    "workers": (lambda: DataLoader(X, 5, True, num_workers=1, in_order=False, drop_last=True), ALL),
    "unbatched": (lambda: DataLoader(X, None, shuffle=True), ALL),
    "in a bar": (lambda: tqdm(DataLoader(X, 5, shuffle=True), disable=True), ALL),
    "keyed": (lambda: Keyed(DataLoader(data.TensorDataset(-X, X), 5, shuffle=True), 1), ALL),
    "iterable": (lambda: DataLoader(Stream(), 5, drop_last=True), ALL),
    "with replacement": (sampled(data.RandomSampler(X, True, 7)), ALL),
    "subset": (sampled(data.SubsetRandomSampler([9, 2, 20]), drop_last=True), [2, 9, 20]),
    "weighted": (sampled(data.WeightedRandomSampler([0, 1, 5] + [0] * 20, 9)), [1, 2]),
    "listed": (sampled([9, 2, 20], drop_last=True), [9, 2, 20]),
    "own": (sampled(Shuffler(11)), ALL[1::2]),
    "own batches": (lambda: DataLoader(X, batch_sampler=Buckets()), ALL),
    "batches as keys": (
        lambda: DataLoader(X, None, sampler=data.BatchSampler(data.RandomSampler(X), 5, True)),
        ALL,
    ),
    "subclass": (lambda: Doubling(X / 2, 5), ALL),
    "iterator": (lambda: iter(DataLoader(X, 5)), ALL),
}
REFUSED = {
    "other rows each time": sampled(Shuffler(4)),
    "endless": sampled(Endless()),
    "subclass": lambda: Doubling(X, 5, shuffle=True),
    "iterator": lambda: iter(DataLoader(X, 5, shuffle=True)),
    "dropping iterator": lambda: iter(DataLoader(Stream(), 5, drop_last=True)),
}


@pytest.mark.parametrize("kind", LOADERS)
def test_rows_come_in_the_datasets_order(kind):
    make, rows = LOADERS[kind]
    np.testing.assert_array_equal(read(make(), X), X[rows])


@pytest.mark.parametrize("kind", REFUSED)
def test_a_loader_that_cannot_be_put_in_order_is_refused(kind):
    with pytest.raises(ValueError, match="can't be lined up"):
        read(REFUSED[kind](), X)


@pytest.mark.parametrize("drop_last", [False, True])
@pytest.mark.parametrize("shuffle", [False, True])
def test_each_rank_keeps_its_share_and_together_they_have_every_row(shuffle, drop_last):
    every = set()
    for rank in range(3):
        sampler = data.DistributedSampler(X, 3, rank, shuffle, drop_last=drop_last)
        own = list(sampler)
        found = torch.from_numpy(read(DataLoader(X, 5, sampler=sampler, drop_last=True), X))
        rows = torch.cdist(found, X).argmin(1).tolist()
        assert set(own) <= set(rows) and len(rows) <= 8 and list(sampler) == own
        assert rows[: len(own)] == (sorted(rows)[: len(own)] if shuffle else own)
        every |= set(rows)
    assert every == set(ALL)
