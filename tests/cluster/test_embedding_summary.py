"""The summary, its keywords, and the tree in SciPy's format."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.cluster import hierarchy

from tests.estimators import same_clusters, topics
from torchmix import EmbeddingClustering

SCRIPTS = {
    "refund": "the refund of my {}",
    "بطاقتي": "أين the بطاقتي {}",
    "किताब": "the किताब, {}",
    "密码": "{} the 密码",
    "пароль": "the ПАРОЛЬ {}",
}


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_the_columns_are_what_they_say(metric):
    x, y = topics([60, 50, 40, 30, 20], 32, 0.85)
    texts = [[*SCRIPTS.values()][k].format(f"w{row}") for row, k in enumerate(y)]
    texts[0] = None
    model = EmbeddingClustering(metric=metric, n_runs=2, random_state=0).fit(x)
    table = pd.DataFrame(model.summary(pd.Series(texts)))
    means = torch.stack([x[y == k].mean(0) for k in range(5)])
    within = torch.stack([x[y == k].var(0, correction=0).sum() for k in range(5)])
    expected = (
        means.norm(dim=1) if metric == "cosine" else 1 - within / x.var(0, correction=0).sum()
    )
    np.testing.assert_allclose(table.coherence, expected, atol=1e-4)
    apart = torch.cdist(*[model.cluster_centers_] * 2).fill_diagonal_(9)
    assert table.nearest.tolist() == apart.argmin(1).tolist()
    assert table["size"].tolist() == [60, 50, 40, 30, 20] and (table.stability > 0.9).all()
    for k, word in enumerate(SCRIPTS):
        assert word in table.keywords[k][:3] and "the" not in table.keywords[k]
        assert len(set(rows := table.exemplars[k])) == 5 and (y[rows] == k).all()
        assert table.examples[k] == [texts[row] or "" for row in rows]
    with pytest.raises(ValueError, match="each of the 200 rows, got 3"):
        model.summary(texts[:3])


def test_exemplars_cover_a_clusters_parts():
    x, y = topics([50] * 2, 32, 0.9)
    model = EmbeddingClustering(1, random_state=0).fit(x)
    assert set(y[model.summary()["exemplars"][0][:2]].tolist()) == {0, 1}
    assert model.linkage_.shape == (0, 4) and model.summary()["nearest"].tolist() == [-1]


def test_scipy_cuts_the_tree_as_the_model_does():
    model = EmbeddingClustering(random_state=0).fit(topics([20] * 12, 16, 0.9)[0])
    for live in (12, 11):
        tree = model.linkage_
        assert (
            hierarchy.is_valid_linkage(tree) and hierarchy.is_monotonic(tree) and tree[-1, 3] == 12
        )
        for count in range(1, live + 1):
            cut = hierarchy.cut_tree(tree, count)[:, 0]
            assert same_clusters(cut[model.labels_], model.cut(count))
        assert len(model.summary()["cluster"]) == live
        model.merge([0, live - 1])


def test_changes_since_an_earlier_model():
    x, y = topics([80, 70, 60, 50, 40, 30], 32, 0.9)
    late = (y == 5) | ((y == 0) & (torch.arange(len(y)) % 8 == 0))
    model = EmbeddingClustering(random_state=0).fit(x[~late])
    earlier, ids = copy.deepcopy(model), [int(model.predict(x[y == k])[0]) for k in range(5)]
    model.partial_fit(x[late]).merge(ids[1:3]).split(ids[3])
    table = pd.DataFrame(model.summary(since=earlier)).set_index("cluster")
    assert table.change[[ids[0], ids[1], ids[3], ids[4]]].tolist() == [
        "grew",
        "merged",
        "split",
        "same",
    ]
    assert table.change[5:].tolist() == ["split"] and table.change[5] == "new"
    assert sorted(table["from"][ids[1]]) == sorted(ids[1:3]) and table["from"][6] == [ids[3]]
    with pytest.raises(ValueError, match="from before"):
        earlier.summary(since=model)
    with pytest.raises(ValueError, match="from before"):
        model.summary(since=EmbeddingClustering().fit(x[:50]))
    moved = copy.deepcopy(earlier).move((earlier.labels_ == 0).nonzero()[:40, 0], 1)
    assert moved.summary(since=earlier)["change"][:3] == ["shrank", "grew", "same"]
