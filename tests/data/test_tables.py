"""Columns and rows of a table that are no features are named."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.estimators import clusters, fit_silently, make, same_clusters, topics

X = clusters("vmf", 200)[0]
FRAME = pd.DataFrame(X).add_prefix("e")
SHUFFLED = np.random.default_rng(0).permutation(200)
STRAYS = {
    "row numbers": np.arange(200),
    "shuffled ids": SHUFFLED,
    "seconds": np.linspace(0.3, 60.7, 200),
    "shuffled times": 1.7e9 + 0.37 * SHUFFLED,
    "years": 1990 + SHUFFLED % 30,
}


@pytest.mark.parametrize("kind", STRAYS)
def test_a_column_that_swamps_the_rest_is_named(kind):
    frame = FRAME.assign(stray=STRAYS[kind])
    for data, name in [(frame, "'stray'"), (frame.to_numpy(), "8"), (iter([frame]), "'stray'")]:
        with pytest.raises(ValueError, match=rf"columns \[{name}\]"):
            make("kmeans").fit(data)


def test_two_such_columns_are_named_and_large_features_are_not():
    with pytest.raises(ValueError, match=r"\['id', 'time'\]"):
        make("kmeans").fit(FRAME.assign(id=SHUFFLED, time=STRAYS["shuffled times"]))
    blob = clusters("vmf", 200, count=1)[0]
    for x in (500 * blob, (100 * blob).astype(np.int8), X * np.geomspace(1, 1e4, 200)[:, None]):
        fit_silently(make("kmeans"), x)


@pytest.mark.parametrize(
    "column",
    ["a", pd.Timestamp("2020-01-01"), pd.Categorical(["a", "b"] * 100), [[1.0, 2.0]] * 200],
)
def test_a_column_that_holds_no_numbers_is_named(column):
    with pytest.raises(ValueError, match=r"columns \['extra'\]"):
        make("kmeans").fit(FRAME.assign(extra=column))
    with pytest.raises(ValueError, match=r"columns \[8\]"):
        make("kmeans").fit([[*row, "a"] for row in X.tolist()])


@pytest.mark.parametrize("missing", [None, np.nan, [], pd.NA, [1.0, 2.0]])
@pytest.mark.parametrize("row", [0, 37])
def test_a_missing_embedding_is_named(missing, row):
    cells = [missing if number == row else cell for number, cell in enumerate(X)]
    for data in (cells, pd.Series(cells), pd.DataFrame({"embedding": cells})):
        with pytest.raises(ValueError, match=f"row {row} "):
            make("kmeans").fit(data)


@pytest.mark.parametrize("name", ["kmeans", "stream", "embedding"])
def test_column_names_outlast_an_unnamed_batch_but_not_a_new_fit(name):
    model, backwards = make(name).fit(FRAME).partial_fit(X), FRAME[FRAME.columns[::-1]]
    assert model.feature_names_in_.tolist() == FRAME.columns.tolist()
    with pytest.raises(ValueError, match="expected the columns"):
        model.predict(backwards)
    assert not hasattr(model.fit(X), "feature_names_in_")


@pytest.mark.parametrize("signed", [False, True])
def test_packed_bits_are_refused_and_quantised_numbers_are_not(signed):
    x, y = topics([20] * 10, 256, 0.5)
    packed = np.packbits(x.numpy() > 0, axis=1)
    with pytest.raises(ValueError, match="packed bits"):
        make("embedding").fit((packed - 128).astype(np.int8) if signed else packed)
    quantised = (127 * x / x.abs().max()).to(torch.int8)
    rows = quantised if signed else (quantised.long() + 128).to(torch.uint8)
    assert same_clusters(make("embedding").fit_predict(rows.repeat(2, 1))[:200], y)
