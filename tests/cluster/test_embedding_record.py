"""Random sequences of answers, edits, batches, undos, saves and loads, against a plain record."""

import copy
import pickle
from dataclasses import dataclass, field

import numpy as np
import pytest
import torch

import torchmix
from tests.estimators import topics
from torchmix import EmbeddingClustering

BOUNDS = [{}, {}, {}, {"max_clusters": 9}, {"min_clusters": 6}, {"min_cluster_size": 4}]


@dataclass
class Said:
    """What must hold: answers by pair, clusters by row, classes by row, and ids that last."""

    answers: dict = field(default_factory=dict)
    moved: dict = field(default_factory=dict)
    held: dict = field(default_factory=dict)
    known: dict = field(default_factory=dict)

    def linked(self, rows):
        """Return these rows, and all that a chain of answers leads to."""
        rows, count = set(rows), 0
        while len(rows) > count:
            count = len(rows)
            rows.update(*(pair for pair in self.answers if rows & set(pair)))
        return rows

    def holding(self, labels, model):
        """Return the part of this that the labels keep."""
        classes = [*model.cluster_classes_, None]
        heirs = [*model.cluster_successors_, -1]
        return Said(
            {
                (a, b): same
                for (a, b), same in self.answers.items()
                if (labels[a] == labels[b] >= 0) == same
            },
            {row: k for row, k in self.moved.items() if labels[row] == heirs[k]},
            {row: k for row, k in self.held.items() if labels[row] == k},
            {row: name for row, name in self.known.items() if classes[labels[row]] == name},
        )

    def apart_from(self, rows):
        answers = {pair: same for pair, same in self.answers.items() if not rows & set(pair)}
        by_row = self.moved, self.held, self.known
        return Said(answers, *({r: k for r, k in v.items() if r not in rows} for v in by_row))


