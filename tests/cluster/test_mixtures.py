import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import torchmix
from tests.estimators import FAMILIES, clusters, same_clusters
from tests.guards import SyncCounter
from torchmix import DPMixture, FiniteMixture, nn
from torchmix._core.draws import Streams
from torchmix._inference.context import FitContext
from torchmix._inference.dp.chain import start_chain
from torchmix._inference.dp.step import Step, advance
from torchmix._inference.finite import Finite
from torchmix.data import Rows
from torchmix.families import VMFFamily


def vmf_rows(count, dim, each, kappa):
    x = nn.VonMisesFisher(torch.randn(count, dim), kappa).sample((each,)).flatten(0, 1)
    return x, torch.arange(count).repeat(each)


def test_fifty_clusters_are_found_from_one():
    x, y = vmf_rows(50, 384, 400, 300.0)
    assert adjusted_rand_score(y, DPMixture(random_state=0).fit_predict(x)) >= 0.99


def test_concentrations_are_inferred_for_each_cluster():
    kappa = torch.tensor([40.0, 300.0, 5000.0])
    x = nn.VonMisesFisher(torch.eye(16)[:3], kappa).sample((2000,)).flatten(0, 1)
    found = DPMixture(n_samples=5, random_state=0).fit(x).model_.components.concentration
    torch.testing.assert_close(found.detach().sort().values, kappa, rtol=0.04, atol=0)


def test_a_rare_cluster_is_found_and_passing_singletons_are_not():
    x, y = vmf_rows(3, 32, 3000, 300.0)
    keep = (y < 2) | (torch.arange(len(y)) < 30)
    assert same_clusters(DPMixture(n_samples=5, random_state=0).fit_predict(x[keep]), y[keep])
    model = DPMixture(alpha=5.0, random_state=0).fit(vmf_rows(1, 3, 300, 20.0)[0])
    assert model.trace_["n_clusters"].max() > 2 and model.n_clusters_ == 1


def test_temperature_coarsens_and_init_takes_labels():
    x, y = vmf_rows(12, 16, 20, 100.0)
    found = [
        DPMixture(temperature=t, n_samples=2, random_state=0).fit(x).n_clusters_ for t in (1, 200)
    ]
    assert found[0] == 12 and found[1] < 4
    names = np.array([f"class {k}" for k in y])
    assert same_clusters(DPMixture(init=names, n_warmup=0, n_samples=0).fit_predict(x), y)
    assert same_clusters(DPMixture(init=40, n_samples=2, random_state=0).fit_predict(x), y)


def test_posterior_summaries_agree_with_the_samples():
    x = vmf_rows(2, 3, 8, 8.0)[0]
    model = DPMixture(n_samples=60, keep_samples=True, random_state=0).fit(x)
    samples = model.label_samples_
    assert samples.shape == (60, 16)
    np.testing.assert_allclose(
        model.n_clusters_posterior_, (samples.amax(1) + 1).bincount() / 60, atol=1e-6
    )
    together = model.co_clustering([0, 5])
    assert (
        together[0, 1] == (samples[:, 0] == samples[:, 5]).double().mean() and together[1, 1] == 1
    )


def test_waits_for_the_device_do_not_grow_with_clusters_or_chunks(monkeypatch):
    def waits(count, chunk):
        monkeypatch.setattr(torchmix._core.devices, "_HOST_CHUNK", chunk)
        x, y = vmf_rows(count, 32, 8000 // count, 500.0)
        context = FitContext(Rows.of(x), Streams(0, x.device))
        chain = start_chain(context, VMFFamily().bind(context.rows), y, count, 1.0)
        with SyncCounter() as counter:
            for _ in range(3):
                chain = advance(context, chain, Step(2))[0]
        return counter.count / 3

    few = waits(4, 2**20)
    assert few <= 10
    assert waits(200, 2**20) <= few + 2 and waits(200, 2**13) <= few + 2


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", ["em", "hard"])
def test_the_objective_never_falls(family, method):
    # A low-rank M-step shrinks axes that noise could explain, and a spare cluster has only those.
    count = 3 if "low-rank" in family else 5
    x = clusters(family, 300, dim=6)[0]
    for seed in range(3):
        model = FiniteMixture(
            count, FAMILIES[family], method, tol=0, max_iter=10, random_state=seed
        )
        assert (np.diff(model.fit(x).trace_["log_likelihood"]) > -0.05).all()


def test_gaussian_em_and_bic_match_scikit_learn():
    x = clusters("gaussian", 600, dim=3)[0].astype(np.float64) + 0.25 * np.random.default_rng(
        1
    ).normal(size=(600, 3))
    ours, theirs = (
        FiniteMixture(3, "gaussian", tol=1e-8, random_state=0).fit(x),
        GaussianMixture(3, tol=1e-8, random_state=0).fit(x),
    )
    assert ours.bic(x) == pytest.approx(theirs.bic(x), abs=0.1)


@pytest.mark.parametrize("family", ["vmf", "watson", "spd"])
def test_bic_picks_the_true_number(family):
    x = clusters(family, 300)[0]
    assert (
        np.argmin([FiniteMixture(k, family, random_state=0).fit(x).bic(x) for k in (2, 3, 5)]) == 1
    )


def test_an_emptied_cluster_is_restarted():
    x, y = vmf_rows(3, 8, 50, 300.0)
    context = FitContext(Rows.of(x), Streams(0, x.device))
    finite = Finite(context, VMFFamily().bind(context.rows), 3)
    attempt = finite.begin(y.clamp_max(1))
    for _ in range(10):
        attempt = finite.em(attempt)
    torch.testing.assert_close(attempt.state.log_weights.exp().float(), torch.full((3,), 1 / 3))


def test_copies_of_a_row_are_not_split_off_as_clusters():
    x, y = vmf_rows(5, 384, 60, 400.0)
    copies = torch.randint(1, 4, y.shape)
    model = DPMixture(n_samples=10, random_state=0)
    assert same_clusters(model.fit_predict(x, sample_weight=copies), y)
    assert same_clusters(
        model.fit_predict(x.repeat_interleave(copies, 0)), y.repeat_interleave(copies)
    )


@pytest.mark.parametrize("family", ["vmf", "tangent_gaussian"])
@pytest.mark.parametrize("weight", [0.1, 0.5])
def test_fractional_weights_do_not_multiply_clusters(family, weight):
    x, y = vmf_rows(3, 6, 1000, 300.0)
    model = DPMixture(family, n_samples=15, random_state=0).fit(
        x, sample_weight=torch.full(y.shape, weight)
    )
    assert same_clusters(model.labels_, y) and model.trace_["n_clusters"].max() < 10
