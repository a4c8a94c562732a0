"""The peaks and credible regions of mixtures, and the moments of their components."""

import math

import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.stats import chi2, kstest
from torch.testing import assert_close

from tests.geometries import MANIFOLDS
from torchmix import distributions, functional, nn
from torchmix._core.geoopt import geoopt
from torchmix.distributions import mixture_of
from torchmix.manifolds import Rotations, Torus, from_quaternion, to_quaternion

LAYERS = {
    "vmf": lambda k: nn.VonMisesFisherOutput(4, 6, k),
    "tangent": lambda k: nn.TangentGaussianOutput(4, 3, k, rank=2),
    "axis": lambda k: nn.WatsonOutput(4, 3, k),
    "plane": lambda k: nn.WatsonOutput(4, 6, k, rank=2),
    "spd": lambda k: nn.SPDNormalOutput(4, 2, k),
    "spd_tangent": lambda k: nn.SPDTangentGaussianOutput(4, 3, k),
}
for _name, _make in MANIFOLDS.items():
    LAYERS[f"on_{_name}"] = lambda k, make=_make: nn.WrappedNormalOutput(4, *make(), k)
every_layer = pytest.mark.parametrize("name", LAYERS)


def varied(name, count, laws):
    """Return a batch of float64 laws that are elliptical, unlike, and not so wide as to fold."""
    layer = LAYERS[name](count).double().requires_grad_(False)
    layer.pace.fill_(0.7)
    layer._bias()[:, 0] += 2 if name in ("vmf", "axis", "plane") else -1.3
    return layer(4 * torch.randn(laws, 4).double())


@every_layer
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.long_except("[13]-(vmf|on_torus)")
def test_levels_of_a_laws_own_draws_are_uniform(name, count):
    """Each law has its own draws, so the levels are independent. One alarm in 10,000 is false."""
    law = varied(name, count, 400)
    levels = law.credible_level(law.sample(), n_samples=20)
    assert levels.shape == (400,) and kstest(levels, "uniform").pvalue > 1e-4


def test_levels_of_a_gaussian_are_chi_squared():
    law = nn.Mixture(nn.Gaussian(torch.zeros(1, 3), 4 * torch.eye(3)[None]))()
    x = 2 * torch.randn(5, 7, 3)
    generators = (torch.Generator().manual_seed(1) for _ in range(2))
    levels, again = (law.credible_level(x, generator) for generator in generators)
    exact = torch.from_numpy(chi2.cdf(x.square().sum(-1) / 4, 3))
    assert torch.equal(levels, again) and (levels - exact).abs().max() < 4 * 0.5 / 16384**0.5


def test_a_flat_law_has_uniform_levels_and_nan_has_none():
    law = distributions.VonMisesFisher(torch.eye(3)[0], 0.0, validate_args=False)
    assert kstest(law.credible_level(law.sample((500,))), "uniform").pvalue > 1e-4
    assert law.credible_level(torch.full((3,), math.nan)).isnan()


@every_layer
@pytest.mark.long_except("vmf|on_torus")
def test_no_draw_is_denser_than_the_highest_mode(name):
    law = varied(name, 4, 12)
    with torch.inference_mode():
        points, masses = law.modes()
    assert points.shape == (12, 4, *law.event_shape) and law.support.check(points).all()
    assert_close(masses.sum(1), torch.ones(12).double())
    assert (masses.diff(dim=1) <= 0).all()
    highest = law.log_prob(points.movedim(1, 0)).amax(0)
    assert (law.log_prob(law.sample((500,))) <= highest + 1e-3).all()


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(("gap", "peaks"), [(0.0, 1), (1.9, 1), (3.2, 2), (40.0, 2)])
def test_two_gaussians_have_the_peaks_of_a_line_search(gap, peaks, unit):
    units = torch.tensor([unit, 1.0]).double()
    centres = torch.tensor([[0.0, 5], [gap, 5]]).double() * units
    law = nn.Mixture(nn.Gaussian(centres, units.square().diag()), torch.tensor([0.6, 0.4]).log())()
    points, masses = law.modes()

    def depth(t):
        return -math.log(0.6 * math.exp(-t * t / 2) + 0.4 * math.exp(-((t - gap) ** 2) / 2))

    bounds = [(-1, gap + 1)] if peaks == 1 else [(-1, 1), (gap - 1, gap + 1)]
    exact = [minimize_scalar(depth, bounds=ends).x for ends in bounds]
    assert (points[:peaks, 0] / unit).tolist() == pytest.approx(exact, abs=1e-3)
    assert masses.tolist() == pytest.approx([1, 0] if peaks == 1 else [0.6, 0.4])


