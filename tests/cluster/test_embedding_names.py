"""Names, from texts and by hand, through edits, batches and saves."""

import numpy as np
import pytest
import torch

import torchmix
from tests.estimators import topics
from torchmix import EmbeddingClustering

PHRASES = [
    "where is my card delivery {}",
    "the lost card {} was mine",
    "{} what is the exchange rate",
    "{}请问天气预报的消息",
    "a {} pin reset for me",
]


@pytest.fixture
def case():
    x, y = topics([60, 50, 40, 30, 20], 32, 0.85)
    texts = [PHRASES[k].format(f"w{row} ") for row, k in enumerate(y)]
    early = (y < 4).nonzero()[:, 0]
    model = EmbeddingClustering(random_state=0).fit(x[early])
    return model, [texts[row] for row in early], x[y == 4], [PHRASES[4]] * 20


def test_names_are_phrases_that_tell_clusters_apart(case):
    model, texts, _, _ = case
    assert model.cluster_names_ == {} and model.summary()["name"] == [None] * 4
    names = model.name_clusters(texts).cluster_names_
    for k, phrase in enumerate(["card delivery", "lost card", "exchange rate", "天气预报"]):
        assert phrase in names[k] and len(names[k]) <= 36
    assert model.summary()["name"] == [*names.values()]
    assert {t.get_text() for t in torchmix.plot.cluster_tree(model).get_xticklabels()} == {
        *names.values()
    }


def test_like_or_empty_texts_still_give_distinct_names(case):
    model, texts, _, _ = case
    for given, namer in ([["same"] * 180, None], [[None] * 180, None], [texts, lambda *_: "One"]):
        assert len(set(model.name_clusters(given, namer).cluster_names_.values())) == 4


def test_a_namer_gets_words_and_examples_and_its_failure_changes_nothing(case):
    model, texts, _, _ = case
    calls = []
    model.rename({1: "mine"}).name_clusters(
        texts, lambda *given: calls.append(given) or given[0][0]
    )
    assert len(calls) == 3 and "delivery" in calls[0][0] and set(calls[0][1]) <= set(texts)
    before = dict(model.cluster_names_)
    for namer, error in ((lambda *_: 1 / 0, ZeroDivisionError), (lambda *_: None, ValueError)):
        with pytest.raises(error):
            model.name_clusters(texts, namer)
    for names in ({0: "MINE"}, {9: "none"}, {0: 5}, {0: " "}, ["a"]):
        with pytest.raises(ValueError, match="expected"):
            model.rename(names)
    assert model.cluster_names_ == before and before[1] == "mine"


def test_names_follow_edits_batches_saves_and_undo(case, tmp_path):
    model, texts, later, later_texts = case
    first = model.name_clusters(texts).cluster_names_
    by_hand = model.rename({2: "money"}).cluster_names_
    assert model.merge([1, 2]).cluster_names_ == {0: first[0], 1: "money", 3: first[3]}
    names = model.split(0, 3).partial_fit(later).cluster_names_
    assert [names[k] for k in (0, 4, 5, 6)] == [
        first[0],
        f"{first[0]} 2",
        f"{first[0]} 3",
        "cluster 6",
    ]

    torchmix.save(model.name_clusters(later_texts), tmp_path / "model.pt")
    assert not any(b"w17 " in file.read_bytes() for file in tmp_path.iterdir())
    model = torchmix.load(tmp_path / "model.pt")
    assert model.cluster_names_ == names | {6: "pin reset"}
    assert model.undo().undo().undo().cluster_names_ == by_hand | {6: "cluster 6"}
    assert model.undo().cluster_names_[2] == first[2]
    assert (
        model.rename({2: "money"})
        .rename({2: None})
        .name_clusters(texts + later_texts)
        .cluster_names_[2]
        == first[2]
    )


@pytest.mark.parametrize("count", [1, 3, 4, 9, 120])
def test_a_summary_of_any_level(case, count):
    model, texts, _, _ = case
    labels = model.name_clusters(texts).cut(count)
    for table in (model.summary(n_clusters=count), model.summary(texts, count)):
        assert np.array_equal(table["size"], labels.bincount()) and table["size"].dtype.kind == "i"
        assert len(set(table["name"]) - {None}) == count
        assert all((labels[rows] == k).all() for k, rows in enumerate(table["exemplars"]))
    mean = model._state.sample.x[labels[model._state.sample.position] == 0].mean(0)
    assert table["coherence"][0] == pytest.approx(float(torch.linalg.vector_norm(mean)), abs=1e-5)


@pytest.mark.parametrize(
    "word", ["hasn't", "aujourd'hui", "top-up", "user_id", "col·lecció", "צה״ל", "ім'я", "𞤀𞥄𞤣𞤤"]
)
def test_keywords_are_whole_words(case, word):
    model = case[0]
    written = word.replace("'", "\u2019")
    texts = [f"'{written}', {'acgt' * 50}" if k == 0 else "other" for k in model.labels_]
    assert model.summary(texts)["keywords"][0] == [word.lower()]


def test_texts_without_an_order_are_refused(case):
    with pytest.raises(ValueError, match="texts to be a list or a column"):
        case[0].name_clusters(dict(enumerate(case[1])))
