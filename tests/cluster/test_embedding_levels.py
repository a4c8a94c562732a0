"""The defaults on small, unequal and awkward tables, each kind over ten draws of its data."""

import pytest
import torch
from sklearn.metrics import adjusted_rand_score as ari

import torchmix
from tests.estimators import same_clusters, topics
from tests.guards import device_guard
from torchmix import EmbeddingClustering
from torchmix._core.vectors import unit


@pytest.fixture(params=range(10))
def any_draw(request):
    torch.manual_seed(request.param)


def fit(x, n_clusters=None, **settings):
    return EmbeddingClustering(n_clusters, random_state=0, **settings).fit(x)


def test_outliers_leave_tight_clusters_apart(any_draw):
    x, y = topics([150] * 4 + [1] * 10, 128, 0.99)
    assert same_clusters(fit(x).labels_, y)


def test_speakers_heard_through_overlapping_windows(any_draw):
    turns = torch.randn(8, 46, 192).unfold(1, 7, 1).sum(3)
    y = torch.arange(8).repeat_interleave(40) % 2
    assert ari(y, fit(unit(torch.randn(2, 192))[y] + unit(turns.flatten(0, 1))).labels_) > 0.9


def test_faces_that_appear_once_join_nobody(any_draw):
    x, y = topics([90, 50, 25, 12, 8] + [1] * 200, 128, 0.6)
    model, friend = fit(x), y < 5
    assert same_clusters(model.labels_[friend], y[friend])
    assert torch.isin(model.labels_[~friend], model.labels_[friend]).sum() <= 20
    assert model.probabilities_[~friend].median() < 0.1


def test_one_large_topic_beside_small_ones(any_draw):
    x, y = topics([500] + [15] * 4, 384, 0.4)
    assert same_clusters(fit(x).labels_, y)


@pytest.mark.parametrize("remote", [2, 6])
def test_a_few_remote_rows_hide_no_topic(any_draw, remote):
    x, y = topics([80] * 6, 256, 0.4)
    x = unit(x + 3 * unit(torch.randn(256)))
    far = unit(unit(torch.randn(256)) + 0.2 * unit(torch.randn(remote, 256)))
    assert same_clusters(fit(torch.cat([x, far])).labels_[:480], y)


def test_a_few_remote_rows_stand_apart_from_one_blob(any_draw):
    x, y = topics([1000, 5], 128, 0.5)
    assert same_clusters(fit(x).labels_, y)


@pytest.mark.parametrize("dim", [24, 128])
def test_small_clusters_as_tight_as_copies(any_draw, dim):
    x, y = topics([9] * 27, dim, 0.98)
    assert ari(y, fit(x).labels_) > 0.9


def test_coarse_levels_join_groups_that_no_neighbour_links(any_draw):
    documents, y = topics([8] * 5, 384, 0.4)
    x = documents.repeat_interleave(20, 0) + unit(torch.randn(800, 384))
    assert same_clusters(fit(x).cut(5), y.repeat_interleave(20))


def test_sectors_of_a_circle(any_draw):
    y = torch.arange(600) % 10
    angle = 2 * torch.pi * y / 10 + 0.1 * torch.randn(600)
    assert ari(y, fit(torch.stack([angle.cos(), angle.sin()], 1)).labels_) > 0.8


@pytest.mark.parametrize("columns", [1, 2])
def test_noisy_columns_hide_no_topic(any_draw, columns):
    x, y = topics([100] * 5, 256, 0.45)
    x[:, :columns] = torch.randn(500, columns) / columns**0.5
    assert ari(y, fit(x).labels_) > 0.9


@pytest.mark.parametrize(("rank", "faint"), [(2, 0), (3, 60), (200, 0)])
@pytest.mark.long_except("0-.*")
def test_one_blob_is_one_cluster(any_draw, rank, faint):
    x = torch.cat([torch.randn(600, rank), 0.01 * torch.randn(600, faint)], 1)
    assert fit(torch.nn.functional.pad(x, (0, 1), value=3 * rank**0.5)).n_clusters_ == 1
    assert fit(x, metric="euclidean").n_clusters_ == 1


def test_loose_copies_make_no_clusters(any_draw):
    x, y = topics([40] * 6, 384, 0.35)
    copies = x.repeat(3, 1) + 0.23 * unit(torch.randn(720, 384))
    assert same_clusters(fit(torch.cat([x, copies])).labels_, y.repeat(4))


@pytest.mark.parametrize("dim", [1, 2, 40])
@pytest.mark.long_except("0-.*")
def test_blobs_that_differ_only_in_length(any_draw, dim):
    y = torch.arange(600) % 6
    x = 12.0 * y[:, None] + torch.randn(600, dim)
    assert ari(y, fit(x, metric="euclidean").labels_) > 0.98


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e20, 0), (1, 1e5)])
def test_flat_clusters_have_no_unit_or_origin(scale, offset):
    x, y = topics([60] * 4, 32, 0.9)
    assert same_clusters(fit(x * scale + offset, metric="euclidean").labels_, y)


def test_far_rows_in_flat_space_move_no_other():
    x, y = topics([60] * 4, 32, 0.9)
    labels = fit(torch.cat([x, 1e6 * torch.randn(3, 32)]), metric="euclidean").labels_
    assert same_clusters(labels[:240], y)


def test_the_flat_model_is_a_density_that_lasts(tmp_path, device):
    y = torch.arange(400, device=device) % 4
    x = (50 + 30.0 * y[:, None] + 3 * torch.randn(400, 2, device=device)).double()
    x[0] = 0  # A point like any other.
    with device_guard():
        model = fit(x[y < 3], metric="euclidean")
        assert torch.equal(model.predict(x[y < 3]), model.labels_) and model.labels_.min() == 0
        model.partial_fit(x[y == 3])
    torchmix.save(model, tmp_path / "model.pt")
    model = torchmix.load(tmp_path / "model.pt", device=device)
    labels = model.predict(x)
    assert same_clusters(labels[1:], y[1:])
    torch.testing.assert_close(model.cluster_centers_[labels[1]], x[y == 1].mean(0))
    assert torch.equal(model.predict_proba(x[1:]).argmax(1), labels[1:])
    rows = x[1:50].clone().requires_grad_()
    density = model.model_.log_prob(rows)
    torch.testing.assert_close(density, model.score_samples(x[1:50]))
    assert torch.autograd.grad(density.sum(), rows)[0].abs().min() > 0
    axis = torch.arange(-40.0, 180, 0.5, device=device).double()
    mass = model.score_samples(torch.cartesian_prod(axis, axis)).exp().sum() / 4
    assert float(mass) == pytest.approx(1, abs=1e-3)


def test_a_wrong_metric_is_named():
    with pytest.raises(ValueError, match="metric must be one of"):
        fit(torch.randn(9, 3), metric="manhattan")
    with pytest.raises(ValueError, match="cosine"):
        torchmix.heads.ClusteringHead.from_estimator(fit(torch.randn(9, 3), metric="euclidean"))
