import math

import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchmix.distributions import GeneralizedWatson
from torchmix.special import log_dirichlet, log_gamma, log_kummer
from torchmix.special._kummer import tilted_beta_moments, watson_concentration

SHAPES = [
    (2, 1),
    (3, 1),
    (3, 2),
    (10, 5),
    (384, 1),
    (784, 10),
    (4096, 1),
    (4096, 2),
    (4096, 2000),
    (4096, 4095),
]


@pytest.mark.parametrize(("dim", "rank"), SHAPES)
def test_watson_log_prob_matches_mpmath(dim, rank):
    a, b = (dim - rank) / 2, dim / 2
    for kappa in [0, 1e-6, 1, 30, 0.9 * dim, dim, 1.05 * dim, 1.3 * dim, 3 * dim, 1e7]:
        with mpmath.workdps(40):
            kummer = mpmath.hyp1f1(b - a, b, kappa / 2, maxterms=10**6, maxprec=10**5)
            log_kummer_value = mpmath.log(kummer) - mpmath.mpf(kappa) / 2
            expected = float(mpmath.loggamma(b) - mpmath.log(2 * mpmath.pi**b) - log_kummer_value)
        found = log_kummer(a, b, torch.tensor(-kappa / 2, dtype=torch.float64)).item()
        assert found == pytest.approx(float(log_kummer_value), rel=1e-10, abs=1e-10)
        basis = torch.eye(dim, rank, dtype=torch.float64)
        watson = GeneralizedWatson(basis, kappa, validate_args=False)
        assert watson.log_prob(basis[:, 0]).item() == pytest.approx(expected, rel=1e-9)


def test_differentiable_twice():
    x = torch.tensor([-300.0, 0.0, 4.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: log_kummer(0.5, 6.0, x), x)
    assert torch.autograd.gradgradcheck(lambda x: log_kummer(0.5, 6.0, x), x)


@given(st.floats(0.3, 500), st.floats(0.3, 500), st.floats(-1e4, 1e4))
def test_kummer_transformation(a, c, x):
    x = torch.tensor(x, dtype=torch.float64)
    assert math.isclose(log_kummer(a, a + c, x), x + log_kummer(c, a + c, -x), abs_tol=1e-8)


@given(st.sampled_from(SHAPES), st.floats(0, 7))
def test_concentration_solves_the_implicit_equation(shape, exponent):
    dim, rank = shape
    kappa = torch.tensor(10**exponent, dtype=torch.float64)
    residual = tilted_beta_moments((dim - rank) / 2, rank / 2, kappa / 2)[0]
    assert math.isclose(watson_concentration(dim, rank, residual, 1e10), kappa, rel_tol=1e-5)


@pytest.mark.parametrize("shape", [1e-4, 0.3, 50.0])
def test_log_gamma_has_the_right_mean(shape):
    draws = log_gamma(torch.full((20_000,), shape, dtype=torch.float64))
    assert abs(draws.mean() - float(mpmath.digamma(shape))) < 4 * draws.std() / len(draws) ** 0.5
    assert log_dirichlet(torch.full((9, 5), shape)).logsumexp(-1).abs().max() < 1e-5
