import warnings

import numpy as np
import pytest
import torch

from tests.estimators import fit_silently, topics
from tests.inference.dp.posteriors import FIVE
from tests.inference.test_long_fits import at_step
from torchmix import DPMixture
from torchmix._inference.dp.diagnostics import effective_size, rhat
from torchmix._inference.dp.sampler import Sampler


@pytest.fixture(scope="module")
def arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    return arviz


@pytest.mark.parametrize("steps", [4, 5, 9, 50, 501])
@pytest.mark.parametrize("memory", [-0.7, 0, 0.6, 0.99])
def test_diagnostics_are_arvizs(arviz, steps, memory):
    rng = np.random.default_rng(0)
    draws = rng.standard_t(3, (3, steps))
    for step in range(1, steps):
        draws[:, step] += memory * draws[:, step - 1]
    for values in (draws, draws.round(), draws * [[1], [1], [5]], draws + [[0], [0], [3]]):
        assert rhat(values) == pytest.approx(arviz.rhat(values))
        assert effective_size(values) == pytest.approx(arviz.ess(values))


def test_constant_and_short_chains():
    assert rhat(np.ones((2, 10))) == 1 and effective_size(np.ones((2, 10))) == 20
    assert rhat(np.arange(2)[:, None].repeat(10, 1)) == np.inf
    assert np.isnan([rhat(np.ones((2, 3))), effective_size(np.ones((2, 0)))]).all()


def test_chains_that_mix_agree_and_are_pooled(arviz):
    model = DPMixture(n_chains=3, n_samples=200, keep_samples=True, random_state=0)
    trace = fit_silently(model, FIVE).trace_
    assert model.rhat_.keys() == model.ess_.keys() < trace.keys()
    counts = trace["n_clusters"][trace["sampling"]].reshape(3, 200)
    assert model.rhat_["n_clusters"] == pytest.approx(arviz.rhat(counts))
    assert model.ess_["n_clusters"] == pytest.approx(arviz.ess(counts))
    assert torch.equal(model.label_samples_.amax(1) + 1, torch.from_numpy(counts.ravel()))
    np.testing.assert_allclose(model.n_clusters_posterior_, np.bincount(counts.ravel()) / 600)


def test_chains_that_stay_near_their_starts_are_reported():
    x = topics([10] * 40, 64, 0.7)[0]
    with pytest.warns(UserWarning, match="chains disagree"):
        model = DPMixture(n_chains=4, n_warmup=0, n_samples=10, random_state=0).fit(x)
    assert model.rhat_["n_clusters"] > 1.5 and model.n_clusters_ > 30


@pytest.mark.filterwarnings("ignore:the chains disagree")
@pytest.mark.parametrize("chains", [2, 4])
def test_chains_resume_from_a_checkpoint(chains, tmp_path, monkeypatch):
    settings = {"n_chains": chains, "n_warmup": 1, "n_samples": 15, "random_state": 0}
    whole = DPMixture(**settings).fit(FIVE)
    model = DPMixture(**settings, checkpoint=tmp_path / "fit", checkpoint_every=3)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        at_step(patch, Sampler, 8, lambda: 1 / 0)
        model.fit(FIVE)
    np.testing.assert_array_equal(model.fit(FIVE).trace_["log_joint"], whole.trace_["log_joint"])
