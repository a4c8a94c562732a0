"""EmbeddingClustering on two real ranks."""

import signal
import warnings
from unittest import mock

import numpy as np
import pytest
import torch

from tests.estimators import same_clusters, topics
from tests.ranks import on_two_ranks
from torchmix import EmbeddingClustering
from torchmix._inference.embeddings import fitting, sample
from torchmix._inference.graph import neighbours
from torchmix.data import Files, _files

pytestmark = pytest.mark.long
LAYOUTS = {
    "uneven": lambda y: torch.arange(len(y)) >= 11,
    "first empty": lambda y: y >= 0,
    "second empty": lambda y: y < 0,
    "sorted": lambda y: y >= 2,
}
SETTINGS = {
    "plain": {},
    "flat, with noise": {"metric": "euclidean", "noise": True},
    "sampled": {"max_rows": 200, "n_clusters": 5},
    "consensus": {"n_runs": 3},
}


def table():
    torch.manual_seed(0)
    return topics([200, 120, 80, 60, 40], 32, 0.85)


def model(**settings):
    return EmbeddingClustering(distributed=True, **settings)


def fit_shards(rank, folder):
    (x, y), found = table(), {}
    warnings.simplefilter("ignore")
    for layout, owner in LAYOUTS.items():
        for name, settings in SETTINGS.items():
            fit = model(**settings).fit(x[owner(y) == rank])
            centres = fit.cluster_centers_
            found[layout, name] = fit.predict(x), fit.labels_, fit.cluster_sizes_, centres

    mine, padded = LAYOUTS["sorted"](y) == rank, x.index_fill(0, torch.arange(9), 0)
    known = np.where((y % 2 == 0) & (torch.arange(len(y)) % 4 == 0), np.array([*"abcde"])[y], None)
    fit = model().fit(
        padded[mine], known=known[mine], groups=[f"source {k % 2}" for k in range(int(mine.sum()))]
    )
    last = int(fit.exemplars_[0][0]), int(fit.exemplars_[-1][0])
    found["known"] = fit.cluster_classes_.tolist(), fit.exemplars_, fit.move(last, 1).cluster_sizes_

    if rank == 0:
        np.save(f"{folder}/rows.npy", x)
    torch.distributed.barrier()
    read, hold = [], _files._Reader._hold
    with (
        mock.patch.object(_files._Reader, "_hold", lambda s, row: (read.append(row), hold(s, row))),
        mock.patch.object(sample, "ORDINARY_ROWS", 256),
        mock.patch.object(neighbours, "_EXACT_ROWS", 100),
        mock.patch.object(neighbours, "_ROWS_PER_CELL", 8),
    ):
        labels = model().fit_predict(f"{folder}/rows.npy")
    # Ranks first compare the opening rows, to tell whether they have the same files.
    found["files"] = labels, min(read[1:]), max(read)

    for name, bad in (("rows", {"x": x[:50] / rank}), ("known", {"x": x, "known": y[rank:]})):
        with pytest.raises(ValueError) as error:
            model().fit(**bad)
        found["bad", name] = str(error.value)

    def interrupted(*arguments):
        if rank:
            signal.raise_signal(signal.SIGINT)
        return take(*arguments)

    take = fitting.take_sample
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with mock.patch.object(fitting, "take_sample", interrupted), pytest.warns(match="interrupted"):
        found["interrupted"] = model(n_runs=50).fit(x[mine]).predict(x)
    return found


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("ranks")


@pytest.fixture(scope="module")
def results(folder):
    return on_two_ranks(fit_shards, folder)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", SETTINGS)
def test_every_rank_gets_the_same_right_model(results, layout, name):
    y = table()[1]
    (labels, _, sizes, centres), other = (found[layout, name] for found in results)
    assert torch.equal(labels, other[0]) and torch.equal(centres, other[3])
    assert same_clusters(labels, y) and sizes.tolist() == other[2].tolist() == [
        200,
        120,
        80,
        60,
        40,
    ]
    for rank, found in enumerate(results):
        assert torch.equal(found[layout, name][1], labels[LAYOUTS[layout](y) == rank])


def test_classes_positions_and_edits_hold_across_ranks(results):
    (classes, exemplars, sizes), other = (found["known"] for found in results)
    assert classes == other[0] == ["a", None, "c", None, "e"]
    y = table()[1]
    in_order = torch.cat([y[y < 2], y[y >= 2]])
    assert all((in_order[rows] == k).all() for k, rows in enumerate(exemplars))
    assert sizes.tolist() == other[2].tolist() and sizes.sum() == 491


def test_each_rank_reads_its_own_share_of_files(results, folder):
    for rank, found in enumerate(results):
        share, (_, first, last) = Files(folder / "rows.npy").share(rank, 2), found["files"]
        assert share.start <= first <= last < share.stop
    assert same_clusters(np.concatenate([found["files"][0] for found in results]), table()[1])


def test_errors_and_interrupts_reach_every_rank(results):
    assert all("NaN or inf" in found["bad", "rows"] for found in results)
    assert all("for each row" in found["bad", "known"] for found in results)
    assert all(same_clusters(found["interrupted"], table()[1]) for found in results)
