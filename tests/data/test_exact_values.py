"""Nothing of a user's values or names is dropped in silence."""

import inspect

import numpy as np
import pyarrow
import pytest
import torch

import torchmix
from tests.estimators import clusters, every_estimator, make, same_clusters
from torchmix import distributions, functional, manifolds, nn
from torchmix.heads import ClusteringHead
from torchmix.regression import PrincipalGeodesicAnalysis

HERMITIAN, EYE = torch.tensor([[2, 1j], [-1j, 2]]), torch.eye(2)


@pytest.mark.parametrize(
    "call",
    [
        lambda: manifolds.SPD().dist(EYE, HERMITIAN),
        lambda: manifolds.SPD().logmap(HERMITIAN, EYE),
        lambda: manifolds.Sphere().dist(EYE, HERMITIAN),
        lambda: manifolds.logm(HERMITIAN),
        lambda: manifolds.karcher_mean(manifolds.SPD(), HERMITIAN[None]),
        lambda: manifolds.OnlineFrechetMean().update(HERMITIAN),
        lambda: distributions.SPDNormal(HERMITIAN, 1.0),
        lambda: distributions.SPDNormal(EYE, 1.0).log_prob(HERMITIAN),
        lambda: nn.SPDNormal(EYE, 1.0).fit(HERMITIAN[None].numpy()),
        lambda: ClusteringHead(2, "spd", 2)(HERMITIAN[None]),
        lambda: functional.fit_mixture(EYE[None], 1, "spd", init=HERMITIAN[None]),
        lambda: make("finite-spd").fit(HERMITIAN.repeat(5, 1, 1)),
    ],
)
def test_complex_values_are_refused(call):
    with pytest.raises((TypeError, ValueError), match="(?i)complex"):
        call()


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64])
def test_batched_fits_keep_the_digits_of_timestamps(dtype):
    y = torch.arange(90) % 3
    x = (1_700_000_000 + 60 * y + torch.randint(-4, 5, (90,)))[:, None].to(dtype)
    assert same_clusters(functional.fit_mixture(x, 3, "gaussian", init=x[:3]).labels, y)
    assert same_clusters(functional.dp_mixture(x, "gaussian", n_samples=0).labels, y)


@pytest.mark.parametrize("form", [pyarrow.table, pyarrow.record_batch])
def test_the_names_of_arrow_columns_are_read(form):
    table = form({f"c{k}": column for k, column in enumerate(clusters("vmf")[0].T)})
    model = make("kmeans").fit(table)
    assert list(model.feature_names_in_) == table.column_names
    with pytest.raises(ValueError, match="expected the columns"):
        model.predict(table.select(table.column_names[::-1]))


@every_estimator
def test_rows_may_be_named_in_either_case(name):
    x = clusters(name, 30)[0]
    model = make(name).fit(X=x)
    assert np.array_equal(model.predict(X=x), model.predict(x=x))
    assert np.array_equal(make(name).fit_predict(X=x), model.labels_)
    assert model.score(X=x) == model.score(x) and "x" in inspect.signature(model.fit).parameters


def test_regressors_and_transformers_take_either_case_too():
    y, t = clusters("spd", 30)[0], np.arange(30.0)[:, None]
    assert torchmix.GeodesicRegression().fit(X=t, y=y).predict(X=t).shape == y.shape
    model = PrincipalGeodesicAnalysis(2).fit(X=y)
    assert np.array_equal(model.transform(X=y), model.transform(x=y))


@pytest.mark.parametrize("estimator", [torchmix.DPVMFMeans, torchmix.DDPVMFMeans])
@pytest.mark.parametrize("radius", [1e-9, 0.01, 0.1])
def test_copies_share_a_cluster_at_any_radius(estimator, radius):
    labels = estimator(radius).fit_predict(torch.randn(50, 768).repeat(4, 1))
    assert same_clusters(labels, torch.arange(200) % 50)


@pytest.mark.parametrize("family", ["gaussian", "tangent_gaussian"])
def test_covariances_beyond_memory_are_refused(family, monkeypatch):
    monkeypatch.setattr("torchmix._core.limits.device_memory", lambda _: 1e8)
    with pytest.raises(ValueError, match="full covariances in 2,000 dimensions.*memory"):
        functional.fit_mixture(torch.randn(4, 2000), 2, family)
