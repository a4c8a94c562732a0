import itertools

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score, roc_auc_score

from tests.estimators import same_clusters, topics
from tests.guards import device_guard
from torchmix import EmbeddingClustering
from torchmix._core.vectors import unit
from torchmix._inference.embeddings import fitting, sample


def fit(x, **settings):
    return EmbeddingClustering(random_state=0, **settings).fit(x)


def blobs(sizes, dim, noise):
    y = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    centres = (
        unit(torch.randn(len(sizes), dim)) if dim > len(sizes) * 2 or dim > 8 else torch.eye(dim)
    )
    return centres[y] + noise / dim**0.5 * torch.randn(len(y), dim), y


@pytest.fixture(scope="module")
def digits():
    x, y = load_digits(return_X_y=True)
    return x, y, EmbeddingClustering(random_state=0).fit(x)


@pytest.mark.parametrize(
    ("sizes", "dim", "noise"),
    [
        ([400] * 3, 3, 0.1),
        ([100] * 20, 384, 1.5),
        ([10] * 200, 128, 0.5),
        ([5] * 5, 64, 0.3),
        ([2000, 200, 15], 32, 0.4),
        ([2000], 3, 0.3),
        ([2000], 384, 1.0),
    ],
)
def test_clean_clusters_come_out_exactly(sizes, dim, noise):
    x, y = blobs(sizes, dim, noise)
    assert same_clusters(EmbeddingClustering(random_state=0).fit_predict(x), y)


def test_digits_beat_kmeans_and_runs_agree(digits):
    x, y, model = digits
    assert adjusted_mutual_info_score(y, model.labels_) > 0.82  # k-means told K gets 0.74.
    orders = [np.random.default_rng(seed).permutation(len(x)) for seed in (1, 2)]
    runs = [
        EmbeddingClustering(random_state=seed + 1).fit_predict(x[order])[order.argsort()]
        for seed, order in enumerate(orders)
    ]
    assert (
        np.mean(
            [
                adjusted_rand_score(a, b)
                for a, b in itertools.combinations([model.labels_, *runs], 2)
            ]
        )
        > 0.8
    )


def test_levels_nest_and_match_n_clusters(digits):
    x, _, model = digits
    assert model.n_clusters_ in model.levels_ and len(model.levels_) > 1
    np.testing.assert_array_equal(model.cut(model.n_clusters_), model.labels_)
    for coarse, fine in itertools.pairwise(sorted({1, 2, 10, model.n_clusters_, 60})):
        assert (
            len(set(model.cut(fine)))
            == len(set(zip(model.cut(coarse), model.cut(fine), strict=True)))
            == fine
        )
    assert same_clusters(EmbeddingClustering(10, random_state=0).fit_predict(x), model.cut(10))
    assert len(set(model.cut(1500))) == 1500
    with pytest.raises(ValueError, match="at most"):
        model.cut(1800)


def test_it_is_a_generative_model(digits):
    x, _, model = digits
    np.testing.assert_array_equal(model.predict(x), model.labels_)
    np.testing.assert_array_equal(
        [model.predict(row[None])[0] for row in x[:20]], model.labels_[:20]
    )
    shares = model.predict_proba(x)
    np.testing.assert_array_equal(shares.argmax(1), model.labels_)
    rows = unit(torch.from_numpy(x))
    theirs = model.labels_[(rows @ rows.T).topk(6).indices[:, 1:]]
    agreed = (theirs == model.labels_[:, None]).mean(1)
    assert shares.max(1).mean() == pytest.approx(agreed.mean(), abs=0.04)
    assert roc_auc_score(agreed < 0.7, -shares.max(1)) > 0.85
    scrambled = np.random.default_rng(0).permuted(x, axis=0)
    assert (
        roc_auc_score(np.repeat([1, 0], len(x)), model.score_samples(np.vstack([x, scrambled])))
        > 0.97
    )
    rows = torch.tensor(x[:50], requires_grad=True)
    density = model.model_.log_prob(rows)
    np.testing.assert_allclose(density.detach(), model.score_samples(x[:50]), rtol=1e-6)
    assert torch.autograd.grad(density.sum(), rows)[0].abs().sum() > 0


def test_misplaced_rows_are_weak_members():
    scores = []
    for _ in range(10):
        x, y = (v.numpy() for v in topics([100] * 8, 32, 0.3))
        model = fit(x)
        topic = [np.bincount(y[model.labels_ == k]).argmax() for k in range(model.n_clusters_)]
        scores.append(roc_auc_score(y != np.array(topic)[model.labels_], -model.probabilities_))
    assert np.mean(scores) > 0.5 + 3 * np.std(scores) / 3


def test_clusters_have_sizes_and_typical_rows(digits):
    x, _, model = digits
    np.testing.assert_array_equal(model.cluster_sizes_, np.bincount(model.labels_))
    cosines = unit(torch.from_numpy(x)).numpy() @ model.cluster_centers_.T
    for k, rows in enumerate(model.exemplars_):
        assert (model.labels_[rows] == k).all()
        assert cosines[rows[0], k] == pytest.approx(cosines[model.labels_ == k, k].max())


@pytest.mark.parametrize("sizes", [[5] * 4, [5] * 10, [5, 2], [3] * 100, [2] * 30 + [1] * 20])
def test_a_few_rows_to_a_cluster(sizes):
    x, y = topics(sizes, 256, 0.8)
    assert same_clusters(fit(x).labels_, y)


