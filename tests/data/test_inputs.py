"""What each kind of input gets, from every estimator."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.exceptions import NotFittedError
from sklearn.metrics import homogeneity_score
from torch.utils.data import DataLoader, TensorDataset

import torchmix
from tests.estimators import (
    ESTIMATORS,
    clusters,
    every_estimator,
    fit_silently,
    make,
    same_clusters,
)
from torchmix.data import _table
from torchmix.families import SPDFamily

DIRECTIONAL = [name for name in ESTIMATORS if "spd" not in name and "half-t" not in name]
SPARSE = ["kmeans", "dp-means", "stream", "dp-vmf", "finite-vmf"]
FINDS_K = [name for name in ESTIMATORS if name.startswith("dp-") or name in ("embedding", "stream")]


def memmap(x, folder):
    np.save(folder / "x.npy", x)
    return np.load(folder / "x.npy", mmap_mode="r")


FORMS = {
    "tensor": lambda x, _: torch.from_numpy(x),
    "requires grad": lambda x, _: torch.tensor(x, requires_grad=True),
    "float64": lambda x, _: x.astype(np.float64),
    "float16": lambda x, _: x.astype(np.float16),
    "bfloat16": lambda x, _: torch.from_numpy(x).bfloat16(),
    "integer": lambda x, _: (1000 * x).round().astype(np.int16),
    "big-endian": lambda x, _: x.astype(">f4"),
    "lists": lambda x, _: x.tolist(),
    "list of tensors": lambda x, _: list(torch.from_numpy(x)),
    "list of batches": lambda x, _: np.array_split(x, 7),
    "table": lambda x, _: pd.DataFrame(x) if x.ndim == 2 else pd.DataFrame({"matrix": list(x)}),
    "column of rows": lambda x, _: pd.Series(list(x)),
    "memmap": memmap,
    "strided": lambda x, _: np.repeat(x, 2, 0)[::2],
    "reversed": lambda x, _: x[::-1].copy()[::-1],
    "column-major": lambda x, _: np.asfortranarray(x),
    "loader": lambda x, _: DataLoader(TensorDataset(torch.from_numpy(x), torch.zeros(len(x))), 17),
    "generator": lambda x, _: (row for row in x),
}


@every_estimator
@pytest.mark.long_except("embedding|kmeans|dp-means|stream|finite-.*")
def test_every_form_gives_the_same_clusters(name, tmp_path):
    x, y = clusters(name, 90)
    original = x.copy()
    for form, convert in FORMS.items():
        labels = fit_silently(make(name), convert(x, tmp_path)).labels_
        tensors = form in ("tensor", "requires grad", "bfloat16", "list of tensors", "loader")
        assert isinstance(labels, torch.Tensor if tensors else np.ndarray), form
        assert same_clusters(labels, y), form
        np.testing.assert_array_equal(x, original, form)


@every_estimator
def test_rows_that_are_streamed_give_the_resident_result(name, monkeypatch):
    x = clusters(name)[0]
    expected = make(name).fit(x).labels_
    monkeypatch.setattr(_table, "resident_bytes", lambda _: 0)
    monkeypatch.setattr(torchmix._core.devices, "_HOST_CHUNK", 400)
    monkeypatch.setattr(torchmix.data._rows, "_GATHER_BYTES", 0)
    model = make(name).fit(x)
    assert same_clusters(model.labels_, expected)
    np.testing.assert_array_equal(model.predict(x), model.labels_)


def documents(size=1000, words=20_000):
    rng, y = np.random.default_rng(0), np.arange(size) % 3
    columns = np.c_[
        30 * y[:, None] + rng.integers(30, size=(size, 60)), rng.integers(words, size=(size, 5))
    ]
    rows = np.repeat(np.arange(size), columns.shape[1])
    return scipy.sparse.coo_matrix(
        (np.ones(columns.size, np.float32), (rows, columns.ravel())), (size, words)
    ), y


@every_estimator
def test_sparse_rows_work_or_get_a_message(name, monkeypatch):
    x, y = documents()
    if name not in SPARSE:
        with pytest.raises(ValueError, match="sparse"):
            make(name).fit(x)
        return
    to_dense = torch.Tensor.to_dense

    def few_rows_only(self):
        assert len(self) < 200
        return to_dense(self)

    monkeypatch.setattr(torch.Tensor, "to_dense", few_rows_only)
    model = make(
        name, **({"radius_degrees": 80} if "radius_degrees" in make(name).get_params() else {})
    )
    # These documents are no vMF mixture, so a Dirichlet process cuts their topics up.
    assert homogeneity_score(y, fit_silently(model, x).labels_) == pytest.approx(1)
    tensor = torch.sparse_coo_tensor(
        np.stack([x.row, x.col]), x.data, x.shape, check_invariants=True
    )
    assert same_clusters(model.predict(tensor), model.labels_)
    assert np.isfinite(model.score(x.tocsc()))


@pytest.mark.parametrize("name", DIRECTIONAL)
def test_only_directions_count(name):
    x, y = clusters(name)
    scales = 10 ** np.random.default_rng(0).uniform(-25, 25, (len(x), 1))
    assert same_clusters(fit_silently(make(name), (x * scales).astype(np.float32)).labels_, y)


@pytest.mark.parametrize("name", [*DIRECTIONAL, "dp-spd"])
def test_zero_rows_are_left_out_with_one_warning(name):
    x, y = clusters(name)
    x[[4, 9]] = 0
    with pytest.warns(UserWarning, match=r"2 of the rows .* \[4, 9\]") as caught:
        model = make(name).fit(x)
    assert len(caught) == 1
    assert np.flatnonzero(model.labels_ == -1).tolist() == [4, 9]
    assert same_clusters(np.delete(model.labels_, [4, 9]), np.delete(y, [4, 9]))
    with pytest.warns(UserWarning):
        assert model.predict(x[4:5]).tolist() == [-1]


@every_estimator
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_rows_that_are_not_finite_are_named(name, bad):
    x = clusters(name)[0]
    x[[7, 100], 1] = bad
    with pytest.raises(ValueError, match=r"NaN or inf in rows \[7, 100\]"):
        make(name).fit(x)


@every_estimator
@pytest.mark.parametrize("kind", ["identical", "duplicates", "one row", "two rows"])
def test_degenerate_rows_give_finite_parameters(name, kind):
    x = clusters(name, 100)[0]
    index = {
        "identical": [0] * 100,
        "duplicates": [0] * 30 + [1] * 30 + list(range(40)),
        "one row": [0],
        "two rows": [0, 1],
    }[kind]
    model = make(name)
    if len(index) < 3 and model.get_params().get("n_clusters"):
        model.set_params(n_clusters=1)
    labels = model.fit(x[index]).labels_
    assert all(len(set(labels[np.equal(index, row)])) == 1 for row in set(index))
    assert np.isfinite(model.cluster_centers_).all()
    if hasattr(model, "model_"):
        assert all(parameter.isfinite().all() for parameter in model.model_.parameters())
        assert np.isfinite(model.score_samples(x[index])).all()


@every_estimator
def test_wrong_shapes_and_arguments_say_what_was_expected(name):
    x = clusters(name)[0]
    with pytest.raises(NotFittedError):
        make(name).predict(x)
    for bad in (x[:0], [], x[0], x[None], None, "text", [["a", "b"]], [[1.0, 2.0], [3.0]], x * 1j):
        with pytest.raises(ValueError, match="expected"):
            make(name).fit(bad)
    for weight in (np.ones(3), -np.ones(len(x)), np.zeros(len(x)), np.full(len(x), np.nan)):
        with pytest.raises(ValueError, match="weight"):
            make(name).fit(x, sample_weight=weight)
    model = make(name).fit(x)
    with pytest.raises(ValueError, match="expect"):
        model.predict(x[:, :2] if x.ndim == 2 else x[:, :2, :2])
    flags = {"progress", "distributed", "keep_samples", "compile", "noise"}
    for setting in set(model.get_params(deep=False)) - flags:
        with pytest.raises(ValueError, match=setting):
            make(name, **{setting: -1.5}).fit(x)
    if "n_clusters" in model.get_params():
        with pytest.raises(ValueError, match="n_clusters=500"):
            make(name, n_clusters=500).fit(x)


@every_estimator
def test_weights_act_as_repeats_and_zero_as_removal(name):
    x, y = clusters(name, 600, count=4)
    weight = np.where(y == 3, 0, np.random.default_rng(0).integers(1, 4, len(y)))
    weighted, repeated = (
        make(name).fit(x, sample_weight=weight),
        make(name).fit(np.repeat(x, weight, 0)),
    )
    assert weighted.n_clusters_ == repeated.n_clusters_ == 3
    assert same_clusters(np.repeat(weighted.labels_, weight), repeated.labels_)
    assert weighted.score(x[y < 3]) == pytest.approx(repeated.score(x[y < 3]), rel=0.03, abs=0.1)


@every_estimator
def test_row_order_does_not_matter(name):
    x, y = clusters(name)
    order = np.argsort(y, kind="stable")
    assert same_clusters(make(name).fit_predict(x[order]), y[order])


@pytest.mark.parametrize("name", FINDS_K)
@pytest.mark.parametrize("size", [30, 1000])
def test_one_blob_is_one_cluster(name, size):
    assert make(name).fit(clusters(name, size, count=1)[0]).n_clusters_ == 1


@pytest.mark.parametrize(
    "name",
    [name for name in FINDS_K if name != "embedding" and "max_clusters" in make(name).get_params()],
)
def test_the_cap_on_clusters_warns_only_when_reached(name):
    """For EmbeddingClustering it is a bound that the user wants, and no cap on memory."""
    x = clusters(name)[0]
    assert fit_silently(make(name, max_clusters=12), x).n_clusters_ == 3
    with pytest.warns(UserWarning, match="max_clusters=2"):
        assert make(name, max_clusters=2).fit(x).n_clusters_ == 2


@pytest.mark.parametrize("name", ["dp-spd", "finite-spd"])
def test_covariances_in_any_units_and_singular_ones(name):
    x, y = clusters(name)
    lopsided = x * (1 + 1e-6 * np.random.default_rng(0).normal(size=x.shape)).astype(np.float32)
    for variant in (x * 1e-12, x * 1e6, lopsided):
        assert same_clusters(make(name).fit_predict(variant), y)
    reference = np.eye(3, dtype=np.float32) - 1 / 3
    with pytest.raises(ValueError, match=r"singular .* \[0, 1, 2, 3, 4\].*shrinkage"):
        make(name).fit(reference @ x @ reference)
    shrunk = make(name, family=SPDFamily(shrinkage=0.05)).fit_predict(reference @ x @ reference)
    assert homogeneity_score(y, shrunk) == pytest.approx(1)
    x[5, 0, 1] += 1
    with pytest.raises(ValueError, match=r"not symmetric at \[5\]"):
        make(name).fit(x)


@pytest.mark.parametrize("name", ["dp-half-t", "finite-half-t"])
def test_gaussians_take_any_units_and_constant_columns(name):
    x, y = clusters(name, 600)
    x = np.c_[x * np.geomspace(1e-12, 1e12, 8) + np.geomspace(1e-9, 1e15, 8), np.full(len(x), 7.0)]
    assert same_clusters(make(name).fit_predict(x), y)


def test_reordered_columns_are_noticed():
    table = pd.DataFrame(clusters("vmf")[0], columns=list("abcdefgh"))
    model = make("kmeans").fit(table)
    with pytest.raises(ValueError, match="expected the columns"):
        model.predict(table[list("bacdefgh")])
