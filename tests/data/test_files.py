"""Rows in Parquet, .npy and safetensors files."""

import os

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from pyarrow import feather
from safetensors.torch import save_file

import torchmix
from tests.estimators import clusters, every_estimator, make, same_clusters
from torchmix.data import Files, Vectors, as_source, read_table


def lists(x, kind=None):
    return pa.array(x.tolist(), kind or pa.list_(pa.float32()))


def parquet(column):
    def write(x, stem):
        others = {"id": range(len(x)), "text": ["a"] * len(x), "tokens": [[1, 2]] * len(x)}
        pq.write_table(pa.table({**others, "rows": column(x)}), f"{stem}.parquet", row_group_size=7)

    return write


def arrow(new_writer):
    def write(x, stem):
        table = pa.table({"text": ["a"] * len(x), "rows": lists(x)})
        with new_writer(f"{stem}.arrow", table.schema) as file:
            file.write_table(table, max_chunksize=7)

    return write


NUMERICAL = "npy", "safetensors", "arrow stream", "arrow file"
WRITERS = {
    "arrow stream": arrow(pa.ipc.new_stream),
    "arrow file": arrow(pa.ipc.new_file),
    "list": parquet(lists),
    "fixed": parquet(lambda x: lists(x, pa.list_(pa.float32(), x.shape[1]))),
    "large": parquet(lambda x: lists(x, pa.large_list(pa.float64()))),
    "npy": lambda x, stem: np.save(f"{stem}.npy", np.asfortranarray(x)),
    "safetensors": lambda x, stem: save_file(
        {"x": torch.tensor(x), "y": torch.ones(3)}, f"{stem}.safetensors"
    ),
}


def read(x, index=slice(None)):
    return as_source(x, Vectors()).read(index, torch.device("cpu")).numpy()


@pytest.mark.filterwarnings("ignore::torchmix.exceptions.ShardWarning")
@pytest.mark.parametrize("kind", WRITERS)
def test_shards_are_read_in_order_and_at_any_position(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(torchmix._core.devices, "_HOST_CHUNK", 20)
    x = torch.randn(100, 4).numpy()
    for number, part in zip(
        (2, 9, 10, 100) if kind in NUMERICAL else (1, 10, 2, 9),
        np.split(x, [30, 30, 71]),
        strict=True,
    ):
        WRITERS[kind](part, tmp_path / f"part-{number}")
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / ".part-0.parquet").touch()
    for given in (tmp_path, str(tmp_path / "part-*"), Files(tmp_path).paths):
        np.testing.assert_array_equal(read(given), x)
    source, index = as_source(tmp_path, Vectors()), torch.randint(100, (60,))
    for part in (index, slice(40, 80), slice(None, None, 9), index[:0], slice(3, 5)):
        np.testing.assert_array_equal(read(source, part), x[part])


@every_estimator
def test_a_path_works_wherever_rows_do(name, tmp_path):
    x, y = clusters(name, 60)
    pq.write_table(pa.table({"rows": x.tolist()}), path := tmp_path / "rows.parquet")
    model = make(name).fit(str(path))
    assert same_clusters(model.labels_, y) and same_clusters(model.predict(path), y)


def test_a_doubtful_column_is_asked_for(tmp_path):
    x, path = np.eye(3), tmp_path / "two.parquet"
    pq.write_table(pa.table({"image": lists(x), "text": lists(2 * x), "id": range(3)}), path)
    with pytest.raises(ValueError, match=r"column=.*'image' \(list.*'text'.*'id' \(int64"):
        Files(path)
    with pytest.raises(ValueError, match="no column 'id' of rows"):
        Files(path, "id")
    np.testing.assert_array_equal(read(Files(path, "text")), 2 * x)
    with pytest.raises(ValueError, match="found no .parquet.* file at"):
        Files(tmp_path / "none-*")


