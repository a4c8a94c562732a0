from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.pipeline import make_pipeline
from torch.testing import assert_close

import torchmix
from benchmarks.suites.regression import local_geodesics, symmetric
from tests.estimators import same_clusters
from tests.guards import device_guard
from tests.inference.dp.posteriors import averaged_posterior
from tests.inference.dp.test_exactness import distance_to_enumeration
from torchmix import DPGeodesicRegression, GeodesicRegression
from torchmix._core.draws import Streams
from torchmix._inference.context import FitContext
from torchmix._inference.dp.step import Step, advance
from torchmix._inference.passes import fit_labels, measure
from torchmix.data import Rows
from torchmix.distributions import SPDNormal
from torchmix.manifolds import SPD, expm
from torchmix.regression import PrincipalGeodesicAnalysis, intrinsic_mse, intrinsic_r2
from torchmix.regression._clusters import cluster
from torchmix.regression._model import RegressionModel

REGRESSORS = {
    "geodesic": GeodesicRegression,
    "dp": lambda **settings: DPGeodesicRegression(5, random_state=0, **settings),
}
every_regressor = pytest.mark.parametrize("make", REGRESSORS.values(), ids=REGRESSORS)


@pytest.mark.parametrize("center", [True, False])
def test_noiseless_geodesics_are_recovered(center):
    x = torch.randn(60, 3, dtype=torch.float64) + 1
    base = expm(symmetric())
    slopes = 0.4 * symmetric(3)
    slopes = slopes / SPD().inner(base, slopes, keepdim=True).sqrt() * 0.6
    y = SPD().expmap(base, torch.tensordot(x - center * x.mean(0), slopes, 1))
    model = GeodesicRegression(center).fit(x, y)
    assert_close((model.base_, model.slopes_), (base, slopes), atol=1e-4, rtol=1e-4)
    assert model.score(x, y) == pytest.approx(1)


@pytest.mark.long
def test_a_path_of_three_pieces_is_learned():
    x, y, truth = local_geodesics(800, 3, 0.1, continuous=True)
    model = DPGeodesicRegression(30, random_state=0).fit(x[:300], y[:300])
    assert model.n_clusters_ == 3 and model.scale_ == pytest.approx(0.1, rel=0.1)
    floor = intrinsic_mse(y[300:], truth[300:])
    assert intrinsic_mse(y[300:], model.predict(x[300:])) < 1.3 * floor
    draws = model.sample(x[300:], 3, random_state=0)
    assert SPD().dist2(truth[300:], draws).median().item() == pytest.approx(floor, rel=0.25)
    assert model.score(x, y) == pytest.approx(intrinsic_r2(y, model.predict(x)))


@pytest.mark.parametrize("gap", [0, 20])
@pytest.mark.long_except("0")
def test_one_geodesic_is_one_cluster_however_the_covariates_lie(gap):
    x = torch.rand(1000, dtype=torch.float64) + gap * (torch.arange(1000) % 2)
    y = SPDNormal(expm(x[:, None, None] / x.max() * symmetric()), 0.3).sample()
    assert DPGeodesicRegression(5, random_state=0).fit(x, y).n_clusters_ == 1


@every_regressor
@pytest.mark.long_except("geodesic")
def test_units_constant_covariates_and_forms_change_nothing(make, tmp_path):
    x, y, _ = local_geodesics(150, 2, 0.1)
    with device_guard():
        model = make().fit(x, y)
        expected = model.score(x, y)
    table = pd.DataFrame({"time": 1e9 * x[:, 0].numpy() + 1e12, "constant": 7.0})
    other = make().fit(table, (1e-12 * y).float().numpy())
    assert other.score(table, 1e-12 * y) == pytest.approx(expected, abs=0.03)
    assert isinstance(other.predict(table), np.ndarray)
    stamps = (100 * x).long() + 1_700_000_000
    assert make().fit(stamps, y).score(stamps, y) == pytest.approx(expected, abs=0.03)
    assert make().fit(np.ones(150), y).score(np.ones(150), y) == pytest.approx(0, abs=0.05)
    assert make().fit(x[:1], y[:1]).predict(x).isfinite().all()
    assert SPD().check_point_on_manifold(model.predict(1e3 * x))
    torchmix.save(model, tmp_path / "model")
    assert torch.equal(torchmix.load(tmp_path / "model").predict(x), model.predict(x))


@every_regressor
def test_weights_act_as_repeats(make):
    x, y, _ = local_geodesics(150, 2, 0.1)
    weight = torch.randint(0, 3, (150,))
    weighted = make().fit(x, torch.where(weight[:, None, None] > 0, y, 50 * y), weight)
    repeated = make().fit(x.repeat_interleave(weight, 0), y.repeat_interleave(weight, 0))
    assert weighted.score(x, y) == pytest.approx(repeated.score(x, y), abs=0.03)
    if hasattr(weighted, "labels_"):
        assert same_clusters(weighted.labels_.repeat_interleave(weight), repeated.labels_)


