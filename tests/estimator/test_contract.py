"""Every family through every algorithm, and the promises that all estimators make."""

import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

import torchmix
from tests.estimators import FAMILIES, clusters, every_estimator, make, same_clusters
from tests.guards import device_guard
from torchmix import DPMixture, FiniteMixture
from torchmix.families import GaussianFamily
from torchmix.families._names import as_family

ALGORITHMS = {
    "dp": lambda family: DPMixture(family, alpha=None, n_samples=8, keep_samples=True),
    **{
        method: lambda family, method=method: FiniteMixture(
            3, family, method, n_init=2, max_iter=12
        )
        for method in ("em", "hard", "gibbs")
    },
}


def predictive(model, x):
    """The mean of the draws' densities, each with its chance of a new cluster."""
    each, encoded = [], model._encode(x)[1].read(slice(None))
    for draw in model._draws:
        known = draw.model.module(draw.params).log_prob(x.double()[:, None]) + draw.sizes.log()
        new = draw.model.log_prior_predictive(encoded) + draw.alpha.log()
        each.append(known.logsumexp(1).logaddexp(new) - (draw.sizes.sum() + draw.alpha).log())
    return torch.stack(each).logsumexp(0) - math.log(len(each))


# The matrices have one size.
SHAPES = [(name, dim) for name in FAMILIES for dim in ([6] if "spd" in name else [6, 40])]


@pytest.mark.parametrize(("family", "dim"), SHAPES)
@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.long_except("dp-(vmf|tangent|watson|spd|half-t)-6", "em-.*-6", ".*-vmf-40")
def test_every_family_works_in_every_algorithm(family, algorithm, dim, device):
    if isinstance(as_family(FAMILIES[family]), GaussianFamily):
        dim = min(dim, 18)  # These rows are too few for full covariances in more.
    x, y = clusters(family, 600, dim=dim)
    x = torch.from_numpy(x).to(device)
    model = ALGORITHMS[algorithm](FAMILIES[family]).set_params(random_state=0)
    with device_guard():
        model.fit(x)
        shares, density, labels = model.predict_proba(x), model.score_samples(x), model.predict(x)
    assert same_clusters(labels, y)
    assert torch.equal(labels, model.labels_) and torch.equal(shares.argmax(1), labels)
    assert (shares.sum(1) - 1).abs().max() < 1e-5 and density.dtype == x.dtype
    # Modules are written apart from families, so they can judge the density of every row.
    module = model.model_.log_prob(x)
    expected = predictive(model, x) if model._draws else module
    assert (expected - density).abs().max() < 2e-3
    # On these rows the mode and the draws differ by under half a nat for each parameter.
    assert (module - density).sum().abs() < model.n_clusters_ * (model._model.n_parameters + 1) / 2
    module.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.model_.parameters())
    assert all(len(values) and np.isfinite(values).all() for values in model.trace_.values())


@every_estimator
@pytest.mark.long_except("embedding|kmeans|dp-means|stream|.*-vmf")
def test_a_fit_is_reproducible_and_touches_no_global_state(name, device):
    x = torch.from_numpy(clusters(name, 150, count=1)[0]).to(device)
    state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    with device_guard():
        first = make(name).fit(x)
    with torch.autocast(device.type, dtype=torch.bfloat16), torch.inference_mode():
        second = make(name).fit(x)
    make(name, random_state=None).fit(x)
    assert torch.equal(first.labels_, second.labels_)
    assert torch.equal(first.cluster_centers_, second.cluster_centers_)
    assert torch.equal(state, torch.get_rng_state())
    np.testing.assert_array_equal(numpy_state, np.random.get_state()[1])


@every_estimator
def test_labels_count_from_the_largest_and_survive_pickling(name):
    x, y = clusters(name, 300)
    x = x[np.arange(300) < 100 * (y + 1)]
    model = make(name)
    labels = make_pipeline(FunctionTransformer(), model).fit_predict(x)
    if name != "stream":
        assert np.bincount(labels).tolist() == [100, 67, 34]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(x), labels)


RANDOM = "weights and repeats agree in law, but use the random numbers differently"
CANNOT_APPLY = {
    "check_sample_weight_equivalence_on_dense_data": RANDOM,
    "check_sample_weight_equivalence_on_sparse_data": RANDOM,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name",
    ["embedding", "kmeans", "dp-means", "stream", "subspace", "dp-vmf", "dp-half-t", "finite-vmf"],
)
@pytest.mark.long_except("embedding", "kmeans")
def test_scikit_learns_checks(name):
    excused = dict(CANNOT_APPLY)
    if name.endswith("vmf"):
        reason = "the check takes whatever has predict_proba for a classifier"
        excused |= {f"check_estimator_sparse_{kind}": reason for kind in ("array", "matrix")}
    results = check_estimator(make(name), expected_failed_checks=excused, on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def test_import_is_silent_and_light():
    code = "import sys, torchmix; assert not {'lightning', 'matplotlib'} & set(sys.modules)"
    result = subprocess.run([sys.executable, "-W", "error", "-c", code], capture_output=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, b"", b"")
    assert all(hasattr(torchmix, name) for name in torchmix.__all__)


@pytest.mark.parametrize("family", ["vmf", "tangent_gaussian", "watson"])
def test_the_posterior_predictive_has_unit_mass(family):
    """With so few rows, the chance of a new cluster is a fifth of it."""
    x = torch.eye(3)[0] + 0.3 * torch.randn(12, 3)
    model = DPMixture(family, alpha=3.0, n_samples=10, random_state=0).fit(x)
    density = 4 * math.pi * model.score_samples(torch.randn(50_000, 3)).exp()
    assert abs(density.mean() - 1) < 4 * density.std() / len(density) ** 0.5
