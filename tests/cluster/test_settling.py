"""Runs of no set length, and starts and scales that once hid clear clusters."""

import geoopt
import numpy as np
import pytest
import torch
from sklearn.datasets import load_iris

import torchmix
from tests.estimators import fit_silently, same_clusters, topics
from tests.inference.dp.posteriors import FIVE
from tests.inference.test_long_fits import at_step
from torchmix import DPMixture, FiniteMixture
from torchmix._inference.dp.sampler import Sampler
from torchmix.exceptions import ConvergenceWarning
from torchmix.families import WrappedNormalFamily
from torchmix.manifolds import Torus, expm

seeds = pytest.mark.parametrize("seed", range(2))
unsettled = pytest.mark.filterwarnings("ignore::torchmix.exceptions.ConvergenceWarning")


def blobs(count, rows, dim, spread):
    y = torch.arange(count).repeat(rows)
    return (torch.randn(count, dim)[y] + spread * torch.randn(len(y), dim)).double(), y


@pytest.mark.parametrize("count", [3, 10])
def test_clear_clusters_settle_at_once(count):
    model = fit_silently(DPMixture(random_state=0), topics([40] * count, 32, 0.8)[0])
    assert (model.converged_, model.n_chains_, model.n_samples_) == (True, 1, 50)
    assert model.n_clusters_posterior_[count] > 0.9


@unsettled
def test_doubt_brings_more_chains_and_the_first_steps_do_not_count():
    model = DPMixture(keep_samples=True, random_state=0).fit(FIVE)
    counted = model.trace_["n_clusters"][model.trace_["sampling"]]
    assert (
        model.n_chains_ == 4
        and len(counted) == 4 * model.n_samples_ < len(model.trace_["alpha"]) - 50
    )
    assert np.array_equal(model.label_samples_.amax(1) + 1, counted)
    np.testing.assert_allclose(model.n_clusters_posterior_, np.bincount(counted) / len(counted))
    assert model.converged_ == (max(model.rhat_[key] for key in ("n_clusters", "log_joint")) <= 1.1)


@unsettled
@pytest.mark.long
def test_iris_is_not_taken_for_two_clear_clusters():
    """Long runs give two clusters a tenth of the posterior, but a warm-up often ends there."""
    fits = [DPMixture("gaussian", random_state=seed).fit(load_iris().data) for seed in range(6)]
    assert np.mean([fit.converged_ and fit.n_clusters_posterior_[2] > 0.8 for fit in fits]) < 0.34


def test_a_chain_that_is_on_its_way_gets_length_and_says_if_that_was_not_enough():
    x = topics([4] * 200, 16, 0.99)[0]
    with pytest.warns(ConvergenceWarning, match="hasn't settled"):
        model = DPMixture(init=40, n_warmup=0, random_state=0).fit(x)
    assert not model.converged_ and model.n_chains_ == 1 and model.n_samples_ > 100


def test_a_number_of_steps_means_one_chain_of_so_many():
    model = DPMixture(n_samples=7, random_state=0).fit(FIVE)
    assert (model.n_chains_, model.n_samples_, model.trace_["sampling"].sum()) == (1, 7, 7)
    for name in ("n_samples", "n_chains"):
        with pytest.raises(ValueError, match=name):
            DPMixture(**{name: "many"}).fit(FIVE)


@unsettled
@pytest.mark.parametrize("step", [30, 62])
@pytest.mark.long_except("62")
def test_a_run_of_no_set_length_resumes(step, tmp_path, monkeypatch):
    whole = DPMixture(random_state=0).fit(FIVE)
    model = DPMixture(random_state=0, checkpoint=tmp_path / "fit")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        at_step(patch, Sampler, step, lambda: 1 / 0)
        model.fit(FIVE)
    np.testing.assert_equal(model.fit(FIVE).trace_, whole.trace_)


@seeds
@pytest.mark.parametrize("family", ["gaussian", "poincare"])
@pytest.mark.long_except(".*-0")
def test_clear_clusters_with_many_parameters(family, seed):
    torch.manual_seed(seed)
    x, y = blobs(5, 45, 28, 0.3)
    x = geoopt.PoincareBall().expmap0(x / 3) if family == "poincare" else x
    assert same_clusters(DPMixture(family, n_samples=0, random_state=0).fit(x).labels_, y)


@seeds
def test_em_at_the_rim_of_the_ball(seed):
    torch.manual_seed(seed)
    x, y = blobs(3, 50, 12, 0.25)
    x = geoopt.PoincareBall().expmap0(4 * x)
    assert same_clusters(FiniteMixture(3, "poincare", random_state=0).fit_predict(x), y)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_no_factor_of_a_product_hides_another(unit):
    y = torch.arange(2).repeat(80)
    informative = y + 0.05 * torch.randn(160)
    columns = (
        (torch.randn(160), 2 * informative) if unit > 1 else (informative, torch.randn(160) / 2)
    )
    x = torch.stack([unit * columns[0], columns[1]], 1)
    family = WrappedNormalFamily(geoopt.ProductManifold((geoopt.Euclidean(1), 1), (Torus(), 1)))
    assert same_clusters(DPMixture(family, n_samples=5, random_state=0).fit(x).labels_, y)


@pytest.mark.parametrize("family", ["torus", "vmf", "gaussian"])
def test_rounded_values_get_no_cluster_each(family):
    y = torch.arange(2).repeat(300)
    angle = ((2.8 * y + 0.3 * torch.randn(600)) / 0.15).round()[:, None].double() * 0.15
    x = torch.cat([angle.cos(), angle.sin()], 1) if family == "vmf" else angle - 1
    model = DPMixture(family, n_samples=40, random_state=0).fit(x)
    assert same_clusters(model.labels_, y) and torch.equal(model.predict(x), model.labels_)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.long_except("3")
def test_a_regression_on_one_long_geodesic(seed):
    torch.manual_seed(seed)
    x = torch.linspace(-1, 1, 200).double()
    mean = expm(4 * x[:, None, None] * torch.tensor([1.0, -1]).diag())
    y = torchmix.distributions.SPDNormal(mean, 0.1).sample()
    model = torchmix.DPGeodesicRegression(30, random_state=seed).fit(x, y)
    assert model.score(x, y) > 0.99 and model.scale_ == pytest.approx(0.1, rel=0.15)


@seeds
def test_many_clean_subspaces(seed):
    torch.manual_seed(seed)
    y = torch.arange(16).repeat(40)
    bases = torch.linalg.qr(torch.randn(16, 60, 3)).Q
    x = (bases[y] @ torch.randn(len(y), 3, 1))[..., 0] + 1e-3 * torch.randn(len(y), 60)
    assert same_clusters(torchmix.SubspaceClustering(16, 3, random_state=0).fit_predict(x), y)


@pytest.mark.parametrize("rows", [50, 5000])
def test_a_stream_follows_a_turning_cluster_in_frames_of_any_size(rows):
    stream = torchmix.DDPVMFMeans(25)
    for angle in torch.arange(0, 120, 2.0).deg2rad():
        frame = torch.stack([angle.cos(), angle.sin(), 0 * angle]) + 0.03 * torch.randn(rows, 3)
        assert stream.partial_fit(frame).cluster_ids_.tolist() == [0]
