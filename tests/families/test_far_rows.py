"""A few far rows leave the other rows' clusters alone."""

import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

from tests.estimators import FAMILIES
from torchmix import DPGeodesicRegression, DPMixture, FiniteMixture
from torchmix.manifolds import expm

Y = np.arange(300) % 3
MIXTURES = {
    "dp": lambda family, extra: DPMixture(family, n_samples=5, random_state=0),
    "em": lambda family, extra: FiniteMixture(3 + extra, family, random_state=0),
    "gibbs": lambda family, extra: FiniteMixture(
        3 + extra, family, "gibbs", max_iter=6, random_state=0
    ),
}
every_mixture = pytest.mark.parametrize("mixture", MIXTURES)
FAR = {
    "near": [[3e3, -2e3]],
    "far": [[1e9, 1e9]],
    "one column": [[0, -1e15]],
    "a fill value": [[9.97e36, 9.97e36]],
    "two": [[1e7, 0], [-1e12, 1e12]],
}


def noise(*shape):
    return np.random.default_rng(0).normal(size=(300, *shape))


def assert_recovered(model, x):
    model.fit(x)
    assert adjusted_rand_score(Y, model.labels_[:300]) > 0.97
    assert np.isfinite(model.score_samples(x)).all() and np.isfinite(model.predict_proba(x)).all()


@every_mixture
@pytest.mark.parametrize("prior", ["half-t", "conjugate", "conditional"])
@pytest.mark.parametrize("far", FAR)
def test_gaussians(mixture, prior, far):
    x = np.vstack([10 * np.eye(3, 2)[Y] + noise(2), FAR[far]]).astype(np.float32)
    assert_recovered(MIXTURES[mixture](FAMILIES[prior], len(FAR[far])), x)


@every_mixture
def test_a_stand_in_value_in_a_fifth_of_the_rows(mixture):
    x = 10 * np.eye(3, 2)[Y] + noise(2)
    assert_recovered(MIXTURES[mixture]("gaussian", 1), np.vstack([x, noise(2)[:75] - [999_999, 0]]))


@every_mixture
def test_a_tight_majority_does_not_make_the_others_far(mixture):
    x = np.vstack(
        [10 * np.eye(3, 2)[Y] + noise(2), *[1e-4 * noise(2) + 30 + 1e-5 * k for k in range(3)]]
    )
    assert_recovered(MIXTURES[mixture]("gaussian", 1), x)


@every_mixture
@pytest.mark.parametrize("family", ["vmf", "tangent", "low-rank", "watson"])
def test_directions_in_a_small_cap(mixture, family):
    """As are the coordinates of places in one city, with a row at latitude and longitude 0."""
    x = np.eye(6)[5] + 1e-3 * (np.eye(6)[Y] + 0.05 * noise(6))
    assert_recovered(MIXTURES[mixture](FAMILIES[family], 1), np.vstack([x, np.eye(6)[4]]))


@every_mixture
@pytest.mark.parametrize("far", [[1e30, 1e30, 1e30], [1e6, 1, 1e-6]])
def test_covariances(mixture, far):
    logs = 0.1 * (np.eye(3)[Y, :, None] * np.eye(3) + 0.05 * noise(3, 3))
    x = np.concatenate([expm(torch.from_numpy(logs)).numpy(), np.diag(far)[None]])
    assert_recovered(MIXTURES[mixture]("spd", 1), x)


def test_a_far_covariate():
    x = np.linspace(-1, 1, 100)
    y = np.exp(3 * np.abs(x) + 0.05 * noise()[:100])[:, None, None]
    model = DPGeodesicRegression(5, random_state=0).fit(np.r_[x, 1e9], np.r_[y, y[:1]])
    assert model.score(x, y) > 0.95


def test_a_far_new_row_scores_lowest_and_gets_a_label():
    model = MIXTURES["em"]("gaussian", 0).fit((10 * np.eye(3, 2)[Y] + noise(2)).astype(np.float32))
    new = np.array([[0, 0], [1e4, 0], [3e38, -3e38]], np.float32)
    assert (np.diff(model.score_samples(new)) < 0).all()
    np.testing.assert_allclose(model.predict_proba(new).sum(1), 1, rtol=1e-6)
