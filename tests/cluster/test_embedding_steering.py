"""Bounds, noise, sources and consensus."""

import numpy as np
import pytest
import torch
from sklearn.cluster import AgglomerativeClustering
from sklearn.datasets import load_digits, make_blobs
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.metrics import roc_auc_score

from tests.estimators import same_clusters, topics
from tests.guards import device_guard
from torchmix import EmbeddingClustering
from torchmix._core.vectors import unit
from torchmix._inference.embeddings.consensus import stability

DIGITS, DIGIT = (v[:700] for v in load_digits(return_X_y=True))


def fit(x, groups=None, **settings):
    return EmbeddingClustering(random_state=0, **settings).fit(x, groups=groups)


def nested(fine, coarse):
    return len(set(zip(fine.tolist(), coarse.tolist(), strict=True))) == len(set(fine.tolist()))


def test_bounds_choose_another_level_of_the_same_tree():
    plain = fit(DIGITS)
    loose = fit(DIGITS, min_clusters=2, max_clusters=100)
    assert np.array_equal(loose.labels_, plain.labels_)
    for low, high in ((1, 1), (3, 6), (40, 60)):
        model = fit(DIGITS, min_clusters=low, max_clusters=high)
        assert low <= model.n_clusters_ == len(set(model.labels_)) <= high
        assert np.array_equal(model.labels_, plain.cut(model.n_clusters_))