@pytest.mark.parametrize("row", [0, 83])
@pytest.mark.parametrize(
    ("cell", "problem"),
    [(None, "is null"), ([1.0], "has 1 entries"), ([1.0, None], "is null, or holds")],
)
def test_bad_rows_are_named_with_their_file(row, cell, problem, tmp_path):
    rows = [[1.0, 2.0]] * 100
    pq.write_table(pa.table({"x": rows}), tmp_path / "a.parquet")
    pq.write_table(pa.table({"x": rows[:row] + [cell] + rows[row:]}), tmp_path / "b.parquet")
    with pytest.raises(ValueError, match=rf"row {row} of .*b.parquet {problem}"):
        make("kmeans").fit(tmp_path)


@pytest.mark.parametrize("kind", ["list", "npy", "safetensors", "arrow stream"])
def test_odd_and_truncated_shards_are_named(kind, tmp_path):
    WRITERS[kind](np.ones((50, 4), "f"), tmp_path / "a")
    WRITERS[kind](np.ones((50, 3), "f"), tmp_path / "b")
    with pytest.raises(ValueError, match=r"row 0 of .*b\.\w+ has shape \[3\].*a\.\w+ have \[4\]"):
        Files(tmp_path)
    (path,) = tmp_path.glob("b.*")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match=r"b\.\w+ can't be read.*truncated"):
        Files(tmp_path)


@pytest.mark.parametrize("kind", ["list", *NUMERICAL])
@pytest.mark.parametrize("change", ["shrinks", "is rewritten", "goes"])
def test_a_shard_that_changes_under_a_reader_is_named(kind, change, tmp_path):
    WRITERS[kind](np.ones((50, 4), "f"), tmp_path / "part")
    (path,) = tmp_path.iterdir()
    os.utime(path, (0, 0))
    source = as_source(tmp_path, Vectors())
    read(source, slice(5))
    path.unlink()
    if change != "goes":
        WRITERS[kind](np.zeros((9 if change == "shrinks" else 50, 4), "f"), tmp_path / "part")
    with pytest.raises(ValueError, match=f"{path.name} was changed or removed"):
        read(source)


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64, torch.float64, torch.bfloat16])
def test_safetensors_keep_their_digits(dtype, tmp_path):
    x = (2**30 + torch.arange(12).view(4, 3)).to(dtype)
    save_file({"x": x}, tmp_path / "x.safetensors")
    assert torch.equal(read_table(tmp_path, Vectors()).all_rows(), x.double())


class Array2D(pa.ExtensionType):
    """A column of matrices, of the form that Hugging Face's datasets give it."""

    shape = (3, 2)

    def __init__(self):
        super().__init__(pa.list_(pa.list_(pa.float32())), "tests.Array2D")

    def __arrow_ext_serialize__(self):
        return b""

    @classmethod
    def __arrow_ext_deserialize__(cls, *_):
        return cls()


@pytest.mark.parametrize("write", [pq.write_table, feather.write_feather])
def test_columns_of_matrices(write, tmp_path):
    x = torch.randn(9, 3, 2).numpy()
    turned = np.ascontiguousarray(x.swapaxes(1, 2)).swapaxes(1, 2)
    columns = [pa.FixedShapeTensorArray.from_numpy_ndarray(v) for v in (x, turned)]
    columns.append(Array2D().wrap_array(lists(x, Array2D().storage_type)))
    pa.register_extension_type(Array2D())
    try:
        for column in columns:
            write(pa.table({"x": column}), tmp_path / "rows")
            np.testing.assert_array_equal(read(tmp_path / "rows"), x)
    finally:
        pa.unregister_extension_type("tests.Array2D")


@pytest.mark.parametrize("lacking", [{}, {"x": [None] * 3}], ids=["absent", "null"])
@pytest.mark.parametrize("name", ["a", "c"])
def test_tokens_never_stand_in_for_missing_embeddings(lacking, name, tmp_path):
    tokens = {"input_ids": [[1, 2, 3]] * 3}
    pq.write_table(pa.table({"x": lists(np.eye(3)), **tokens}), tmp_path / "b.parquet")
    pq.write_table(pa.table({**lacking, **tokens}), tmp_path / f"{name}.parquet")
    with pytest.raises(ValueError, match=f"{name}.parquet"):
        Files(tmp_path)
