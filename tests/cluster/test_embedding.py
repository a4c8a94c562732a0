import itertools

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score, roc_auc_score

from tests.estimators import same_clusters
from torchmix import EmbeddingClustering
from torchmix._core.vectors import unit
from torchmix._inference.graph.neighbours import neighbour_graph
from torchmix._inference.graph.tree import link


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
    for coarse, fine in itertools.pairwise([1, 2, 10, model.n_clusters_, 60]):
        assert (
            len(set(model.cut(fine)))
            == len(set(zip(model.cut(coarse), model.cut(fine), strict=True)))
            == fine
        )
    assert same_clusters(EmbeddingClustering(10, random_state=0).fit_predict(x), model.cut(10))
    with pytest.raises(ValueError, match="at most"):
        model.cut(1500)


def test_it_is_a_generative_model(digits):
    x, y, model = digits
    np.testing.assert_array_equal(model.predict(x), model.labels_)
    np.testing.assert_array_equal(
        [model.predict(row[None])[0] for row in x[:20]], model.labels_[:20]
    )
    shares = model.predict_proba(x)
    np.testing.assert_array_equal(shares.argmax(1), model.labels_)
    wrong = (
        y
        != np.array(
            [np.bincount(y[model.labels_ == k]).argmax() for k in range(model.n_clusters_)]
        )[model.labels_]
    )
    assert roc_auc_score(wrong, -shares.max(1)) > 0.8
    scrambled = np.random.default_rng(0).permuted(x, axis=0)
    assert (
        roc_auc_score(np.repeat([1, 0], len(x)), model.score_samples(np.vstack([x, scrambled])))
        > 0.97
    )
    rows = torch.tensor(x[:50], requires_grad=True)
    density = model.model_.log_prob(rows)
    np.testing.assert_allclose(density.detach(), model.score_samples(x[:50]), rtol=1e-6)
    assert torch.autograd.grad(density.sum(), rows)[0].abs().sum() > 0


def test_clusters_have_sizes_and_typical_rows(digits):
    x, _, model = digits
    np.testing.assert_array_equal(model.cluster_sizes_, np.bincount(model.labels_))
    cosines = unit(torch.from_numpy(x)).numpy() @ model.cluster_centers_.T
    for k, rows in enumerate(model.exemplars_):
        assert (model.labels_[rows] == k).all()
        assert cosines[rows[0], k] == pytest.approx(cosines[model.labels_ == k, k].max())


@pytest.mark.parametrize("batch", [600, 40])
@pytest.mark.parametrize("max_rows", [300, 20_000])
def test_partial_fit_keeps_ids_and_opens_new_ones(batch, max_rows):
    x, y = blobs([200] * 5, 32, 0.5)
    order = torch.randperm(len(y))
    first = torch.cat([(y == k).nonzero()[:130, 0] for k in range(3)])
    model = EmbeddingClustering(max_rows=max_rows, random_state=0).partial_fit(x[first])
    before = model.labels_
    for part in order[~torch.isin(order, first)].split(batch):
        assert len(model.partial_fit(x[part]).labels_) == len(part)
    assert torch.equal(model.predict(x[first]), before)
    assert same_clusters(model.predict(x), y)
    assert model.cluster_sizes_.sum() == 1000


def test_partial_fit_finds_new_digits_and_no_others(digits):
    x, y, _ = digits
    old, even = y < 7, np.arange(len(y)) % 2 == 0
    model = EmbeddingClustering(random_state=0).fit(x[old & even])
    count, before = model.n_clusters_, model.labels_
    assert (model.partial_fit(x[old & ~even]).labels_ < count).mean() > 0.95
    assert (model.partial_fit(x[~old]).labels_ >= count).mean() > 0.8
    assert (model.predict(x[old & even]) == before).mean() > 0.95


def test_neighbours_are_those_of_a_full_search():
    z = unit(blobs([300] * 4, 6, 0.8)[0])
    graph = neighbour_graph(z, z[torch.randperm(len(z))[:50]])
    exact = (z @ z.T).fill_diagonal_(-2).topk(10).indices
    assert (graph.neighbours[:, :, None] == exact[:, None]).any(2).float().mean() > 0.98


def test_tree_scores_match_a_direct_computation():
    links = torch.rand(12, 12, dtype=torch.float64) ** 6
    links = (links + links.T) / (2 * links.sum())
    tree = link(links, unit(torch.randn(12, 3, dtype=torch.float64)))
    for count in range(1, 13):
        member = torch.nn.functional.one_hot(tree.cut(count)).double()
        joint = member.T @ links @ member
        expected = (joint * (joint / joint.sum(0).outer(joint.sum(0))).log()).sum()
        assert tree.information[count - 1].item() == pytest.approx(expected.item(), abs=1e-7)
