"""DPMixture.partial_fit."""

import pickle

import pytest
import torch
from sklearn.metrics import adjusted_rand_score as ari
from torch.testing import assert_close

import torchmix
from benchmarks.device.tables import FAMILIES, three_clusters
from tests.estimators import topics
from tests.guards import device_guard
from torchmix import DPMixture
from torchmix.exceptions import ClusterLimitWarning


@pytest.mark.parametrize("by_class", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.long_except("(vmf|torus)-.*")
def test_batches_find_what_one_fit_does_under_ids_that_last(family, by_class, device):
    x, new = three_clusters(family, 1200).to(device).chunk(2)
    y = torch.arange(600) % 3
    order = y.argsort(stable=True) if by_class else torch.arange(600)
    model = DPMixture(FAMILIES[family], n_samples=5, random_state=0)
    with device_guard():
        given = [model.partial_fit(x[rows]).labels_ for rows in order.chunk(6)]
    assert (torch.cat(given) == model.predict(x[order])).float().mean() > 0.98
    # The first batch may give a far row a cluster of its own, which then stays.
    assert ari(y, model.predict(new).cpu()) > 0.97
    assert (model.weights_.topk(3).values - 1 / 3).abs().max() < 0.02
    whole = DPMixture(FAMILIES[family], n_samples=5, random_state=0).fit(x)
    assert model.score(new) > whole.score(new) - 0.3


def test_centres_are_the_means_of_all_rows_and_memory_stays(tmp_path):
    x = topics([1000] * 4, 16, 0.9)[0][torch.randperm(4000)]
    model = DPMixture(n_samples=5, random_state=0).fit(x[:200])
    sizes = []
    for batch in x[200:].split(200):
        torchmix.save(model, tmp_path / "model")
        model = torchmix.load(tmp_path / "model").partial_fit(batch)
        sizes.append(len(pickle.dumps(model)))
    sums = torch.zeros(4, 16).index_add(0, model.predict(x), torch.nn.functional.normalize(x))
    assert_close(model.cluster_centers_, torch.nn.functional.normalize(sums), atol=1e-4, rtol=0)
    assert max(sizes) < 1.05 * sizes[0] and not hasattr(model, "converged_")


def test_single_rows_weights_and_the_cap():
    x, y = topics([30] * 4, 32, 0.95)
    model = DPMixture(alpha=None, n_samples=5, max_clusters=4, random_state=0).fit(x[y < 2])
    for row in x[y == 2].split(1):
        model.partial_fit(row, sample_weight=[2.0])
    assert model.weights_.tolist() == pytest.approx([0.25, 0.25, 0.5], abs=1e-3)
    with pytest.warns(ClusterLimitWarning):
        model.partial_fit(torch.cat([x[y == 3], -x]))
    assert model.n_clusters_ == 4


def test_a_bad_batch_changes_nothing():
    x = topics([30] * 2, 8, 0.9)[0]
    model = DPMixture(n_samples=5, random_state=0).fit(x)
    before = model.score_samples(x)
    for batch in (x[:, 1:], x * torch.nan, x[:0]):
        with pytest.raises(ValueError):
            model.partial_fit(batch)
    assert torch.equal(model.score_samples(x), before)