class Story:
    def __init__(self, seed, folder):
        self.rng = np.random.default_rng(seed)
        self.path = folder / "model.pt"
        torch.manual_seed(seed)
        sizes = [400, 300, 200, 100, 100, 60, 60, 30, 30, 10] + [1] * 20
        x, y = (v.numpy() for v in topics(sizes, 48, self.rng.uniform(0.4, 0.9)))
        order = np.argsort(y * self.rng.choice([0, 0.05]) + self.rng.random(len(y)))
        self.x, self.y, self.seen = x[order], y[order], 0
        self.model = EmbeddingClustering(
            metric=self.rng.choice(["cosine", "euclidean"]).item(),
            noise=seed % 3 == 0,
            n_runs=1 + (seed % 4 == 0),
            max_rows=[None, 150][seed % 2],
            random_state=seed,
            **self.rng.choice(BOUNDS),
        )
        self.said = Said()
        self.classes = set()
        self.past = []

    def labels(self):
        return self.model.predict(self.x[: self.seen])

    def live(self):
        return np.flatnonzero(self.model.cluster_sizes_ > 0)

    def nameable(self):
        earlier = self.model._state.tracked.position.numpy()
        return earlier[earlier >= 0]

    def batch(self, size=None):
        rows = np.arange(self.seen, self.seen + (size or self.rng.choice([1, 5, 40, 120])))
        rows, known = rows[rows < len(self.x)], None
        if not len(rows):
            return
        if self.rng.random() < 0.3:
            told = (self.y[rows] % 3 == 1) & (self.y[rows] < 9) & (self.rng.random(len(rows)) < 0.3)
            names = np.where(self.rng.random(len(rows)) < 0.1, 1, self.y[rows])
            known = [f"class {k}" if given else None for k, given in zip(names, told, strict=True)]
            self.classes |= set(known) - {None}
            told = {row: name for row, name in zip(rows, known, strict=True) if name}
            for said in (self.said, *(entry[0] for entry in self.past)):
                said.known |= told
        recluster = self.rng.choice([None, None, True, False])
        earlier, before = (self.nameable(), self.labels()) if self.seen else ([], None)
        self.model.partial_fit(self.x[rows], known=known, recluster=recluster)
        self.latest, self.seen = rows, self.seen + len(rows)
        if recluster is False and len(earlier) and self.model.max_rows is None:
            assert np.array_equal(self.labels()[earlier], before[earlier])

    def step(self, call, contradicts):
        """Make an answer or edit, which may overrule only what is about these rows."""
        before, earlier = self.labels(), copy.deepcopy(self.model)
        try:
            call()
        except ValueError as error:
            assert any(word in str(error) for word in ("known class", "can't hold", "can't split"))
            assert np.array_equal(self.labels(), before)
            return None
        self.past.append((copy.deepcopy(self.said), self.seen, earlier))
        after, rest = self.labels(), self.said.apart_from(set(contradicts))
        assert rest.holding(after, self.model) == rest
        self.said = self.said.holding(after, self.model)
        return before, after

    def edit(self, call, ids, rows=None):
        inside = np.flatnonzero(np.isin(self.labels(), ids))
        if not (labels := self.step(call, inside if rows is None else rows)):
            return None
        # The model can't answer for earlier rows that it has forgotten.
        forgotten = np.setdiff1d(np.arange(self.seen), self.nameable())
        labels[0][forgotten] = labels[1][forgotten] = -1
        changed = np.flatnonzero((labels[0] != labels[1]) & (labels[0] >= 0))
        assert set(changed) <= set(inside)
        return labels

    def hold(self, ids):
        for k in ids:
            if self.model.max_rows is None:
                self.said.held |= dict.fromkeys(self.model.exemplars_[k][:3].tolist(), k)

    def merge(self):
        if len(self.live()) > 2:
            ids = self.rng.choice(self.live(), 2, replace=False).tolist()
            if labels := self.edit(lambda: self.model.merge(ids), ids):
                assert (labels[1][np.isin(labels[0], ids)] == ids[0]).all()
                self.hold(ids[:1])

    def split(self):
        k, count = self.rng.choice(self.live()), self.rng.integers(2, 4)
        ids = [k, *range(self.model.n_clusters_, self.model.n_clusters_ + count - 1)]
        if labels := self.edit(lambda: self.model.split(k, count), [k]):
            assert set(labels[1][labels[0] == k]) - {-1} <= set(ids)
            self.hold(ids)

    def move(self):
        k, row = self.rng.choice(self.live()), self.rng.choice(self.nameable())
        if self.said.answers and self.rng.random() < 0.3:
            row = self.rng.choice([*self.said.answers])[0]
        if labels := self.edit(lambda: self.model.move([row], k), self.labels()[[row]], [row]):
            assert set(np.flatnonzero(labels[0] != labels[1])) <= {row}
            self.said.moved[row] = k

    def tell(self, pairs):
        same = (self.y[pairs[:, 0]] == self.y[pairs[:, 1]]) ^ (self.rng.random(len(pairs)) < 0.3)
        fresh = len(self.said.linked(pairs.flat)) == pairs.size
        if told := self.step(lambda: self.model.answer(pairs, same), self.said.linked(pairs.flat)):
            given = {tuple(pair): v for pair, v in zip(pairs.tolist(), same, strict=True)}
            self.said.answers |= Said(given).holding(told[1], self.model).answers
            assert tuple(pairs[-1]) in self.said.answers
            assert not fresh or given.keys() <= self.said.answers.keys()
        return told

    def ask(self):
        count = self.rng.choice([1, 4])
        if len(pairs := self.model.questions(count)):
            assert self.tell(pairs) or count > 1

    def answer(self):
        named = sorted({*np.ravel([*self.said.answers]).astype(int), *self.said.moved})
        rows = named if len(named) > 2 and self.rng.random() < 0.5 else self.nameable()
        self.tell(self.rng.choice(rows, (1, 2), replace=False))

    def undo(self):
        if not self.past:
            return
        self.said, seen, earlier = self.past.pop()
        self.model.undo()
        if seen == self.seen:
            for name in ("labels_", "cluster_sizes_", "cluster_successors_", "cluster_centers_"):
                assert np.array_equal(getattr(self.model, name), getattr(earlier, name))
            assert np.array_equal(self.model.predict(self.x), earlier.predict(self.x))

    def save(self):
        torchmix.save(self.model, self.path)
        self.model = torchmix.load(self.path)

    def pickle(self):
        self.model = pickle.loads(pickle.dumps(self.model))

    def check(self):
        model, labels = self.model, self.labels()
        successors, count = model.cluster_successors_, model.n_clusters_
        assert np.array_equal(labels[self.latest], model.labels_)
        assert self.said.holding(labels, model) == self.said
        assert self.classes <= set(model.cluster_classes_)
        sizes = np.bincount(labels + 1, minlength=count + 1)[1:]
        if model.max_rows is None:
            assert np.array_equal(sizes, model.cluster_sizes_)
        assert model.noise or model.cluster_sizes_.sum() == pytest.approx(self.seen)
        assert successors.min() >= 0 and np.array_equal(successors[successors], successors)
        assert set(model.component_labels_) == set(successors)
        assert model.n_runs == 1 or len(model.stability_) == count
        assert len(model.linkage_) == count - 1


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.long_except("0|1")
def test_every_decision_holds(seed, tmp_path):
    story = Story(seed, tmp_path)
    story.batch(100)
    steps = [story.batch, story.ask, story.answer, story.undo] * 2
    steps += [story.merge, story.split, story.move, story.save, story.pickle]
    for _ in range(40):
        story.rng.choice(steps)()
        story.check()