@pytest.mark.parametrize("seed", range(10))
def test_singletons_among_identities_stay_single(seed):
    torch.manual_seed(seed)
    x, y = topics([1] * 60 + [3, 5, 8, 20] * 20, 128, 0.7)
    model = fit(x)
    assert same_clusters(model.labels_[y >= 60], y[y >= 60])
    assert (model.cluster_sizes_[model.labels_[y < 60]] == 1).double().mean() >= 0.85


@pytest.mark.parametrize("size", [1, 2, 3, 10])
@pytest.mark.parametrize("dim", [2, 4096])
def test_the_smallest_tables(size, dim):
    x = topics([size], dim, 0.9)[0]
    model = fit(x)
    assert torch.equal(model.predict(x), model.labels_)
    for values in (model.predict_proba(x), model.score_samples(x), model.typicality(x)):
        assert values.isfinite().all()
    assert model.partial_fit(-x).cluster_sizes_.sum() == 2 * size


@pytest.mark.parametrize("jitter", [0, 1e-4, 0.1])
def test_near_copies_count_as_copies(jitter):
    x, y = topics([40] * 5, 128, 0.5)
    x = x.repeat(5, 1) + jitter * unit(torch.randn(1000, 128))
    assert same_clusters(fit(x).labels_, y.repeat(5))


def test_a_stock_phrase_is_a_cluster():
    x, y = topics([100] * 5 + [1], 256, 0.45)
    stock = (y == 5).nonzero()[0].repeat(200)
    assert same_clusters(fit(torch.cat([x, x[stock]])).labels_, torch.cat([y, y[stock]]))


@pytest.mark.parametrize("count", [1, 2, 37, 119, 120])
def test_any_number_of_clusters_up_to_the_distinct_rows(count):
    x = topics([40] * 3, 16, 0.8)[0].repeat(2, 1)
    model = fit(x, n_clusters=count)
    assert len(model.labels_.unique()) == model.n_clusters_ == count
    assert torch.equal(model.predict(x), model.labels_)
    with pytest.raises(ValueError, match="at most 120"):
        fit(x, n_clusters=121)


@pytest.mark.parametrize("sizes", [[5000, 5000, 8], [12] * 700], ids=["rare", "many"])
def test_no_cluster_is_lost_to_sampling(sizes, monkeypatch):
    monkeypatch.setattr(sample, "ORDINARY_ROWS", 1024)
    x, y = topics(sizes, 64, 0.8)
    assert same_clusters(fit(x).labels_, y)


@pytest.mark.parametrize("seed", range(3))
def test_a_later_round_adds_to_the_sample_of_the_last(seed, monkeypatch):
    samples, describe = [], fitting.describe_sample
    monkeypatch.setattr(sample, "ORDINARY_ROWS", 512)
    monkeypatch.setattr(
        fitting,
        "describe_sample",
        lambda some, *rest: samples.append(some) or describe(some, *rest),
    )
    torch.manual_seed(seed)
    x, y = blobs([5000, 5000, 5, 5, 5], 64, 0.8)
    assert same_clusters(fit(x).labels_, y)
    first, second = (some.position for some in samples[:2])
    assert torch.isin(first, second).all() and len(second) > len(first)


def test_max_rows_caps_the_rows_that_are_kept():
    x, y = topics([1000] * 3, 16, 0.9)
    model = fit(x, max_rows=200)
    assert len(model._state.sample) <= 200 and same_clusters(model.labels_, y)


def test_new_rows_at_any_level(digits):
    x, _, model = digits
    for count in (3, 40):
        np.testing.assert_array_equal(model.predict(x, n_clusters=count), model.cut(count))
        shares = model.predict_proba(x, n_clusters=count)
        assert shares.shape == (len(x), count)
        np.testing.assert_array_equal(shares.argmax(1), model.cut(count))


def test_strays_are_weak_members_with_even_probabilities():
    x = topics([100] * 5 + [1] * 3, 256, 0.5)
    model, stray = fit(x[0]), x[1] >= 5
    assert model.probabilities_[stray].max() < 0.1 < 0.8 < model.probabilities_[~stray].median()
    assert model.predict_proba(torch.randn(100, 256)).max() < 0.3
    assert model.predict_proba(x[0]).amax(1).median() > 0.99


@pytest.mark.parametrize(("dim", "copies"), [(3, 1), (256, 1), (64, 3)])
def test_the_typicality_of_ordinary_new_rows_is_uniform(dim, copies):
    x = topics([500] * 4, dim, 0.6)[0]
    x = x.repeat(copies, 1)[torch.randperm(copies * len(x))]
    old, new = x.chunk(2)
    model = fit(old)
    typicality = model.typicality(new)
    for level in (0.05, 0.5):
        error = (level * (1 - level) * 2 / 1000) ** 0.5
        assert abs((typicality < level).double().mean() - level) < 4 * error
    if dim > 3:
        assert model.typicality(torch.randn(50, dim)).max() < 0.01


def test_every_path_follows_the_device(device):
    x, y = (v.to(device) for v in topics([1300] * 4 + [300], 16, 0.9))
    known = y.where((y == 1) & (torch.arange(len(y), device=device) % 9 == 0), -1)
    with device_guard():
        model = EmbeddingClustering(random_state=0).fit(x[y < 4], known=known[y < 4])
        model.partial_fit(x[y == 4]).typicality(x[:9])
        labels = model.predict(x)
    assert same_clusters(labels, y)