def test_a_component_in_a_valley_climbs_out_of_it():
    centres = torch.tensor([[-2.0], [0], [2]])
    law = nn.Mixture(nn.IsotropicGaussian(centres, 1.0), torch.tensor([0.0, -4, 0]))()
    assert (law.modes()[1] > 0).sum() == 2


def test_an_axis_is_one_mode_and_so_is_an_angle_across_the_cut():
    axes = torch.tensor([[1.0, 0, 0], [-1, 0.1, 0], [0, 0, 1]])[:, :, None]
    masses = nn.Mixture(nn.GeneralizedWatson(axes, 30.0))().modes()[1]
    assert masses.tolist() == pytest.approx([2 / 3, 1 / 3, 0])
    angles = nn.WrappedNormal(Torus(), torch.tensor([[3.0], [-3.0]]), 0.5)
    points, masses = nn.Mixture(angles)().modes()
    assert masses.tolist() == [1, 0] and float(points[0].abs()) == pytest.approx(math.pi, abs=1e-3)


@pytest.mark.parametrize("scale", [1.0, 1.5, 3.0])
def test_the_spikes_of_a_wide_law_are_no_modes(scale):
    """On a sphere there is one opposite the centre, and on rotations one at the centre itself."""
    centres = torch.nn.functional.normalize(torch.tensor([[1.0, 0, 0], [-1, 0.3, 0]]))
    wide = distributions.TangentGaussian(centres, scale)
    points, masses = mixture_of(torch.tensor([0.0, -12]), wide).modes()
    assert masses[1] == 0 and points[0, 0] > 0.99
    poses = from_quaternion(torch.tensor([[1.0, 0, 0, 0], [1, 0.3, 0, 0]]))
    both = distributions.WrappedNormal(Rotations(), poses, torch.tensor([0.4, scale]))
    points, masses = mixture_of(torch.zeros(2), both).modes()
    assert masses[1] == 0 and Rotations().dist(points[0], poses[0]) < 0.05


@pytest.mark.parametrize("family", ["vmf", "gaussian", "watson", "tangent_gaussian"])
def test_batched_fits_have_modes_at_their_clusters(family, device):
    x = (torch.eye(3).repeat(2, 40, 1) + 0.05 * torch.randn(2, 120, 3)).to(device)
    law = functional.fit_mixture(x.requires_grad_(), 3, family).distribution
    points, masses = law.modes()
    assert (points.abs().amax(1) > 0.95).all() and (masses - 1 / 3).abs().max() < 0.01
    assert law.credible_level(points[:, 0]).max() < 0.5


def test_moments_are_those_of_the_draws():
    basis = torch.linalg.qr(torch.randn(2, 4, 2)).Q
    matrix = torch.tensor([[2.0, 1], [1, 3]])
    components = [
        distributions.VonMisesFisher(basis[..., 0], torch.tensor([0.0, 5])),
        distributions.GeneralizedWatson(basis, 6.0),
        distributions.SymmetricNormal(matrix.expand(2, 2, 2), matrix),
        distributions.WrappedNormal(geoopt.Euclidean(1), basis[..., 0], 0.5, basis),
    ]
    for law in (mixture_of(torch.randn(2), parts) for parts in components):
        draws = law.sample((20_000,))
        for exact, terms in ((law.mean, draws), (law.variance, (draws - law.mean).square())):
            assert ((terms.mean(0) - exact).abs() < 4.5 * terms.std(0) / 20_000**0.5).all()


@pytest.mark.parametrize("name", ["spd", "tangent", "on_torus"])
@pytest.mark.parametrize("moment", ["mean", "variance"])
def test_a_moment_with_no_closed_form_says_what_to_use(name, moment):
    with pytest.raises(NotImplementedError, match="modes"):
        getattr(varied(name, 2, 1), moment)


