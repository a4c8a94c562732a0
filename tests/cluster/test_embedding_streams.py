import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_mutual_info_score as ami

import torchmix
from tests.estimators import same_clusters, topics
from torchmix import EmbeddingClustering
from torchmix._core.vectors import unit
from torchmix._inference.embeddings import stream


@pytest.mark.parametrize("batch", [600, 40])
@pytest.mark.parametrize("max_rows", [300, None])
def test_ids_stay_and_new_topics_get_new_ones(batch, max_rows):
    x, y = topics([200] * 5, 32, 0.8)
    order = torch.randperm(len(y))
    first = torch.cat([(y == k).nonzero()[:130, 0] for k in range(3)])
    model = EmbeddingClustering(max_rows=max_rows, random_state=0).partial_fit(x[first])
    before = model.labels_
    for part in order[~torch.isin(order, first)].split(batch):
        assert torch.equal(model.partial_fit(x[part]).labels_, model.predict(x[part]))
    assert torch.equal(model.predict(x[first]), before)
    assert same_clusters(model.predict(x), y)
    assert model.cluster_sizes_.sum() == pytest.approx(1000)


def test_a_new_topic_leaves_the_old_components_as_they_were():
    x, y = topics([500] * 4 + [60, 60], 64, 0.7)
    late = (y >= 4) | (torch.arange(len(y)) < 100)
    model = EmbeddingClustering(random_state=0).fit(x[~late])
    before = model.model_.components.loc.detach().clone()
    model.partial_fit(x[late])
    assert torch.equal(model.model_.components.loc[: len(before)], before)
    assert same_clusters(model.predict(x), y) and same_clusters(model.cut(6), y[late])
    assert model.cluster_parents_.tolist() == [-1] * 6
    assert model.cluster_sizes_.tolist() == [500] * 4 + [60] * 2


def test_new_digits_get_new_ids_and_old_ones_keep_theirs():
    x, y = load_digits(return_X_y=True)
    old, even = y < 7, np.arange(len(y)) % 2 == 0
    model = EmbeddingClustering(random_state=0).fit(x[old & even])
    before = model.labels_
    count = model.partial_fit(x[old & ~even]).n_clusters_
    assert (model.partial_fit(x[~old]).labels_ >= count).mean() > 0.8
    now = model.predict(x[old & even])
    inherited = model.cluster_parents_[now] == before
    assert (inherited | (now == model.cluster_successors_[before])).mean() > 0.9


@pytest.mark.parametrize("by_class", [False, True])
@pytest.mark.long_except("False")
def test_batches_end_near_one_fit(by_class):
    x, y = load_digits(return_X_y=True)
    gains, once = [], ami(y, EmbeddingClustering(random_state=0).fit_predict(x))
    for rng in map(np.random.default_rng, range(3)):
        order = rng.permutation(10)[y].argsort() if by_class else rng.permutation(len(y))
        model = EmbeddingClustering(random_state=0)
        for part in np.array_split(order, 10):
            model.partial_fit(x[part])
        gains.append(ami(y, model.predict(x)) - once)
    assert np.mean(gains) > -0.04


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.long_except("0")
def test_a_cluster_splits_and_its_id_follows_most_rows(seed):
    """The first rows are held together, and are too many for a few strays to turn the vote."""
    torch.manual_seed(seed)
    centres = unit(torch.eye(32)[0] + 0.2 * torch.eye(32)[1:3])
    y = (torch.arange(1500) % 3 == 2).long()
    x = centres[y] + 0.055 * torch.randn(1500, 32)
    model = EmbeddingClustering(max_clusters=1, random_state=0).fit(x[:90])
    model.set_params(max_clusters=None).partial_fit(x[90:])
    assert (model.labels_ == y[90:]).double().mean() > 0.97
    assert model.cluster_parents_.tolist() == [-1, 0]


def test_clusters_merge_when_the_gap_between_them_fills():
    x = torch.cat([torch.full((3000, 1), 8.0), torch.randn(3000, 3)], 1)
    ends = x[:, 1].abs() > 1.6
    model = EmbeddingClustering(random_state=0).fit(x[ends])
    assert model.n_clusters_ == 2
    (kept,) = model.partial_fit(x[~ends]).labels_.unique().tolist()
    assert model.cluster_successors_.tolist() == [kept, kept]
    assert model.cluster_sizes_[kept] == pytest.approx(3000)
    assert model.predict_proba(x[:5])[:, kept].tolist() == [1] * 5


@pytest.mark.long
def test_an_endless_stream_takes_bounded_memory(tmp_path):
    x = topics([2000] * 4, 16, 0.9)[0]
    model, sizes = EmbeddingClustering(max_rows=200, random_state=0), []
    for batch in x.split(200):
        torchmix.save(model.partial_fit(batch), tmp_path / "model.pt")
        model = torchmix.load(tmp_path / "model.pt")
        sizes.append((tmp_path / "model.pt").stat().st_size)
    assert max(sizes) < 1.3 * sizes[2] and model.n_clusters_ == 4


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.long_except("0")
def test_a_full_sample_forgets_no_class_and_no_small_cluster(seed):
    torch.manual_seed(seed)
    x, y = topics([1500] * 2 + [8] * 40, 64, 0.8)
    small = y >= 2
    model = EmbeddingClustering(max_rows=400, random_state=0)
    model.partial_fit(x[small], known=y[small].where(y[small] % 2 == 0, -1))
    for batch in x[~small].split(300):
        model.partial_fit(batch)
    assert same_clusters(model.predict(x), y)
    assert set(model.cluster_classes_.tolist()) == {-1, *range(2, 42, 2)}
    assert model.cluster_sizes_.sum() == pytest.approx(len(x))
    assert torch.allclose(model.cluster_sizes_[model.predict(x)], y.bincount()[y].float(), atol=3)


