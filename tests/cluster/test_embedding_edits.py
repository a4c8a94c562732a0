"""Merges, splits and moves, alone and in random sequences with batches, saves and loads."""

import copy
import pickle

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

import torchmix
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


class Story:
    """A stream that a user edits, with a plain record of what the model has been told."""

    def __init__(self, seed, folder):
        self.rng, self.path = np.random.default_rng(seed), folder / "model.pt"
        torch.manual_seed(seed)
        sizes = [400, 300, 200, 100, 100, 60, 60, 30, 30, 10] + [1] * 20
        x, y = (v.numpy() for v in topics(sizes, 48, self.rng.uniform(0.55, 0.9)))
        order = np.argsort(y * self.rng.choice([0, 0.05]) + self.rng.random(len(y)))
        self.x, self.y, self.seen = x[order], y[order], 0
        self.model = EmbeddingClustering(
            metric=self.rng.choice(["cosine", "euclidean"]).item(),
            noise=seed % 3 == 0,
            n_runs=1 + (seed % 4 == 0),
            max_rows=[None, 150][seed % 2],
            random_state=seed,
        )
        self.classes, self.moved, self.edited, self.labels = set(), {}, {}, np.zeros(0, int)

    def live(self):
        return np.flatnonzero(self.model.cluster_sizes_ > 0)

    def batch(self, size=None):
        rows = np.arange(self.seen, self.seen + (size or self.rng.choice([1, 5, 40, 120])))
        rows, known = rows[rows < len(self.x)], None
        if not len(rows):
            return
        if self.rng.random() < 0.4:
            told = (self.y[rows] % 3 == 1) & (self.rng.random(len(rows)) < 0.3)
            names = np.where(self.rng.random(len(rows)) < 0.1, 1, self.y[rows])
            known = [f"class {k}" if given else None for k, given in zip(names, told, strict=True)]
            self.classes |= set(known) - {None}
        self.model.partial_fit(self.x[rows], known=known)
        self.latest, self.seen = rows, self.seen + len(rows)
        for name, label in zip(known or [], self.model.labels_, strict=False):
            assert name is None or (label >= 0 and self.model.cluster_classes_[label] == name)

    def edit(self, call, ids):
        """Make an edit, and check that it changes only the rows in these clusters."""
        before = self.model.predict(self.x[: self.seen])
        call()
        after = self.model.predict(self.x[: self.seen])
        changed = np.flatnonzero((after != before) & ~np.isin(before, ids))
        # A split into new components can't answer for earlier rows that the model no longer keeps.
        assert not np.isin(changed, [*self.latest, *self.model._state.sample.position]).any()
        assert len(changed) <= 0.01 * self.seen
        return before, after

    def remember(self, ids):
        """Note the clusters' exemplars, which must stay in them."""
        self.edited = {row: k for row, k in self.edited.items() if k not in ids}
        for k in ids:
            rows = self.model.exemplars_[k][:3].tolist()
            self.edited |= {row: k for row in rows if self.model.max_rows is None}
        self.lasting = (getattr(self, "lasting", set()) - set(ids)) | set(ids) & set(self.live())

    def merge(self):
        if len(self.live()) < 3:
            return
        ids = self.rng.choice(self.live(), 2, replace=False).tolist()
        if len(set(self.model.cluster_classes_[ids]) - {None, -1}) < 2:
            before, after = self.edit(lambda: self.model.merge(ids), ids)
            assert (after[np.isin(before, ids)] == ids[0]).all()
            self.remember(ids)

    def split(self):
        k, count = self.rng.choice(self.live()), self.rng.integers(2, 4)
        if len(self.model.exemplars_[k]) >= 5:
            ids = [k, *range(self.model.n_clusters_, self.model.n_clusters_ + count - 1)]
            before, after = self.edit(lambda: self.model.split(k, count), [k])
            assert set(after[before == k]) - {-1} <= set(ids)
            self.moved |= {row: after[row] for row, was in self.moved.items() if before[row] == k}
            self.remember(ids)

    def move(self):
        k, row = self.rng.choice(self.live()), self.rng.choice(self.latest)
        if self.rng.random() < 0.5:
            row = self.rng.choice(np.concatenate(self.model.exemplars_))
        source = self.model.predict(self.x[[row]])[0]
        if source >= 0 and len(self.model.exemplars_[source]) < 3:
            return
        before, after = self.edit(lambda: self.model.move([row], k), [source])
        assert set(np.flatnonzero(before != after)) <= {row}
        self.moved[row] = k
        self.edited.pop(row, None)

    def save(self):
        torchmix.save(self.model, self.path)
        self.model = torchmix.load(self.path)

    def pickle(self):
        self.model = pickle.loads(pickle.dumps(self.model))

    def check(self):
        model, labels = self.model, self.model.predict(self.x[: self.seen])
        successors, count = model.cluster_successors_, model.n_clusters_
        assert np.array_equal(labels[self.latest], model.labels_)
        noise = float(model._state.sizes()[0])
        assert model.cluster_sizes_.sum() + noise == pytest.approx(self.seen, rel=1e-5)
        assert model.noise or noise == 0
        assert successors.min() >= 0 and np.array_equal(successors[successors], successors)
        assert not model.cluster_sizes_[successors != np.arange(count)].any()
        assert self.classes <= set(model.cluster_classes_)
        assert all(labels[row] == successors[k] for row, k in self.moved.items())
        assert all(labels[row] == k for row, k in self.edited.items())
        assert all(successors[k] == k for k in getattr(self, "lasting", ()))
        assert model.n_runs == 1 or len(model.stability_) == count
        # Most rows of an id are still in it, in its successor, or in a cluster that split from it.
        was, now = self.labels, labels[: len(self.labels)]
        kin = (now == successors[was]) | (model.cluster_parents_[now] == was)
        assert not (was >= 0).any() or kin[was >= 0].mean() > 0.7
        self.labels = labels


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.long_except("0|1")
def test_random_sequences_lose_nothing(seed, tmp_path):
    story = Story(seed, tmp_path)
    story.batch(100)
    steps = [story.batch] * 4 + [story.merge, story.split, story.move, story.save, story.pickle]
    for _ in range(30):
        story.rng.choice(steps)()
        story.check()
