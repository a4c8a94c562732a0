"""Merges, splits and moves, alone and in random sequences with batches, saves and loads."""

import copy

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

from tests.estimators import same_clusters, topics
from torchmix import EmbeddingClustering

DIGITS = load_digits().data[:900]


@pytest.fixture(scope="module")
def fitted():
    return EmbeddingClustering(random_state=0).fit(DIGITS)


@pytest.fixture
def model(fitted):
    return copy.deepcopy(fitted)


def consistent(model, x):
    labels = model.labels_
    assert np.array_equal(model.predict(x), labels)
    assert np.array_equal(model.predict_proba(x).argmax(1), labels)
    np.testing.assert_allclose(
        np.bincount(labels, minlength=model.n_clusters_), model.cluster_sizes_
    )
    live = len(set(labels))
    assert np.array_equal(model.cut(live), labels) and live in model.levels_
    assert len(set(zip(labels, model.cut(2), strict=True))) == live
    finer = model.cut(min(live + 4, len(model.component_labels_)))
    assert len(set(zip(labels, finer, strict=True))) == len(set(finer))


@pytest.mark.parametrize("seed", range(4))
def test_confirmed_rows_stay_in_their_part_of_a_split(seed):
    torch.manual_seed(seed)
    x, y = topics([300] * 4 + [12], 48, 0.8)
    first = torch.cat([(y == 4).nonzero()[:, 0], (y < 4).nonzero()[:200, 0]])
    model, small = EmbeddingClustering(random_state=0).fit(x[first]), x[y == 4]
    cluster = int(model.labels_[0])
    model.move(list(range(12)), cluster)
    model.split(cluster, 6)
    parts = model.predict(small)
    model.partial_fit(x[y < 4][200:])
    assert len(parts.unique()) == 6 and torch.equal(model.predict(small), parts)


def test_a_merge_changes_only_its_clusters(model):
    before = model.labels_
    model.merge([5, 2, 7])
    assert np.array_equal(model.labels_, np.where(np.isin(before, [2, 7]), 5, before))
    assert model.cluster_successors_[[2, 5, 7]].tolist() == [5] * 3
    consistent(model, DIGITS)


@pytest.mark.parametrize("parts", [2, 3, 30])
def test_a_split_changes_only_its_cluster(model, parts):
    before, count = model.labels_, model.n_clusters_
    after = model.split(1, parts).labels_
    assert np.array_equal(after[before != 1], before[before != 1])
    assert set(after[before == 1]) == {1, *range(count, count + parts - 1)}
    assert model.cluster_parents_[count:].tolist() == [1] * (parts - 1)
    consistent(model, DIGITS)


def test_a_split_undoes_a_merge():
    x, y = topics([80] * 4, 64, 0.7)
    assert same_clusters(EmbeddingClustering().fit(x).merge([0, 1, 3]).split(0, 3).labels_, y)


@pytest.mark.parametrize("max_rows", [None, 100])
def test_a_move_takes_its_rows_and_their_copies_alone(max_rows):
    x = np.r_[DIGITS, DIGITS[:1] + 1e-4 * np.random.default_rng(0).normal(size=64)]
    model = EmbeddingClustering(max_rows=max_rows, random_state=0).fit(x)
    expected = model.labels_.copy()
    expected[[0, 11, 500, -1]] = target = (expected[0] + 1) % model.n_clusters_
    assert np.array_equal(model.move([0, 11, 500], target).labels_, expected)
    consistent(model, x)
    assert model.predict(x[:1].astype(np.float32)) == target


def test_a_cluster_that_is_moved_whole_goes_out_of_use(model):
    model.move(np.flatnonzero(model.labels_ == 4), 0)
    assert model.cluster_successors_[4] == 0
    consistent(model, DIGITS)


def test_a_row_can_be_moved_to_noise_and_back():
    model = EmbeddingClustering(noise=True, random_state=0).fit(DIGITS)
    assert model.move([3], -1).predict(DIGITS[3:4]) == -1
    assert model.move([3], 2).predict(DIGITS[3:4]) == 2


def test_bad_edits_are_named_and_change_nothing(model):
    before = model.merge([0, 1]).labels_
    for edit, message in [
        (lambda: model.merge([0, 99]), r"clusters from 0 to \d+, got \[99\]"),
        (lambda: model.merge([2, 2]), "at least two"),
        (lambda: model.split(1), r"\[1\] have merged into \[0\]"),
        (lambda: model.split(0, 500), "into 500"),
        (lambda: model.move([900], 0), r"rows from 0 to 899, got \[900\]"),
        (lambda: model.move(before == 3, 0), "flatnonzero"),
        (lambda: model.move([0], -1), "clusters from 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            edit()
    assert np.array_equal(model.labels_, before)
    x, y = topics([30] * 3, 32, 0.8)
    with pytest.raises(ValueError, match="different known classes"):
        EmbeddingClustering().fit(x, known=y).merge([0, 1])


def test_moved_rows_count_in_the_centre_and_stay_typical():
    x, y = topics([60] * 3, 32, 0.85)
    model = EmbeddingClustering(random_state=0).fit(x[:120])
    rows = (model.labels_ == 0).nonzero()[:-2, 0]
    model.move(rows, 1)
    mean = x[:120][model.labels_ == 1].mean(0)
    torch.testing.assert_close(model.cluster_centers_[1], mean / mean.norm())
    assert model.typicality(x[120:][y[120:] == y[rows[0]]]).median() > 0.2


@pytest.mark.parametrize("seed", range(3))
def test_a_split_reaches_the_rows_that_are_not_kept(seed):
    torch.manual_seed(seed)
    x, y = topics([150] * 16, 96, 0.97)
    x = x + 2 * torch.eye(96)[y // 2]
    model = EmbeddingClustering(8, max_rows=160, random_state=0).fit(x)
    pair = model.cluster_sizes_.tolist().index(300)
    own = model.labels_ == pair
    assert same_clusters(model.split(pair).labels_[own], y[own])
    assert torch.equal(model.predict(x), model.labels_)


def test_a_moved_row_is_known_again_after_rounding_to_bytes():
    x = topics([50] * 3, 256, 0.7)[0]
    model = EmbeddingClustering(random_state=0).fit(x)
    rows = (model.labels_ == 0).nonzero()[:25, 0]
    step = x.abs().amax(1, keepdim=True) / 127
    assert torch.equal(model.move(rows, 2).predict((x / step).round()), model.labels_)