def test_wrong_labels_cost_a_stream_no_more_fits(monkeypatch):
    x, y = topics([150] * 5, 32, 0.7)
    fits, again = [], stream._clustered_again
    monkeypatch.setattr(stream, "_clustered_again", lambda *a: fits.append(1) or again(*a))
    model, known = EmbeddingClustering(random_state=0), y.where(torch.rand(750) < 0.9, 0)
    for part in torch.arange(750).split(25):
        model.partial_fit(x[part], known=known[part])
    assert len(fits) <= np.log(30) / np.log(1.6) + 1


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("rows", [100, 400])
@pytest.mark.long_except(".*-0")
def test_a_topic_that_comes_two_rows_at_a_time(rows, seed):
    torch.manual_seed(seed)
    x, y = topics([rows] * 4 + [40], 128, 0.5)
    # It lies near an old topic, so that none of its rows is an outlier.
    x[y == 4] += 0.7 * x[y == 0].mean(0)
    model = EmbeddingClustering(random_state=0).fit(x[y < 4])
    for batch in x[y == 4].split(2):
        model.partial_fit(batch)
    labels = model.predict(x)
    # The first few came before the topic could be told, and keep their id.
    assert (labels[y == 4][10:] >= 4).all() and (labels[y < 4] < 4).all()


@pytest.mark.parametrize("again", [300, 800])
def test_rows_that_come_twice_leave_typicality_calibrated(again):
    x = topics([300] * 6, 64, 0.6)[0]
    streamed = EmbeddingClustering(random_state=0).fit(x[:800]).partial_fit(x[:again])
    for model in (streamed, EmbeddingClustering(random_state=0).fit(x[:800].repeat(2, 1))):
        assert abs((model.typicality(x[800:]) < 0.05).double().mean() - 0.05) < 0.04


def test_a_batch_with_nothing_to_learn_from_is_only_labelled():
    x = topics([50] * 3, 32, 0.8)[0]
    model = EmbeddingClustering(random_state=0).fit(x)
    with pytest.warns(UserWarning, match="all zero"):
        assert model.partial_fit(0 * x[:2]).labels_.tolist() == [-1, -1]
    assert torch.equal(
        model.partial_fit(x[:3], sample_weight=[0] * 3).labels_, model.predict(x[:3])
    )
    assert model.cluster_sizes_.tolist() == [50] * 3


def test_rows_are_clustered_again_when_they_have_doubled_or_on_request(monkeypatch):
    x = topics([100] * 4, 32, 0.8)[0]
    times, again = [], stream._clustered_again
    monkeypatch.setattr(stream, "_clustered_again", lambda *a: times.append(a[0].seen) or again(*a))
    model = EmbeddingClustering(random_state=0)
    for number, batch in enumerate(x.split(40), 1):
        model.partial_fit(batch, recluster={4: False, 6: True}.get(number))
    assert times == [80, 200, 240]


@pytest.mark.parametrize("seed", range(3))
def test_a_new_topic_inside_a_mixed_batch_takes_no_earlier_row(seed):
    torch.manual_seed(seed)
    x, y = topics([60] * 20 + [25], 128, 0.45)
    late = (y == 20) | (torch.arange(len(y)) < 250)
    model = EmbeddingClustering(random_state=0).fit(x[~late])
    before, count = model.labels_, model.n_clusters_
    new = model.partial_fit(x[late]).labels_ >= count
    assert (new == (y[late] == 20)).double().mean() > 0.98
    assert torch.equal(model.predict(x[~late]), before)


@pytest.mark.parametrize(
    ("settings", "count"),
    [({}, 6), ({"max_clusters": 5}, 5), ({"n_clusters": 4}, 4), ({"min_cluster_size": 20}, 5)],
)
def test_bounds_hold_across_batches(settings, count):
    x, y = topics([80] * 4 + [40, 12], 64, 0.8)
    model = EmbeddingClustering(random_state=0, **settings).fit(x[y < 4]).partial_fit(x[y >= 4])
    assert model.n_clusters_ == count


def test_a_distance_threshold_holds_across_batches():
    x, y = topics([40] * 4 + [6, 1, 1], 64, 0.85)
    late = (y >= 4) | (torch.arange(len(y)) < 20)
    model = EmbeddingClustering(distance_threshold=0.4, random_state=0).fit(x[~late])
    assert same_clusters(model.partial_fit(x[late]).predict(x), y)


def test_a_changed_setting_is_followed_or_named():
    x = topics([50] * 4, 32, 0.85)[0]
    model = EmbeddingClustering(random_state=0).fit(x).set_params(max_clusters=2)
    with pytest.raises(ValueError, match="max_clusters changed"):
        model.partial_fit(x[:5], recluster=False)
    assert len(model.partial_fit(x[:5]).predict(x).unique()) == 2
    with pytest.raises(ValueError, match="metric='cosine'"):
        model.set_params(metric="euclidean").partial_fit(x[:5])


@pytest.mark.parametrize("unit_length", [1e-12, 1e15])
def test_a_first_batch_of_one_row_sets_no_scale(unit_length):
    x, y = topics([40] * 3, 16, 0.9)
    model = EmbeddingClustering(metric="euclidean").fit(unit_length * x[:1])
    assert same_clusters(model.partial_fit(unit_length * x).labels_, y)