@every_regressor
def test_bad_input_is_named(make):
    x, y, _ = local_geodesics(20, 1, 0.1)
    with pytest.raises(ValueError, match="19 rows and 20 responses"):
        make().fit(x[1:], y)
    with pytest.raises(ValueError, match=r"\[N, n, n\]"):
        make().fit(x, y.flatten(1))
    with pytest.raises(ValueError, match="features"):
        make().fit(x, y).predict(x.repeat(1, 2))
    for bad in (0 * y[3], -y[3], torch.ones(3, 3)):
        y[3] = bad
        with pytest.raises(ValueError, match=r"y has .*not positive definite at \[3\]"):
            make().fit(x, y)
    assert make(shrinkage=0.1).fit(x, y).predict(x).isfinite().all()


def small_model(size):
    x, y = torch.randn(size, 1, dtype=torch.float64), expm(0.5 * symmetric(size)[:, :2, :2])
    model = RegressionModel.for_pairs(Rows.of(x), Rows.of(y), 0.6)
    return model.pack(x, y), replace(model, slope_variance=model.slope_variance / 4)


def test_the_likelihood_gradient_and_bound_are_right():
    rows, model = small_model(30)
    context, labels = (
        FitContext(Rows.of(rows), Streams(0, rows.device)),
        torch.zeros(30, dtype=torch.long),
    )
    at = model.sample_prior(1, context.streams.shared)
    stats, move = measure(context, model, labels, at), 1e-6 * symmetric(1, 2)[..., :2, :2]
    moved = cluster(at.centre, at.variance, at.root @ expm(move[:, 0] / 2), at.slopes + move[:, 1:])
    change = (stats.square - measure(context, model, labels, moved).square) / 2
    assert change.item() == pytest.approx((stats.gradient * move).sum().item(), rel=1e-4)
    exact = model.paired(rows, at, labels)
    assert (model.scores(rows, at)[:, 0] >= exact).all()
    assert model.log_likelihood(stats, at).item() == pytest.approx(exact.sum().item())
    assert fit_labels(context, model, labels, 1)[0].square < stats.square


@pytest.mark.parametrize(
    ("steps", "limit"), [(600, 0.09), pytest.param(6000, 0.03, marks=pytest.mark.slow)]
)
@pytest.mark.long
def test_the_sampler_matches_an_enumerated_posterior(steps, limit):
    rows, model = small_model(3)
    prior, each = (
        model.sample_prior(100_000, torch.Generator().manual_seed(0)),
        torch.arange(100_000),
    )
    log_likelihood = torch.stack(
        [model.paired(row.expand(100_000, -1), prior, each) for row in rows]
    )
    assert (
        distance_to_enumeration(
            rows,
            model,
            averaged_posterior(log_likelihood),
            steps,
            lambda context, chain: advance(context, chain, Step())[0],
        )
        < limit
    )


def test_principal_geodesic_analysis_finds_the_geodesic():
    x, _, truth = local_geodesics(50, 1, 0.1)
    analysis = PrincipalGeodesicAnalysis(1)
    coordinates = analysis.fit_transform(truth)
    assert abs(np.corrcoef(coordinates[:, 0], x[:, 0])[0, 1]) == pytest.approx(1)
    assert analysis.explained_variance_ratio_.item() == pytest.approx(1)
    assert_close(analysis.inverse_transform(coordinates), truth)


def test_principal_geodesic_analysis_names_its_output_in_a_pipeline():
    steps = PrincipalGeodesicAnalysis(2), torchmix.FiniteMixture(2, "gaussian")
    pipeline = make_pipeline(*steps).set_output(transform="pandas")
    assert len(pipeline.fit_predict(expm(symmetric(30)).numpy())) == 30
    assert steps[1].feature_names_in_.tolist() == [f"principalgeodesicanalysis{k}" for k in (0, 1)]


def test_far_forecasts_are_positive_definite_in_float32():
    x = torch.linspace(0, 1, 60)[:, None]
    y = expm(
        x[..., None] * torch.tensor([[1.0, 0.5], [0.5, -1.0]])
        + 0.02 * symmetric(60)[:, :2, :2].float()
    )
    far = torch.linspace(5, 30, 40)[:, None]
    mixture = torchmix.DPGeodesicRegression(2, random_state=0).fit(x, y)
    for found in (
        torchmix.GeodesicRegression().fit(x, y).predict(far),
        mixture.predict(far),
        mixture.sample(far, 2, random_state=0),
        PrincipalGeodesicAnalysis(1).fit(y).inverse_transform(far / 2),
    ):
        assert found.dtype == torch.float32 and (torch.linalg.eigvalsh(found.double()) > 0).all()
    with pytest.raises(ValueError, match=r"rows \[1\] lie so far out"):
        PrincipalGeodesicAnalysis(1).fit(y).inverse_transform(torch.tensor([[1.0], [500.0]]))
