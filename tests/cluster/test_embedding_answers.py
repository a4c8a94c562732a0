"""Questions, answers, and undoing them."""

import copy

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score as ari

from tests.estimators import same_clusters, topics
from tests.guards import device_guard
from torchmix import EmbeddingClustering
from torchmix._core.vectors import unit
from torchmix._inference.embeddings import belief

DIGITS, DIGIT = (part[:900] for part in load_digits(return_X_y=True))
seeds = pytest.mark.parametrize("seed", range(3))


def fit(x, known=None, **settings):
    return EmbeddingClustering(random_state=0, **settings).fit(x, known=known)


def asked(model, y, rounds, at_once=1):
    for _ in range(rounds):
        pairs = model.questions(at_once)
        model.answer(pairs, y[pairs[:, 0]] == y[pairs[:, 1]])
    return model


@pytest.fixture(scope="module")
def fitted():
    return fit(DIGITS)


@pytest.fixture
def model(fitted):
    return copy.deepcopy(fitted)


@seeds
def test_answers_choose_between_domains_and_intents(seed):
    torch.manual_seed(seed)
    intent = torch.arange(24).repeat(25)
    centres = unit(torch.randn(8, 64)).repeat_interleave(3, 0) + 0.6 * unit(torch.randn(24, 64))
    x = centres[intent] + 0.6 * unit(torch.randn(600, 64))
    # Sixteen joins make the domains, so the answers must teach more than their own.
    for wanted in (intent, intent // 3):
        assert ari(wanted, asked(fit(x), wanted, 12).labels_) > 0.9


def test_answers_help_with_real_digits_and_predict_follows(model):
    before = ari(DIGIT, model.labels_)
    asked(model, DIGIT, 6, 5)
    assert ari(DIGIT, model.labels_) > before + 0.02
    assert np.array_equal(model.predict(DIGITS), model.labels_)
    assert np.array_equal(model.predict_proba(DIGITS).argmax(1), model.labels_)
    assert np.array_equal(model.cut(len(set(model.labels_))), model.labels_)


def test_questions_differ_change_nothing_and_are_not_asked_again(model):
    pairs = model.questions(12)
    assert pairs.shape == (12, 2) and len(set(pairs.flat)) == 24
    assert np.array_equal(model.questions(12), pairs)
    assert len({frozenset(pair) for pair in model.labels_[pairs].tolist()}) > 6
    later = model.answer(pairs, DIGIT[pairs[:, 0]] == DIGIT[pairs[:, 1]]).questions(12)
    assert not {*map(frozenset, pairs.tolist())} & {*map(frozenset, later.tolist())}


def test_the_belief_after_one_answer_is_the_exact_posterior(model):
    pair = model.questions(1)
    after = belief.believe(model.answer(pair, True)._state)
    prior = after.twigs.prior[after.read]
    deviation = after.twigs.covariance(after.read, after.read)[0].sqrt()
    z = torch.linspace(-8, 8, 4001).double()
    logit = prior + deviation * z
    weight = (-z.square() / 2).exp() * (0.17 + 0.66 * torch.special.ndtr(logit / 1.7))
    exact = (weight * logit).sum() / weight.sum()
    assert float(after.mean[after.read]) == pytest.approx(float(exact), abs=1e-3)


@seeds
def test_wrong_answers_move_their_own_rows_and_few_others(seed):
    torch.manual_seed(seed)
    x, y = topics([60] * 5, 32, 0.85)
    a, b, c, d = (int((y == k).nonzero()[n]) for k, n in ((0, 0), (1, 0), (2, 0), (2, 1)))
    model = fit(x).answer([[a, b], [c, d]], [True, False])
    labels = model.labels_
    assert labels[a] == labels[b] and labels[c] != labels[d]
    others = ~torch.isin(torch.arange(300), torch.tensor([a, b, c, d]))
    assert same_clusters(labels[others], y[others])
    assert model.same_probability([[b, a], [c, d]]).tolist() == [1, 0]


@seeds
def test_a_long_list_of_like_pairs_does_not_join_everything(seed, model):
    rng = np.random.default_rng(seed)
    first = rng.integers(900, size=200)
    second = [rng.choice(np.flatnonzero(DIGIT[row] == DIGIT)) for row in first]
    before = ari(DIGIT, model.labels_)
    labels = model.answer(np.c_[first, second], True).labels_
    assert np.array_equal(labels[first], labels[second]) and ari(DIGIT, labels) > before - 0.03


@seeds
def test_a_branch_moves_to_where_answers_tie_it(seed):
    torch.manual_seed(seed)
    x, y = topics([40] * 12, 64, 0.85)
    pairs = torch.stack([(y == k).nonzero()[:3, 0] for k in (2, 9)], 1)
    assert same_clusters(fit(x).answer(pairs, True).labels_, y.where(y != 9, 2))


def test_the_later_word_stands_and_undo_brings_back_the_earlier(model):
    start = model.labels_
    a, b = (np.flatnonzero(start == k)[0] for k in (0, 1))
    said = [start, model.answer([[a, b]], True).labels_, model.answer([[b, a]], False).labels_]
    assert said[1][a] == said[1][b] and said[2][a] != said[2][b]
    said.append(model.merge(said[2][[a, b]]).labels_)
    assert model.answer(model.questions(3), True).labels_[a] == model.labels_[b]
    for labels in reversed(said):
        assert np.array_equal(model.undo().labels_, labels)
    with pytest.raises(ValueError, match="no answer or edit"):
        model.undo()


@pytest.mark.parametrize("recluster", [False, True])
def test_undo_reaches_past_a_batch_and_takes_its_rows_along(recluster):
    x, y = topics([80] * 4, 32, 0.85)
    model = fit(x[:200])
    before = model.labels_
    model.merge([1, 3]).split(0).partial_fit(x[200:], recluster=recluster).undo().undo()
    labels = model.predict(x)
    assert torch.equal(labels[:200], before) and same_clusters(labels, y)
    assert model.cluster_successors_.tolist() == [0, 1, 2, 3, 0]


def test_answers_that_cannot_hold_are_refused():
    x, y = topics([30] * 3, 32, 0.85)
    x = torch.cat([x[y.argsort()], x[y.argsort()][:1] + 1e-5])
    known = torch.full((91,), -1).index_put_((torch.tensor([1, 2, 31]),), torch.tensor([0, 0, 1]))
    model = fit(x, known, max_clusters=3)
    before = model.labels_
    apart = [[a, b] for a in (3, 4, 33, 63) for b in (3, 4, 33, 63) if a < b]
    for pairs, same, message in [
        ([[5, 6], [0, 90]], False, r"\[\[0, 90\]\] different: they are copies"),
        ([[7, 7]], False, "copies"),
        ([[1, 31]], True, "two known classes"),
        ([[1, 2]], False, "one known class"),
        (apart, False, "max_clusters=3"),
        ([[0, 91]], True, "rows from 0 to 90"),
        ([[0, 1]], [True, False], "1 answers"),
        ([[0, 1]], ["no"], "True, False or None"),
        ([[0, 1]], [0.5], "True, False or None"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.answer(pairs, same)
        assert torch.equal(model.labels_, before) and not model._state.steps
    assert torch.equal(model.answer([[3, 63]], [None]).labels_, before)


@pytest.mark.parametrize(
    "settings",
    [{"n_clusters": 2}, {"n_clusters": 7}, {"max_clusters": 5}, {"min_cluster_size": 40}],
)
def test_any_answer_to_a_question_keeps_the_bounds(settings):
    rng = np.random.default_rng(0)
    model = fit(DIGITS[:400], **settings)
    for _ in range(8):
        (pair,), same = model.questions(1), rng.random() < 0.5
        labels = model.answer([pair], same).labels_
        sizes = np.unique(labels, return_counts=True)[1]
        assert (labels[pair[0]] == labels[pair[1]]) == same
        assert settings.get("n_clusters", 1) <= len(sizes)
        assert len(sizes) <= settings.get("n_clusters", settings.get("max_clusters", 99))
        assert sizes.min() >= settings.get("min_cluster_size", 1)


def test_where_nothing_is_open_nothing_is_asked():
    x, y = topics([20] * 3, 32, 0.85)
    for model in (fit(x, y), fit(x, n_clusters=1), fit(x[:1]), fit(x[:1].repeat(9, 1))):
        assert model.questions(5).shape == (0, 2)


def test_answers_follow_the_device(device):
    x, y = (part.to(device) for part in topics([40] * 4, 16, 0.6))
    with device_guard():
        model = asked(fit(x[:120]), y, 2, 2).answer([[0, 1]], False)
        model.partial_fit(x[120:]).undo()
        assert torch.equal(model.predict(x[120:]), model.labels_)


@pytest.mark.parametrize("seed", range(4))
def test_two_far_clusters_of_one_class_do_not_speak_for_their_branches(seed):
    torch.manual_seed(seed)
    blob = torch.arange(5).repeat(100)
    x = 3 * torch.randn(5, 2)[blob] + 0.05 * torch.randn(500, 2)
    model = fit(x, metric="euclidean")
    before = ari(blob % 3, model.labels_)
    assert ari(blob % 3, asked(model, blob % 3, 20).labels_) > before - 0.05
