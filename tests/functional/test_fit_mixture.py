import pytest
import torch
from sklearn.mixture import GaussianMixture

from tests.estimators import FAMILIES, ONE_PRIOR_EACH, clusters, same_clusters
from tests.functional.problems import ragged
from tests.guards import device_guard
from torchmix import FiniteMixture
from torchmix._core.vectors import unit
from torchmix.families import Family, SPDFamily, VMFFamily
from torchmix.functional import fit_mixture
from torchmix.manifolds import expm

every_family = pytest.mark.parametrize("name", ONE_PRIOR_EACH)


def symmetric(name, x):
    return expm(x) if "spd" in name else x


@every_family
@pytest.mark.long_except("vmf|half-t")
def test_the_results_are_those_of_the_distribution(name, device):
    x, mask, y = (v.to(device) for v in ragged(name, (240, 180, 200)))
    with device_guard():
        fit = fit_mixture(x.requires_grad_(), 3, FAMILIES[name], mask=mask)
    assert all(map(same_clusters, fit.labels, y)) and fit.distribution.batch_shape == (3,)
    for k in range(3):
        rows = x[k, mask[k]] if "spd" in name or name == "half-t" else unit(x[k, mask[k]])
        density = fit.distribution.log_prob(rows[:, None].to(fit.log_likelihood.dtype))[:, k]
        assert density.sum().item() == pytest.approx(fit.log_likelihood[k].item(), abs=0.05)
    torch.testing.assert_close(fit.responsibilities.sum(2), mask.to(fit.responsibilities.dtype))
    fit.log_likelihood.sum().backward()
    assert not x.grad[~mask].any() and x.grad.isfinite().all() and x.grad[mask].any()


@every_family
@pytest.mark.long_except("vmf|tangent|watson|spd|half-t")
def test_it_reaches_the_likelihood_of_the_estimator(name):
    x = torch.from_numpy(clusters(name, 600)[0]).double()
    expected = FiniteMixture(3, FAMILIES[name], random_state=0, tol=1e-7).fit(x).score(x)
    assert fit_mixture(x, 3, FAMILIES[name]).log_likelihood / 600 > expected - 0.03


def test_overlapping_gaussians_are_scikit_learns():
    x = torch.randn(2000, 2).double() + 2.5 * (torch.arange(2000) % 3 == 0)[:, None]
    fit = fit_mixture(x, 2, "gaussian", n_iter=200)
    expected = GaussianMixture(2, tol=1e-10, max_iter=500, random_state=0).fit(x.numpy())
    shares = torch.from_numpy(expected.predict_proba(x.numpy())[:, (-expected.weights_).argsort()])
    torch.testing.assert_close(fit.responsibilities, shares, atol=1e-3, rtol=0)


@every_family
@pytest.mark.parametrize("seeded", [False, True])
@pytest.mark.long_except("False-(vmf|tangent|watson|spd|half-t)")
def test_gradients_are_right(name, seeded):
    event = (2, 2) if "spd" in name else (2,) if name == "half-t" else (5,)
    x, init = (
        (0.5 * torch.randn(*shape, *event).double() + 0.4).requires_grad_()
        for shape in ((2, 24), (2,))
    )
    mask = torch.arange(24) < torch.tensor([[24], [20]])

    def fit(x, init):
        init = None if seeded else symmetric(name, init)
        result = fit_mixture(symmetric(name, x), 2, FAMILIES[name], mask=mask, init=init, n_iter=2)
        law = result.distribution.component_distribution
        centres = law.basis if "watson" in name else law.loc
        return result.responsibilities, result.log_likelihood, centres

    assert torch.autograd.gradcheck(fit, (x, init), fast_mode=True)
    assert seeded or torch.autograd.grad(fit(x, init)[1].sum(), init)[0].abs().sum() > 1e-4


@every_family
@pytest.mark.parametrize("copies", [False, True])
@pytest.mark.long_except(".*-(vmf|half-t)")
def test_gradients_are_finite_when_a_component_empties(name, copies):
    x = torch.from_numpy(clusters(name, 60, count=2)[0])
    x = x[:2].repeat(30, *[1] * (x.ndim - 1)) if copies else x
    far = 1e4 * torch.eye(3) if "spd" in name else -9 * torch.eye(8)[7]
    init = torch.stack([x[0], x[1], far]).requires_grad_()
    fit = fit_mixture(x.requires_grad_(), 3, FAMILIES[name], init=init)
    assert fit.responsibilities[:, 2].sum() < 1e-3
    (fit.log_likelihood + fit.responsibilities.square().sum()).backward()
    assert x.grad.isfinite().all() and init.grad.isfinite().all()


def test_known_spreads_are_kept():
    x, s = torch.randn(30, 4), expm(torch.randn(30, 2, 2))
    law = fit_mixture(x, 2, VMFFamily(7.0)).distribution.component_distribution
    assert law.concentration.tolist() == [7, 7]
    law = fit_mixture(s, 2, SPDFamily(0.5)).distribution.component_distribution
    assert law.scale.tolist() == [0.5, 0.5]


@every_family
def test_autocast_changes_nothing(name):
    x, mask, _ = ragged(name)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        fit = fit_mixture(x, 3, FAMILIES[name], mask=mask, n_iter=2)
    plain = fit_mixture(x, 3, FAMILIES[name], mask=mask, n_iter=2)
    assert torch.equal(fit.log_likelihood, plain.log_likelihood)


@pytest.mark.parametrize("init", [None, torch.eye(32)[:3]], ids=["seeded", "given"])
@pytest.mark.long
def test_vmf_compiles_in_one_graph(init):
    x, mask, _ = ragged("vmf", dim=32)
    x.requires_grad_()

    def run(fit):
        result = fit(x, 3, mask=mask, init=init, n_iter=2)
        return result.responsibilities, torch.autograd.grad(result.log_likelihood.sum(), x)

    compiled = torch.compile(fit_mixture, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(run(compiled), run(fit_mixture), atol=1e-3, rtol=1e-3)


def test_bad_starts_and_families_are_named():
    class Bare(Family):
        def bind(self, rows):
            raise NotImplementedError

    x, init = torch.randn(4, 20, 3), torch.randn(4, 2, 3)
    with pytest.raises(ValueError, match=r"init of shape \[4, 3, 3\], got \[4, 2, 3\]"):
        fit_mixture(x, 3, init=init)
    init[3, 1] = torch.nan
    with pytest.raises(ValueError, match="init of problem 3 has NaN"):
        fit_mixture(x, 2, init=init)
    with pytest.raises(TypeError, match="maximiser, which Bare lacks"):
        fit_mixture(x, 2, Bare())
    with pytest.raises(ValueError, match="problem 1 has matrices that are singular.*shrinkage"):
        fit_mixture(torch.stack([torch.eye(2), torch.ones(2, 2)])[:, None], 1, "spd")
