"""What can't finish is refused at once, and what will be slow says so first."""

import warnings

import numpy as np
import pytest
import scipy.sparse
import torch

import torchmix
from tests.estimators import clusters, make
from torchmix._core import limits
from torchmix.distributions import SPDNormal
from torchmix.families._vmf import VMFModel


@pytest.fixture(autouse=True)
def _sixteen_gigabytes(monkeypatch):
    monkeypatch.setattr(limits, "device_memory", lambda _: 16e9)


def assert_warns_first(message, action):
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match=message):
        action()


def test_a_high_alpha_proposes_few_clusters_or_is_refused(monkeypatch):
    counts, draw = [], VMFModel.sample_prior
    monkeypatch.setattr(VMFModel, "sample_prior", lambda *a: counts.append(a[1]) or draw(*a))
    model = make("dp-vmf", alpha=1e4, n_warmup=0, max_clusters=64)
    assert model.fit(clusters("vmf")[0]).n_clusters_ >= 1 and 200 < max(counts) <= 257
    with pytest.raises(ValueError, match="alpha=1e.12 is too high"):
        model.set_params(alpha=1e12).fit(clusters("vmf")[0])


def test_co_clustering_of_too_many_rows():
    model = make("dp-vmf", keep_samples=True).fit(clusters("vmf")[0])
    model.label_samples_ = np.zeros((3, 100_000), int)
    with pytest.raises(ValueError, match=r"100,000 rows would need about 170 GB.*rows="):
        model.co_clustering()
    assert model.co_clustering([0, 99_999]).tolist() == [[1, 1], [1, 1]]


@pytest.mark.parametrize("family", ["tangent_gaussian", "gaussian"])
def test_full_covariances(family):
    fit = torchmix.DPMixture(family).fit
    assert_warns_first("1,536 dimensions will be slow.*rank", lambda: fit(torch.randn(10, 1536)))
    with pytest.raises(ValueError, match=r"20,000 dimensions would need about .* GB.*rank"):
        fit(torch.randn(10, 20_000))


@pytest.mark.parametrize(
    "model",
    [torchmix.SphericalKMeans(100), torchmix.FiniteMixture(100), torchmix.DPMixture()],
    ids=str,
)
def test_centres_over_many_sparse_columns(model):
    with pytest.raises(ValueError, match="16,777,216 columns would need.*n_features"):
        model.fit(scipy.sparse.eye_array(200, 2**24))
    assert_warns_first("will be slow", lambda: model.fit(scipy.sparse.eye_array(200, 2**21)))


def test_large_spd_matrices():
    with pytest.raises(ValueError, match="got 256 × 256.*fewer channels"):
        SPDNormal(torch.eye(256), 0.1).log_prob(torch.eye(256))
    with pytest.raises(ValueError, match="got 256 × 256"):
        torchmix.DPMixture("spd").fit(torch.eye(256).repeat(3, 1, 1))
    law = SPDNormal(torch.eye(128), 0.1)
    assert_warns_first("128 × 128 matrices will be slow", lambda: law.log_prob(torch.eye(128)))