@every_layer
def test_a_generator_decides_a_mixtures_draws(name):
    law = varied(name, 2, 3)
    before = torch.get_rng_state()
    first, again = (law.sample((2,), torch.Generator().manual_seed(1)) for _ in range(2))
    assert torch.equal(first, again) and torch.equal(before, torch.get_rng_state())


def test_targets_are_read_as_estimators_read_rows():
    for name in ("vmf", "tangent", "axis", "on_sphere"):
        for count in (1, 2):
            law = varied(name, count, 5)
            x = law.sample()
            assert_close(law.log_prob(9.81 * x), law.log_prob(x))
            with pytest.raises(ValueError, match="dimension"):
                law.log_prob(x[:, :1])
    law = varied("on_rotations", 2, 5)
    x = law.sample()
    assert_close(law.log_prob(-2 * to_quaternion(x)), law.log_prob(x))


@every_layer
@pytest.mark.parametrize("count", [1, 3])
def test_a_layer_starts_from_its_targets(name, count):
    """They are far tighter than its default, and in small units where the manifold has any."""
    source = LAYERS[name](1).double().requires_grad_(False)
    source._bias()[:, 0] = 9 if name in ("vmf", "axis", "plane") else -5
    truth = source(torch.zeros(4))
    unit = 1e-10 if name.startswith("spd") else 1
    x = truth.sample((300,))
    layer = LAYERS[name](count).start_from(unit * x)
    found = layer(torch.zeros(4)).log_prob((unit * x).float()).mean()
    # The truth's density is the same in any units, since the volume of matrices is.
    assert found > truth.log_prob(x).mean() - truth._chart.size


def test_a_layer_learns_in_any_units():
    x = torch.randn(256, 3)
    for unit in (1e-8, 1e8):
        targets = unit * (50 + x + 0.1 * torch.randn(256, 3))
        layer = nn.WrappedNormalOutput(3, geoopt.Euclidean(1), 3).start_from(targets)
        optimizer = torch.optim.Adam(layer.parameters(), 0.03)
        for _ in range(150):
            optimizer.zero_grad()
            (-layer(x).log_prob(targets).mean()).backward()
            optimizer.step()
        assert ((layer(x).mode - targets) / unit).std() < 0.15


def test_bad_targets_are_refused_and_change_nothing():
    layer = nn.SPDNormalOutput(4, 2)
    for targets, cause in (
        (-torch.eye(2).repeat(3, 1, 1), "off the manifold"),
        (torch.eye(2), "two"),
    ):
        with pytest.raises(ValueError, match=cause):
            layer.start_from(targets)
    assert layer.spread == 1 and not layer.centre.any()


def test_draws_that_float32s_ball_cannot_hold_are_refused():
    for dtype in (torch.float64, torch.float32):
        law = nn.WrappedNormal(geoopt.PoincareBall(), torch.zeros(400, dtype=dtype), 1.0)
        if dtype == torch.float64:
            radius = 2 * law.sample((50,)).norm(dim=1).atanh()
            assert float(radius.mean()) == pytest.approx(20, abs=0.5)
    with pytest.raises(ValueError, match="float32"):
        law.sample((50,))


def test_a_thin_law_on_the_torus_has_the_flat_density():
    for scale in (1e-3, 1e-5):
        law = distributions.WrappedNormal(Torus(), torch.zeros(2), scale, 0.1 * torch.ones(2, 1))
        flat = -math.log(2 * math.pi * scale * math.sqrt(0.02 + scale**2))
        assert float(law.log_prob(torch.zeros(2))) == pytest.approx(flat, abs=1e-4)
    thinner = distributions.WrappedNormal(Torus(), torch.zeros(2), 1e-12, 0.1 * torch.ones(2, 1))
    assert flat < thinner.log_prob(torch.zeros(2)) < math.inf


@every_layer
def test_zeros_are_taken_to_a_point_with_a_gradient(name):
    law = varied(name, 1, 1)
    transform = torch.distributions.transform_to(law.support)
    free = torch.zeros(transform.inverse_shape(law.event_shape), dtype=torch.float64)
    point = transform(free.requires_grad_())
    law.log_prob(point).sum().backward()
    assert law.support.check(point) and free.grad.isfinite().all() and free.grad.any()
