import mpmath
import pytest
import torch

from torchmix.special import spd_log_normalizer, spd_mean_squared_distance
from torchmix.special._spd_normalizer import spd_scale
from torchmix.special._spd_spectrum import spd_log_eigenvalues


def exact(n, sigma):
    """log Z from the whole bordered matrix, whose determinant is the Pfaffian squared."""
    with mpmath.workdps(60 + 6 * n):
        sigma, size = mpmath.mpf(sigma), n + n % 2
        erf = {k: mpmath.erf(sigma * k / 2) for k in range(-n, n)}
        a = mpmath.matrix(size)
        for i in range(size):
            for j in range(size):
                a[i, j] = erf[j - i] if max(i, j) < n else (j == n) - (i == n)
        log, pi = mpmath.log, mpmath.pi
        log_gamma = n * (n - 1) / 4 * log(pi) + sum(mpmath.loggamma((n - j) / 2) for j in range(n))
        value = n * n / 2 * log(pi) + n * (n - 1) / 4 * log(2) + n / 2 * log(2 * pi * sigma**2)
        return float(value + sigma**2 * n * (n * n - 1) / 24 + log(mpmath.det(a)) / 2 - log_gamma)


@pytest.mark.parametrize(
    "n", [1, 2, 3, 7, 16, 27, *(pytest.param(n, marks=pytest.mark.slow) for n in (63, 64))]
)
def test_normalizer_matches_mpmath(n):
    for sigma in [0.005, 0.07, 0.9, 3.0] + [5e-5, 15.0] * (n < 10):
        found = spd_log_normalizer(n, torch.tensor(sigma, dtype=torch.float64)).item()
        assert found == pytest.approx(exact(n, sigma), abs=1e-7, rel=0)


def test_normalizer_matches_direct_integration():
    # For n = 2 the volume in the trace and the gap g of the log-eigenvalues is ∝ sinh(g/2).
    def mass(sigma):
        return sigma * mpmath.quad(
            lambda g: mpmath.exp(-((g / sigma) ** 2) / 4) * mpmath.sinh(g / 2), [0, 3, 40]
        )

    found = spd_log_normalizer(2, torch.tensor([0.5, 1.5], dtype=torch.float64))
    assert found[0].item() == pytest.approx(0.7192136425)
    assert (found[1] - found[0]).item() == pytest.approx(float(mpmath.log(mass(1.5) / mass(0.5))))


@pytest.mark.parametrize("n", [1, 3, 16])
def test_mean_squared_distance_is_the_derivative_and_inverts(n):
    sigma = torch.tensor([1e-5, 0.02, 0.4, 2.0, 20.0], dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(spd_log_normalizer(n, sigma).sum(), sigma)
    mean_square = spd_mean_squared_distance(n, sigma)
    torch.testing.assert_close(mean_square, sigma**3 * slope, rtol=1e-9, atol=0)
    torch.testing.assert_close(spd_scale(n, mean_square), sigma, rtol=1e-5, atol=0)


@pytest.mark.parametrize(("n", "count"), [(2, 20_000), (3, 20_000), (16, 1000), (64, 100)])
@pytest.mark.parametrize("sigma", [0.005, 0.3, 3.0])
@pytest.mark.long_except(".*-20000")
def test_spectrum_has_the_right_spread(n, count, sigma):
    sigma = torch.tensor([sigma], dtype=torch.float64)
    square = spd_log_eigenvalues(n, sigma, count, None).square().sum(-1)
    assert abs(square.mean() - spd_mean_squared_distance(n, sigma)) < 4 * square.std() / count**0.5