@pytest.mark.parametrize("seed", range(3))
def test_a_bound_takes_the_best_level_and_not_the_nearest(seed):
    torch.manual_seed(seed)
    x, y = topics([40] * 9, 128, 0.9)
    x = x + unit(torch.randn(3, 128))[y // 3]
    assert same_clusters(fit(x, min_clusters=4).labels_, y)
    coarse = fit(x, max_clusters=5).labels_
    assert nested(y, coarse) and nested(coarse, y // 3)


@pytest.mark.parametrize("seed", range(3))
def test_a_cap_gives_more_than_one_clear_cluster_beside_the_rest(seed):
    torch.manual_seed(seed)
    x, y = topics([15] * 40, 64, 0.8)
    x = x + torch.eye(64)[(y > 0).long()]
    assert fit(x, max_clusters=12).cluster_sizes_.max() < len(x) / 2


@pytest.mark.parametrize("settings", [{}, {"n_clusters": 7}, {"min_clusters": 7}, {"noise": True}])
def test_no_cluster_is_too_small(settings):
    model = fit(DIGITS, min_cluster_size=60, **settings)
    assert model.cluster_sizes_.min() >= 60
    assert np.array_equal(np.bincount(model.labels_[model.labels_ >= 0]), model.cluster_sizes_)
    assert np.array_equal(model.predict(DIGITS), model.labels_)
    assert model.n_clusters_ == settings.get("n_clusters", model.n_clusters_)
    assert model.n_clusters_ >= settings.get("min_clusters", 1)
    assert nested(model.cut(model.n_clusters_ + 5), model.labels_)


def test_a_small_cluster_joins_the_nearest_or_is_noise():
    x, y = topics([100, 100, 100, 12], 64, 0.9)
    x[y == 3] += 0.4 * x[y == 1].mean(0)
    assert same_clusters(fit(x, min_cluster_size=20).labels_, y.where(y < 3, 1))
    model = fit(x, min_cluster_size=20, noise=True)
    assert model.n_clusters_ == 3 and (model.labels_[y == 3] == -1).all()
    heavy = EmbeddingClustering(min_cluster_size=20).fit(x, sample_weight=1 + (y == 3))
    assert same_clusters(heavy.labels_, y)


@pytest.mark.parametrize("distance", [1e-4, 0.1, 0.2, 2.0])
def test_a_cosine_threshold_is_scikit_learns(distance):
    theirs = AgglomerativeClustering(
        None, metric="cosine", linkage="average", distance_threshold=distance
    )
    model = fit(DIGITS, distance_threshold=distance)
    assert ari(theirs.fit_predict(DIGITS), model.labels_) > 0.9
    assert np.array_equal(model.predict(DIGITS), model.labels_)


def test_a_euclidean_threshold_is_in_the_rows_units():
    x, y = make_blobs(300, centers=[[0, 0], [10, 0], [100, 0]], random_state=0)
    for distance, expected in ((6, y), (30, y == 2), (200, 0 * y)):
        model = fit(1000 * x, metric="euclidean", distance_threshold=1000 * distance)
        assert ari(expected, model.labels_) == 1


@pytest.mark.parametrize(
    "settings",
    [
        {"min_clusters": 5, "max_clusters": 4},
        {"n_clusters": 5, "max_clusters": 4},
        {"n_clusters": 3, "min_clusters": 4},
        {"n_clusters": 3, "distance_threshold": 0.4},
        {"min_clusters": 4, "min_cluster_size": 30},
        {"n_clusters": 2, "min_cluster_size": 45},
        {"min_cluster_size": 91},
        {"min_clusters": 91},
        {"min_cluster_size": 0},
        {"distance_threshold": -1},
        {"noise": "yes"},
        {"n_runs": 0},
    ],
)
def test_settings_that_cannot_hold_are_named(settings):
    with pytest.raises(ValueError) as error:
        fit(topics([30] * 3, 32, 0.9)[0], **settings)
    assert all(name in str(error.value) for name in settings)


@pytest.mark.parametrize("seed", range(5))
def test_background_is_noise_if_asked_for_and_weak_either_way(seed):
    torch.manual_seed(seed)
    x, y = topics([150] * 6, 384, 0.7)
    # Background rows have faint topics of their own, as stray queries do.
    junk = topics([20] * 30, 384, 0.15)[0]
    rows, stray = torch.cat([x[:600], junk[:400]]), torch.arange(1000) >= 600
    model = fit(rows, noise=True)
    assert model.n_clusters_ == 6 and (model.labels_[stray] == -1).all()
    assert (model.labels_[~stray] == -1).double().mean() < 0.02
    assert torch.equal(model.predict(rows), model.labels_)
    assert torch.equal(model.cut(3) < 0, model.labels_ < 0)
    assert (model.predict(junk[400:]) == -1).all() and ari(y[600:], model.predict(x[600:])) > 0.95
    plain = fit(rows)
    assert plain.labels_.min() == 0
    assert plain.probabilities_[stray].max() < 0.1 < 0.8 < plain.probabilities_[~stray].median()


def test_loose_and_tiny_clusters_that_stand_apart_are_no_noise():
    parts = topics([100] * 3, 256, 0.95), topics([100], 256, 0.4), topics([3] * 10, 256, 0.9)
    labels = fit(torch.cat([x for x, _ in parts]), noise=True).labels_
    assert (labels < 0).double().mean() < 0.03


def sourced(seed, shares, strength=1.0):
    """Return rows, topics and sources; each source has so many rows of each topic."""
    torch.manual_seed(seed)
    shares = torch.tensor(shares)
    x, cell = topics(shares.sum(0).tolist(), 128, 0.7)
    x, y = x[cell.argsort()], cell.sort().values
    source = (
        torch.arange(len(shares)).repeat(shares.shape[1]).repeat_interleave(shares.mT.flatten())
    )
    return x + strength * unit(torch.randn(len(shares), 128))[source], y, source


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("strength", [0.0, 1.0, 2.0])
@pytest.mark.parametrize(
    "shares",
    [
        [[30] * 5] * 3,
        [[40, 40, 40, 200, 0], [40, 40, 40, 0, 100]],
        [[40, 40, 40, 40, 0], [60, 10, 40, 40, 0], [0, 0, 0, 0, 100]],
    ],
    ids=["the same topics", "large topics of their own", "a source of one topic"],
)
@pytest.mark.long_except(".*-0")
def test_sources_are_removed_and_their_own_topics_stay(shares, strength, seed):
    x, y, source = sourced(seed, shares, strength)
    model = fit(x, groups=source)
    assert ari(y, model.labels_) > 0.97
    assert torch.equal(model.predict(x, groups=source), model.labels_)


@pytest.mark.parametrize(
    "grouping", [lambda y: y, lambda y: y // 2, lambda y: torch.arange(len(y))]
)
def test_sources_that_share_no_topic_are_left_alone(grouping):
    x, y = topics([30] * 6, 96, 0.85)
    torch.testing.assert_close(fit(x, groups=grouping(y)).cluster_centers_, fit(x).cluster_centers_)


def test_a_bound_parts_no_known_rows_of_a_class():
    x, y = topics([100, 100, 12], 16, 0.85)
    known = y.where((y < 2) & (torch.arange(len(y)) % 3 == 0), -1)
    model = EmbeddingClustering(5, random_state=0).fit(x, known=known)
    classes, certain = model.cluster_classes_[model.labels_], (known >= 0) | (y == 2)
    assert torch.equal(classes[certain], known[certain])
    assert ((classes == y) | (classes == -1)).all()
    assert sorted(model.cluster_classes_.tolist()) == [-1, -1, -1, 0, 1]
    assert len(model.labels_.unique()) == 5
    with pytest.raises(ValueError, match="n_clusters=5"):
        model.fit(x, known=y)


def test_a_new_source_is_learned_from_a_batch_and_refused_until_then():
    x, y, source = sourced(0, [[40] * 4] * 3)
    names, new = np.array(["web", "mail", "phone"])[source], source == 2
    model = fit(x[~new], groups=names[~new])
    with pytest.raises(ValueError, match="no offset for the groups .'phone'"):
        model.predict(x[new], groups=names[new])
    with pytest.raises(ValueError, match="fitted with groups"):
        model.predict(x[new])
    with pytest.raises(ValueError, match="fitted without groups"):
        fit(x[~new]).predict(x[new], groups=names[new])
    model.partial_fit(x[new], groups=names[new])
    assert model.n_clusters_ == 4 and same_clusters(model.predict(x, groups=names), y)
    with pytest.raises(ValueError, match=r"groups.*rows \[1\]"):
        model.predict(x[:2], groups=["web", None])


def test_stability_is_that_of_its_definition():
    labels, runs = torch.randint(3, (40,)), torch.randint(4, (40, 5))
    clusters, rows = stability(labels, runs, torch.ones(40).double(), 3)
    own, together = labels[:, None] == labels, runs[:, None] == runs
    shared = (own[..., None] & together).sum(1)
    assert torch.allclose(rows, (shared / own.sum(1, keepdim=True)).mean(1).double())
    jaccard = shared / (own[..., None] | together).sum(1)
    expected = torch.stack([jaccard[labels == k].amax(0).mean() for k in range(3)])
    assert torch.allclose(clusters, expected.double())


def test_runs_agree_on_clear_clusters():
    x, y = topics([50] * 4, 64, 0.8)
    model = fit(torch.cat([x, x[:5]]), n_runs=4)
    assert same_clusters(model.labels_[:200], y) and model.n_clusters_range_ == (4, 4)
    assert model.stability_.tolist() == [1] * 4 and model.row_stability_.tolist() == [1] * 205
    assert not hasattr(model.set_params(n_runs=1).fit(x), "stability_")


def test_unstable_rows_are_the_misplaced_ones():
    scores = []
    for seed in range(5):
        torch.manual_seed(seed)
        x, y = (v.numpy() for v in topics([60] * 8, 32, 0.3))
        model = fit(x, n_runs=6)
        commonest = np.array([np.bincount(y[model.labels_ == k]).argmax() for k in model.labels_])
        scores.append(roc_auc_score(commonest == y, model.row_stability_))
        assert model.n_clusters_range_[0] <= model.n_clusters_ <= model.n_clusters_range_[1]
    assert np.mean(scores) > 0.7


def test_steering_follows_the_device(device):
    x, y = (v.to(device) for v in topics([60] * 4 + [3], 16, 0.9))
    source, known = torch.arange(len(y), device=device) % 2, y.where(y == 0, -1)
    settings = {"noise": True, "n_runs": 2, "max_clusters": 3, "distance_threshold": 0.4}
    with device_guard():
        model = EmbeddingClustering(random_state=0, **settings).fit(x[:99], groups=source[:99])
        model.split(0).merge([1, 2]).move([5], 1)
        model.partial_fit(x[99:], known=known[99:], groups=source[99:] + 1)
        labels = model.predict(x[99:], groups=source[99:] + 1)
    assert torch.equal(labels, model.labels_)


def test_a_bound_that_noise_rules_out_names_it():
    x, _ = topics([10, 10], 16, 0.85)
    assert EmbeddingClustering(15, random_state=0).fit(x).n_clusters_ == 15
    with pytest.raises(ValueError, match=r"n_clusters=15.*noise=True"):
        EmbeddingClustering(15, noise=True, random_state=0).fit(x)
