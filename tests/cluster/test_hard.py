import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics.cluster import contingency_matrix

from tests.estimators import clusters, same_clusters
from torchmix import SphericalKMeans, SubspaceClustering, nn
from torchmix._core.vectors import unit
from torchmix._inference.centres import nearest
from torchmix.cluster import _subspace
from torchmix.data import Rows


@pytest.mark.parametrize("dim", [3, 40])
def test_kmeans_ends_at_a_fixed_point_of_plain_lloyd(dim):
    x, weight = (
        unit(torch.randn(3000, dim, dtype=torch.float64)),
        torch.rand(3000, dtype=torch.float64),
    )
    model = SphericalKMeans(7, tol=0, max_iter=500, random_state=0).fit(x, sample_weight=weight)
    assert torch.equal(model.labels_, (x @ model.cluster_centers_.T).argmax(1))
    sums = torch.zeros(7, dim, dtype=torch.float64).index_add_(
        0, model.labels_, weight[:, None] * x
    )
    torch.testing.assert_close(model.cluster_centers_, unit(sums))
    assert (np.diff(model.trace_["objective"]) > -1e-12).all()


def test_seeding_finds_every_one_of_many_clusters():
    x = nn.VonMisesFisher(torch.randn(100, 128), 200.0).sample((40,)).flatten(0, 1)
    assert same_clusters(
        SphericalKMeans(100, random_state=0).fit_predict(x), torch.arange(100).repeat(40)
    )


def test_a_table_large_enough_for_sampled_steps_can_stop_after_one_full_step():
    x = nn.VonMisesFisher(torch.randn(40, 64), 200.0).sample((400,)).flatten(0, 1)
    model = SphericalKMeans(40, tol=1e-2, random_state=0).fit(x)
    assert same_clusters(model.labels_, torch.arange(40).repeat(400))
    assert model.n_iter_ == 1
    torch.testing.assert_close(
        model.cluster_centers_[model.labels_[:40]], unit(x.view(400, 40, 64).sum(0))
    )


@pytest.mark.parametrize("distinct", [1, 2, 3, 4])
def test_a_large_table_of_a_few_repeated_rows(distinct):
    x = torch.eye(5)[:distinct].repeat(2000, 1)
    model = SphericalKMeans(3, random_state=0).fit(x)
    assert model.objective_ == pytest.approx(1 if distinct < 4 else (2 + 2**0.5) / 4)


def test_partial_fit_reaches_the_batch_centres():
    x = clusters("vmf", 600)[0]
    model = SphericalKMeans(3, random_state=0)
    for part in np.array_split(x, 12):
        model.partial_fit(part)
    cosines = model.cluster_centers_ @ SphericalKMeans(3, random_state=0).fit(x).cluster_centers_.T
    np.testing.assert_allclose(cosines.max(1), 1, atol=1e-6)


@given(st.integers(0, 10**6), st.integers(1, 40), st.booleans())
def test_nearest_centres_are_exact_and_leads_are_bounds(seed, count, screened):
    torch.manual_seed(seed)
    x, centres = unit(torch.randn(2100, 5)), unit(torch.randn(count, 5))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(nearest, "screens_well", lambda *_: screened)
        labels, lead = nearest.nearest(Rows.of(x), centres)
    cosines = x @ centres.T
    assert (cosines.amax(1) - cosines.gather(1, labels[:, None])[:, 0] < 1e-6).all()
    if count > 1:
        assert (lead <= -cosines.topk(2).values.diff()[:, 0] + 1e-6).all()


@pytest.mark.parametrize("method", ["hs", "kl1", "kl2", "kl3"])
@pytest.mark.parametrize("dim", [12, 60])
@pytest.mark.long_except("60-.*")
def test_subspaces_are_recovered(method, dim, monkeypatch):
    truth = nn.GeneralizedWatson(torch.randn(4, dim, 3), 30.0 * dim)
    x, y = truth.sample((300,)).flatten(0, 1), torch.arange(4).repeat(300)
    merge, right = _subspace.merge_closest, []

    def in_majority(state):
        return contingency_matrix(y, state.labels).max(0).sum()

    def watched(context, model, state, reach):
        merged = merge(context, model, state, reach)
        if len(state.params) > 8:
            right.append(in_majority(merged) == in_majority(state))
        return merged

    monkeypatch.setattr(_subspace, "merge_closest", watched)
    # In twelve dimensions, about two starts in three end in a wrong optimum.
    starts = 10 if dim == 12 else 2
    model = SubspaceClustering(4, 3, method, n_start=12, threshold=2, n_init=starts, random_state=0)
    assert same_clusters(model.fit_predict(x), y)
    # Alternating can mend a wrong merge, so the first, which have most choice, are watched.
    # Random pairs would be right about one time in five.
    assert method == "hs" or np.mean(right) > 0.7
    overlap = (model.cluster_centers_[model.labels_[:4]].mT @ truth.basis).square().sum((1, 2))
    assert (overlap > 2.99).all()
