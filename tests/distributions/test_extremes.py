import math

import pytest
import torch
from torch.distributions import kl_divergence

from torchmix._core.linalg import orthonormalize
from torchmix._core.vectors import unit
from torchmix.distributions import GeneralizedWatson, SPDNormal, TangentGaussian, VonMisesFisher
from torchmix.manifolds import Grassmann
from torchmix.special import bessel_ratio

BUILDERS = {
    "vmf": VonMisesFisher,
    "watson": lambda loc, kappa, **options: GeneralizedWatson(loc[..., None], kappa, **options),
    "tangent": lambda loc, kappa, **options: TangentGaussian(loc, (kappa + 1).rsqrt(), **options),
}


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize("dim", [2, 3, 768])
@pytest.mark.parametrize("kappa", [0.0, 1e-8, 1e8])
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_extreme_parameters_stay_finite(name, dim, kappa, sign):
    loc = (sign * torch.eye(dim)[0]).requires_grad_()
    kappa = torch.tensor(kappa, requires_grad=True)
    p = BUILDERS[name](loc, kappa)
    x = torch.cat([p.rsample((50,)), torch.stack([loc, -loc]).detach()])
    values = p.log_prob(x)
    gradients = torch.autograd.grad(values.sum() + x.sum(), (loc, kappa))
    assert all(t.isfinite().all() for t in (x, values, *gradients))


@pytest.mark.parametrize("name", BUILDERS)
def test_nan_parameters_give_nan_samples(name):
    p = BUILDERS[name](torch.eye(3)[0], torch.tensor(math.nan), validate_args=False)
    assert p.sample((3,)).isnan().all()
    assert SPDNormal(torch.eye(3), math.nan, validate_args=False).sample().isnan().all()


@pytest.mark.parametrize(("dim", "kappa"), [(5, 2.0), (2, 0.1), (3, 1e4), (768, 300.0), (64, 1e5)])
def test_vmf_gradient_in_concentration_is_unbiased(dim, kappa):
    count = 5000 if dim > 5 else 100_000
    kappas = torch.full((count,), kappa, dtype=torch.float64, requires_grad=True)
    cosine = VonMisesFisher(torch.eye(dim, dtype=torch.float64)[0], kappas).rsample()[:, 0]
    (slopes,) = torch.autograd.grad(cosine.sum(), kappas)
    mean = bessel_ratio(dim / 2 - 1, kappas[0].detach())
    assert abs(cosine.mean() - mean) < 4 * cosine.std() / count**0.5
    exact = 1 - mean**2 - (dim - 1) * mean / kappa
    assert abs(slopes.mean() - exact) < 4 * slopes.std() / count**0.5


@pytest.mark.parametrize(
    ("dim", "rank", "kappa"), [(1024, 1, 1024.0), (1024, 1, 1e5), (50, 49, 400.0)]
)
def test_watson_samples_in_hard_regimes(dim, rank, kappa):
    p = GeneralizedWatson(torch.eye(dim, rank, dtype=torch.float64), kappa)
    values = p.log_prob(p.sample((4000,)))
    assert abs(values.mean() + p.entropy()) < 4 * values.std() / 4000**0.5


def test_fisher_rao_is_the_curvature_of_kl():
    basis = torch.eye(9, 3, dtype=torch.float64)
    step = 1e-4 * Grassmann().proju(basis, torch.randn_like(basis))
    p = GeneralizedWatson(basis, 20.0)
    q = GeneralizedWatson(Grassmann().expmap(basis, step), 20.01)
    g, f = p.fisher_rao()
    assert p.symmetric_kl(q).item() == pytest.approx(
        (g * step.square().sum() + f * 1e-4).item() / 2, rel=2e-3
    )


def test_background_kl_is_the_mean_over_random_subspaces():
    p = GeneralizedWatson(torch.eye(30, 4), 50.0)
    values = kl_divergence(
        p, GeneralizedWatson(torch.Tensor(Grassmann().random(2000, 30, 4)), 50.0)
    )
    assert abs(values.mean() - p.background_kl()) < 4 * values.std() / 2000**0.5


def test_wrapped_tangent_gaussian_has_unit_mass_in_high_dimension():
    dim, angle = 40, torch.linspace(0, math.pi, 20_001, dtype=torch.float64)[1:-1]
    x = torch.nn.functional.pad(torch.stack([angle.cos(), angle.sin()], 1), (0, dim - 2))
    ring = math.log(2) + (dim - 1) / 2 * math.log(math.pi) - math.lgamma((dim - 1) / 2)
    for scale in (0.05, 0.5, 2.0):
        log_prob = TangentGaussian(torch.eye(dim, dtype=torch.float64)[0], scale).log_prob(x)
        mass = (log_prob + ring + (dim - 2) * angle.sin().log()).exp().sum() * math.pi / 20_000
        assert mass.item() == pytest.approx(1.0, abs=1e-3)


@pytest.mark.parametrize(
    "build",
    [
        lambda: VonMisesFisher(torch.ones(3), 1.0),
        lambda: VonMisesFisher(torch.eye(3)[0], -1.0),
        lambda: VonMisesFisher(torch.eye(3), torch.ones(2)),
        lambda: GeneralizedWatson(torch.eye(3), 1.0),
        lambda: TangentGaussian(torch.eye(3)[0], 1.0, torch.ones(2, 1)),
        lambda: SPDNormal(torch.ones(2, 2), 1.0),
    ],
)
def test_bad_parameters_are_refused(build, monkeypatch):
    # Any use of torch.compile turns validation off for the whole process.
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)
    with pytest.raises(ValueError):
        build()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_parameters_in_half_precision_are_put_back_on_their_manifold(dtype):
    loc = torch.nn.functional.normalize(torch.randn(32, 64).to(dtype))
    basis = torch.linalg.qr(torch.randn(64, 3)).Q.to(dtype)
    for make, given, exact, argument in [
        (VonMisesFisher, loc, unit(loc.float()), 1e4),
        (TangentGaussian, loc, unit(loc.float()), 0.01),
        (GeneralizedWatson, basis, orthonormalize(basis.float()), 1e4),
    ]:
        law, expected = make(given, argument, validate_args=True), make(exact, argument)
        x = expected.sample((3,)).to(dtype)
        torch.testing.assert_close(law.log_prob(x), expected.log_prob(unit(x.float())))
        with pytest.raises(ValueError, match="constraint"):
            make(1.5 * given, argument, validate_args=True)
