import pytest
import torch
from torch.testing import assert_close

from torchmix._core.linalg import congruence, frame, symmetrize
from torchmix.distributions import SPDNormal
from torchmix.manifolds import SPD, expm, logm
from torchmix.regression import ManifoldHMC
from torchmix.regression._dynamics import Hamiltonian
from torchmix.special import spd_mean_squared_distance

LOC = expm(torch.tensor([[0.5, 1.0, 0.0], [0.2, -1.0, 0.3], [0.0, 0.4, 0.8]], dtype=torch.float64))
TARGET = SPDNormal(LOC, 0.7, validate_args=False)


def log_density(base, tangents):
    """The prior of Kim et al.'s eq. 12."""
    return TARGET.log_prob(base) - SPD().inner(base[:, None], tangents).sum(1) / 2


def trajectory(steps):
    torch.manual_seed(0)
    noise = symmetrize(torch.randn(4, 5, 3, 3, dtype=torch.float64))
    dynamics = Hamiltonian(ManifoldHMC(log_density)._target, expm(0.3 * noise[:, 0]), steps)
    return dynamics, dynamics.at(expm(noise[:, 1] / 4), noise[:, :2]), noise[:, 2:]


def test_leapfrog_is_reversible():
    dynamics, start, momentum = trajectory(10)
    step = torch.full((4,), 0.15, dtype=torch.float64)
    end, final = dynamics.leapfrog(start, momentum, step)
    back, returned = dynamics.leapfrog(end, -final, step)
    assert (end.root - start.root).abs().max() > 0.3
    assert_close(
        (back.root, back.tangents, -returned),
        (start.root, start.tangents, momentum),
        atol=1e-10,
        rtol=0,
    )


def test_energy_error_falls_with_the_square_of_the_step():
    errors = []
    for steps in (20, 40):
        dynamics, start, momentum = trajectory(steps)
        end = dynamics.leapfrog(start, momentum, torch.full((4,), 1 / steps, dtype=torch.float64))
        errors.append(dynamics.energy(*end) - dynamics.energy(start, momentum))
    assert_close(errors[0] / errors[1], torch.full_like(errors[0], 4), rtol=0.02, atol=0)


def test_frames_carry_tangents_by_parallel_transport():
    root, move, tangent = frame(LOC)[0], *symmetrize(torch.randn(2, 3, 3, dtype=torch.float64))
    moved = root @ expm(move / 2)
    assert_close(moved @ moved.T, SPD().expmap(LOC, congruence(root, move)))
    assert_close(
        congruence(moved, tangent), SPD().transp(LOC, moved @ moved.T, congruence(root, tangent))
    )


def test_the_moments_of_a_known_law_are_recovered():
    """The 300 chains are independent, so their means give the standard errors."""
    start = torch.eye(3, dtype=torch.float64).expand(300, 3, 3)
    draws = ManifoldHMC(log_density).sample(
        start, 0 * start[:, None], n_samples=30, n_warmup=30, random_state=0
    )
    assert 0.7 < draws.info.accepted.double().mean() < 0.95
    for values, expected in [
        (logm(congruence(frame(LOC)[1], draws.base)), 0.0),
        (SPD().dist2(LOC, draws.base), spd_mean_squared_distance(3, torch.tensor(0.7))),
        (SPD().inner(draws.base, draws.tangents[:, :, 0]), 6.0),
    ]:
        means = values.mean(0)
        assert ((means.mean(0) - expected).abs() < 4 * means.std(0) / 300**0.5).all()
    with pytest.raises(ValueError, match="SPD"):
        ManifoldHMC(log_density).sample(-start)
