"""Every row of a loader is read, in order, or the error shows the form that came."""

import functools
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.data import DataLoader, Dataset, TensorDataset

from tests.estimators import clusters, make
from torchmix.data import Covariances, Keyed, Vectors
from torchmix.data._loaders import as_source

VECTORS, Y = clusters("vmf", 48)
MATRICES = clusters("spd", 48)[0]
Pair = namedtuple("Pair", "label rows")
T = torch.from_numpy


def read(loader, like):
    space = Vectors() if like.ndim == 2 else Covariances()
    return as_source(loader, space).read(slice(None), torch.device("cpu")).float().numpy()


def texts(y):
    return [f"row {k}" for k in y]


BATCH_FORMS = {
    "array": lambda x, y: x,
    "tensor": lambda x, y: T(x),
    "lists": lambda x, y: x.tolist(),
    "list of arrays": lambda x, y: list(x),
    "list of tensors": lambda x, y: list(T(x)),
    "tuple of arrays": lambda x, y: tuple(x),
    "tuples": lambda x, y: [tuple(row) for row in x.tolist()],
    "column": lambda x, y: pd.Series(list(x)),
    "one field": lambda x, y: [T(x)],
    "(x, y)": lambda x, y: (x, y),
    "[x, y]": lambda x, y: [T(x), T(y)],
    "(ids, x)": lambda x, y: (y, x),
    "(texts, lists, y)": lambda x, y: (texts(y), x.tolist(), y.tolist()),
    "(x, one-hot)": lambda x, y: (x, np.eye(5)[y]),
    "(x, one-hot as wide)": lambda x, y: (x, np.eye(8)[y]),
    "dict with one-hot": lambda x, y: {"x": x, "label": np.eye(8)[y]},
    "zipped": lambda x, y: (tuple(x), tuple(y)),
    "named tuple": lambda x, y: Pair(y, x),
    "dict": lambda x, y: {"text": texts(y), "embedding": T(x), "label": T(y)},
    "tokenised": lambda x, y: {"input_ids": np.ones((len(y), 7), int), "embedding": x},
    "list of pairs": lambda x, y: list(zip(x, y, strict=True)),
    "list of ids first": lambda x, y: [[int(k), row.tolist()] for row, k in zip(x, y, strict=True)],
    "list of dicts": lambda x, y: [{"id": k, "x": row} for row, k in zip(x, y, strict=True)],
}
AMBIGUOUS = {
    "two embeddings": lambda x, y: {"image": x, "text": x + 1},
    "token ids first": lambda x, y: (np.ones((len(y), *x.shape[1:]), int), x),
    "one-hot first": lambda x, y: (np.eye(5)[y], x.reshape(len(x), -1)),
    "blocks": lambda x, y: [x[:1], x[1:2], x[2:]],
    "no rows": lambda x, y: {"text": texts(y), "label": y},
    "nothing": lambda x, y: None,
}


@pytest.mark.parametrize("form", BATCH_FORMS)
@pytest.mark.parametrize("x", [VECTORS, MATRICES], ids=["vectors", "matrices"])
def test_each_form_is_read_whole_at_any_batch_size(form, x):
    for size in (1, 2, 3, 8, 20):  # At 3 and 8, a batch has as many rows as a row has numbers.
        batches = [BATCH_FORMS[form](x[i : i + size], Y[i : i + size]) for i in range(0, 48, size)]
        np.testing.assert_array_equal(read(iter(batches), x), x, str(size))


@pytest.mark.parametrize("form", AMBIGUOUS)
def test_a_doubtful_form_is_shown_in_the_error(form):
    batch = AMBIGUOUS[form](VECTORS, Y)
    with pytest.raises(ValueError, match=f"a {type(batch).__name__}"):
        read(iter([batch]), VECTORS)


@functools.cache
def fitted(name):
    return make(name).fit(clusters(name, 48)[0])


@settings(max_examples=200)
@given(st.data())
def test_random_cuts_in_random_forms_give_the_same_labels_or_an_error(data):
    name, x = data.draw(st.sampled_from([("kmeans", VECTORS), ("finite-spd", MATRICES)]))
    cuts = sorted(data.draw(st.lists(st.integers(0, 48), max_size=6)))
    forms = BATCH_FORMS | (AMBIGUOUS if data.draw(st.integers(0, 3)) == 0 else {})
    chosen = [data.draw(st.sampled_from(list(forms))) for _ in range(len(cuts) + 1)]
    parts = zip(chosen, np.split(x, cuts), np.split(Y, cuts), strict=True)
    batches = [forms[form](*part) for form, *part in parts]
    model = fitted(name)
    try:
        labels = model.predict(data.draw(st.sampled_from([iter, list]))(batches))
    except ValueError:
        assert set(chosen) & set(AMBIGUOUS)
    else:
        np.testing.assert_array_equal(labels, model.labels_)


class Wrapping(Dataset):
    def __init__(self, sample):
        self.sample = sample

    def __len__(self):
        return 48

    def __getitem__(self, index):
        assert index < 48, "read past the end"
        return self.sample(index)


SAMPLES = {
    "row": lambda x: lambda i: x[i],
    "list": lambda x: lambda i: x[i].tolist(),
    "pair": lambda x: lambda i: (T(x[i]), int(Y[i])),
    "views": lambda x: lambda i: (x[i], x[i] + 1),
    "id first": lambda x: lambda i: (f"row {i}", x[i]),
    "dict of lists": lambda x: lambda i: {"embedding": x[i].tolist(), "label": int(Y[i])},
}


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("x", [VECTORS, MATRICES], ids=["vectors", "matrices"])
def test_datasets_are_read_to_their_length_however_they_are_batched(sample, x):
    dataset = Wrapping(SAMPLES[sample](x))
    np.testing.assert_array_equal(read(dataset, x), x)
    for size in (1, 2, 3, 8, 48):
        for collate in (None, list):
            loader = DataLoader(dataset, size, collate_fn=collate)
            np.testing.assert_array_equal(read(loader, x), x, f"{size}, {collate}")


def test_a_key_names_the_entry():
    loader = DataLoader([{"a": row + 1, "b": row.tolist()} for row in VECTORS], 16)
    with pytest.raises(ValueError, match=r"any of \['a', 'b'\].*Keyed"):
        read(loader, VECTORS)
    np.testing.assert_array_equal(read(Keyed(loader, "b"), VECTORS), VECTORS)
    with pytest.raises(ValueError, match="no entry 'c'"):
        read(Keyed(loader, "c"), VECTORS)
    pairs = TensorDataset(T(VECTORS + 1), T(VECTORS))
    np.testing.assert_array_equal(read(Keyed(pairs, 1), VECTORS), VECTORS)


def test_rows_are_never_lost_in_silence():
    with pytest.raises(ValueError, match=r"Tensor \[16\]"):
        read(DataLoader(T(VECTORS[:, 0]), 16), VECTORS)
    with pytest.raises(ValueError, match="collated columns"):
        read(iter(DataLoader(VECTORS.tolist(), 16)), VECTORS)
    with pytest.raises(ValueError, match="45 of its 48 rows.*collate_fn"):
        read(DataLoader(VECTORS, 20, collate_fn=lambda rows: np.stack(rows[1:])), VECTORS)
    with pytest.raises(ValueError, match="after 16 rows.*row 5 is None"):
        read(iter([VECTORS[:16], [*VECTORS[16:21], None, *VECTORS[22:]]]), VECTORS)
