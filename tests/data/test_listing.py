"""Which files of a folder are read, and in which order. None is left out in silence."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

from tests.data.test_files import WRITERS, read
from torchmix.data import Files
from torchmix.exceptions import ShardWarning


def shard(path, value, kind="list"):
    """Write two rows of this value, under exactly this name."""
    path.parent.mkdir(parents=True, exist_ok=True)
    WRITERS[kind](np.full((2, 3), value, "f"), path.parent / "new")
    next(path.parent.glob("new.*")).rename(path)


def values(location):
    return read(location)[::2, 0].tolist()


def test_a_parquet_folder_has_the_rows_of_pandas(tmp_path):
    folder = tmp_path / "rows [v1]"
    names = "part-2.parquet", "part-10.parquet", "000000_0", "part/b.pq", "part.c/é.PARQUET", "Z.gz"
    for number, name in enumerate([*names, "_temporary/0.parquet", ".half.parquet"]):
        shard(folder / name, number)
    shard(tmp_path / "disk/part.parquet", 20)
    (folder / "linked").symlink_to(tmp_path / "disk")
    with pytest.warns(ShardWarning, match="part-10.parquet comes before .*part-2.parquet.*list"):
        found = read(folder)
    assert len(found) == 14
    np.testing.assert_array_equal(found, np.stack(pd.read_parquet(folder).rows))
    with warnings.catch_warnings(action="error"):
        assert values([folder / name for name in names[:2]]) == [0, 1]


def test_names_with_no_order_get_no_warning(tmp_path):
    for number, name in enumerate(["10af", "9bc3", "a1"]):
        shard(tmp_path / f"{name}.parquet", number)
    with warnings.catch_warnings(action="error"):
        assert values(tmp_path) == [0, 1, 2]


@pytest.mark.parametrize("kind", ["list", "npy"])
def test_links_and_folders_in_a_pattern_are_followed(kind, tmp_path):
    shard(tmp_path / "data/day-0", 0, kind)
    shard(tmp_path / "data/day-1/part", 1, kind)
    shard(tmp_path / "disk/part", 2, kind)
    (tmp_path / "data/day-2").symlink_to(tmp_path / "disk")
    (tmp_path / "data/day-0.json").write_text("{}")
    (tmp_path / "data/README.md").write_text("Rows.")
    assert values(tmp_path / "data") == values(tmp_path / "data/**") == [0, 1, 2]
    assert values(tmp_path / "data/day-*") == [0, 1, 2]


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("part-1.npy", lambda path: path.symlink_to("not fetched")),
        ("part-1.npy", lambda path: path.touch()),
        ("part-1.npz", lambda path: np.savez(path, np.eye(3))),
        ("_part.npy", lambda path: np.save(path, np.eye(3))),
        ("circle", lambda path: path.symlink_to(path.parent)),
    ],
)
def test_what_may_be_a_shard_and_cannot_be_read_is_named(name, make, tmp_path):
    shard(tmp_path / "part-0.npy", 0, "npy")
    make(tmp_path / name)
    with pytest.raises(ValueError, match=name):
        Files(tmp_path)


def test_empty_shards_are_skipped(tmp_path):
    shard(tmp_path / "b.parquet", 1)
    pd.DataFrame({"rows": []}).to_parquet(tmp_path / "a.parquet")
    np.save(tmp_path / "c.npy", [])
    assert values(tmp_path) == [1]


@pytest.mark.parametrize("log", ["_delta_log/0.json", ".hoodie/x", "metadata/v1.metadata.json"])
@pytest.mark.parametrize("location", ["", "day=1", "*/*.parquet"])
def test_a_table_that_keeps_deleted_rows_is_refused(log, location, tmp_path):
    shard(tmp_path / "day=1/part.parquet", 0)
    (tmp_path / log).parent.mkdir()
    (tmp_path / log).touch()
    with pytest.raises(ValueError, match="table, whose folder also holds deleted rows"):
        Files(tmp_path / location)


def test_a_saved_dataset_is_read_without_its_caches(tmp_path):
    names = [f"data-0000{k}-of-00002.arrow" for k in range(2)]
    for number, name in enumerate([*names, "cache-1f.arrow"]):
        shard(tmp_path / name, number, "arrow stream")
    listed = {"_data_files": [{"filename": name} for name in names]}
    (tmp_path / "state.json").write_text(json.dumps(listed))
    assert values(tmp_path) == [0, 1]
    (tmp_path / names[1]).unlink()
    with pytest.raises(ValueError, match=names[1]):
        Files(tmp_path)


def test_a_relative_path_keeps_its_meaning_and_a_missing_one_is_named(tmp_path, monkeypatch):
    shard(tmp_path / "rows.npy", 1, "npy")
    shard(tmp_path / "other/rows.npy", 2, "npy")
    monkeypatch.chdir(tmp_path)
    files = [Files("rows.npy"), Files("*.npy")]
    monkeypatch.chdir("other")
    assert [*map(values, files)] == [[1], [1]]
    with pytest.raises(ValueError, match="second.npy"):
        read(["rows.npy", "second.npy"])
