"""The probabilities of joins, and what is read from them: pairs, levels and soft labels."""

import itertools
from importlib import resources

import pytest
import torch
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.preprocessing import scale

import torchmix
from tests.estimators import same_clusters, topics
from tests.guards import device_guard
from torchmix import EmbeddingClustering

seeds = pytest.mark.parametrize("seed", range(3))


def fit(x, n_clusters=None, **settings):
    return EmbeddingClustering(n_clusters, random_state=0, **settings).fit(x)


def test_the_weights_are_small():
    assert (
        len((resources.files("torchmix._inference.graph") / "network.npz").read_bytes()) < 100_000
    )


@seeds
def test_pairs_of_clear_topics_are_sure(seed, device):
    torch.manual_seed(seed)
    x, y = (part.to(device) for part in topics([40] * 4, 64, 0.8))
    pairs = torch.randint(len(x), (500, 2)).to(device)
    with device_guard():
        model = fit(x)
        chance = model.same_probability(pairs)
    same = y[pairs[:, 0]] == y[pairs[:, 1]]
    assert chance[same].min() > 0.8 and chance[~same].max() < 0.2
    assert torch.equal(chance, model.same_probability(pairs.flip(1)))


def test_pairs_of_a_table_that_the_network_never_saw():
    x, y = load_wine(return_X_y=True)
    pairs = torch.combinations(torch.arange(len(y))).numpy()
    same = y[pairs[:, 0]] == y[pairs[:, 1]]
    chance = fit(scale(x)).same_probability(pairs)
    assert ((chance - same) ** 2).mean() < same.var() / 2


def test_a_row_belongs_with_itself_and_its_copy_after_saving(tmp_path):
    x = topics([30] * 3, 32, 0.8)[0]
    model = fit(torch.cat([x, x[:1]]))
    torchmix.save(model, tmp_path / "model.pt")
    loaded = torchmix.load(tmp_path / "model.pt")
    assert loaded.same_probability([[5, 5], [0, 90]]).tolist() == [1, 1]
    pairs = torch.randint(91, (50, 2))
    assert torch.equal(loaded.same_probability(pairs), model.same_probability(pairs))


def test_pairs_reach_across_the_batches_of_a_stream():
    x, y = topics([60] * 4, 64, 0.8)
    x = x[y.argsort()]
    model = fit(x[:180]).partial_fit(x[180:])
    chance = model.same_probability([[0, 1], [181, 200], [0, 200], [0, 70]])
    assert (chance > 0.5).tolist() == [True, True, False, False]


@pytest.mark.parametrize("pairs", [[[0, 60]], [[-1, 2]], [[0.5, 1]], [0, 1, 2], [[0, 1, 2]]])
def test_what_is_no_pair_of_rows_is_refused(pairs):
    with pytest.raises((ValueError, TypeError), match=r"pairs|rows from 0 to 59"):
        fit(topics([30] * 2, 32, 0.8)[0]).same_probability(pairs)


@seeds
def test_levels_nest_down_to_single_rows(seed):
    torch.manual_seed(seed)
    x = topics([30] * 3, 32, 0.8)[0]
    model = fit(x)
    for coarse, fine in itertools.pairwise([1, 2, 3, 5, 12, 25, 60, 89, 90]):
        labels = model.cut(fine)
        assert len(torch.stack([model.cut(coarse), labels]).unique(dim=1).mT) == fine
        assert torch.equal(model.predict(x, fine), labels)


@seeds
def test_related_topics_join_before_a_small_unrelated_one(seed):
    torch.manual_seed(seed)
    x, y = topics([300] * 3 + [30], 64, 0.9)
    x = x + 1.5 * torch.eye(64)[(y == 3).long()]
    assert same_clusters(fit(x).cut(2), y == 3)


@seeds
def test_small_tight_groups_are_certain_and_no_noise(seed):
    torch.manual_seed(seed)
    x, y = topics([5] * 8, 96, 0.96)
    model = fit(x, noise=True)
    assert ari(y, model.labels_) > 0.9
    assert model.predict_proba(x).amax(1).median() > 0.9


@pytest.mark.parametrize("fill", [-9999, 1e12, 1e20, -3e38])
def test_a_row_of_fill_values_moves_no_other(fill):
    x, y = topics([50] * 3, 24, 0.85)
    labels = fit(torch.cat([x, torch.full((1, 24), fill)]), metric="euclidean").labels_
    assert same_clusters(labels[:-1], y)


@seeds
def test_a_map_with_rows_between_its_topics(seed):
    torch.manual_seed(seed)
    y = torch.arange(9).repeat_interleave(120)
    centres = torch.cartesian_prod(torch.arange(3.0), torch.arange(3.0))
    x = torch.cat([centres[y] + 0.08 * torch.randn(len(y), 2), 3 * torch.rand(1000, 2) - 0.5])
    assert ari(y, fit(x, metric="euclidean").labels_[: len(y)]) > 0.9


def test_a_large_table_keeps_its_many_small_clusters():
    x, y = topics([400] * 2 + [8] * 900, 128, 0.6)
    model = fit(x)
    assert ari(y, model.labels_) > 0.99 and model.n_clusters_ == pytest.approx(902, rel=0.02)
