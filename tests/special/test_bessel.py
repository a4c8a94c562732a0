import math

import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchmix.distributions import VonMisesFisher
from torchmix.special import bessel_ratio, log_bessel_iv
from torchmix.special._bessel import vmf_concentration

KAPPAS = [0.0, 1e-8, 1e-2, 1.0, 13.0, 119.0, 2e3, 1e5, 1e7]


def double(value):
    return torch.tensor(value, dtype=torch.float64)


def exact_log_iv(order, x):
    with mpmath.workdps(40):
        return mpmath.log(mpmath.besseli(order, x, maxterms=10**6, maxprec=10**5))


@pytest.mark.parametrize("dim", [2, 3, 5, 29, 30, 31, 384, 4096])
def test_vmf_log_prob_matches_mpmath(dim):
    loc = torch.eye(dim, dtype=torch.float64)[0]
    x = torch.stack([loc, 0.6 * loc + 0.8 * loc.roll(1), -loc])
    for kappa in KAPPAS:
        with mpmath.workdps(40):
            half = mpmath.mpf(dim) / 2
            log_c = mpmath.loggamma(half) - mpmath.log(2 * mpmath.pi**half)
            if kappa:
                log_c = (half - 1) * mpmath.log(kappa) - half * mpmath.log(2 * mpmath.pi)
                log_c -= exact_log_iv(half - 1, kappa)
            expected = double([float(log_c + kappa * mpmath.mpf(c)) for c in (1, 0.6, -1)])
        torch.testing.assert_close(
            VonMisesFisher(loc, kappa).log_prob(x), expected, rtol=1e-10, atol=0
        )

        single = torch.tensor(kappa, requires_grad=True)
        values = VonMisesFisher(loc.float(), single).log_prob(x.float())
        torch.testing.assert_close(values.double(), expected, rtol=1e-5, atol=1e-3)
        slope = 1 - bessel_ratio(dim / 2 - 1, double(kappa)).item()
        assert torch.autograd.grad(values[0], single)[0].item() == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("order", [0.0, 0.3, 13.5, 14.0, 511.0])
def test_values_match_mpmath(order):
    for x in KAPPAS[1:]:
        log_value = exact_log_iv(order, x)
        ratio = float(mpmath.exp(exact_log_iv(order + 1, x) - log_value))
        assert log_bessel_iv(order, double(x)).item() == pytest.approx(
            float(log_value), rel=1e-11, abs=1e-12
        )
        assert bessel_ratio(order, double(x)).item() == pytest.approx(ratio, rel=1e-11)


@pytest.mark.parametrize("function", [log_bessel_iv, bessel_ratio])
def test_differentiable_twice(function):
    x = double([0.1, 3.0, 80.0]).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: function(1.5, x), x)
    assert torch.autograd.gradgradcheck(lambda x: function(1.5, x), x)


@given(st.floats(0, 2000), st.floats(-6, 7))
def test_ratio_obeys_the_recurrence(order, exponent):
    x = double(10**exponent)
    expected = 1 / (2 * (order + 1) / x + bessel_ratio(order + 1, x))
    assert math.isclose(bessel_ratio(order, x), expected, rel_tol=1e-11)


@given(st.integers(2, 4096), st.floats(-3, 6))
def test_concentration_inverts_the_ratio(dim, exponent):
    kappa = double(10**exponent)
    found = vmf_concentration(dim, bessel_ratio(dim / 2 - 1, kappa), 1e10)
    assert math.isclose(found, kappa, rel_tol=1e-5)
