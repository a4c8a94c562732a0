"""One suite of properties for every manifold."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.guards import device_guard
from torchmix import manifolds
from torchmix.manifolds import SPD, Grassmann, OnlineFrechetMean, Sphere, expm, karcher_mean, logm

every_manifold = pytest.mark.parametrize(
    "manifold", [Sphere(), SPD(), Grassmann()], ids=lambda m: m.name
)
seeds = st.integers(0, 10**6)


def point(manifold, *batch, dtype=torch.float64):
    if isinstance(manifold, SPD):
        return expm(torch.randn(*batch, 3, 3, dtype=dtype))
    return manifold.projx(torch.randn(*batch, *(6, 2)[: manifold.ndim], dtype=dtype))


def tangent(manifold, x, length):
    u = manifold.proju(x, torch.randn_like(x))
    return length * u / manifold.inner(x, u, keepdim=True).sqrt()


@every_manifold
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-9), (torch.float32, 2e-4)])
@given(seed=seeds, length=st.sampled_from([0.0, 1e-6, 1e-3, 0.1, 1.4]))
def test_log_inverts_exp(manifold, dtype, tol, seed, length):
    torch.manual_seed(seed)
    x = point(manifold, 4, dtype=dtype)
    u = tangent(manifold, x, length)
    y = manifold.expmap(x, u)
    assert manifold.check_point_on_manifold(y)
    assert_close(manifold.logmap(x, y), u, atol=tol, rtol=tol)
    assert_close(manifold.dist(x, y), torch.full((4,), length, dtype=dtype), atol=tol, rtol=0)


@every_manifold
@given(seed=seeds)
def test_transport_is_parallel(manifold, seed):
    torch.manual_seed(seed)
    x, y = point(manifold, 2)
    u = manifold.logmap(x, y)
    assert_close(manifold.transp(x, y, u), -manifold.logmap(y, x))
    # Many short projections converge to parallel transport; one long projection doesn't.
    v = carried = tangent(manifold, x, 1.0)
    middle = manifold.expmap(x, u / 3)
    carried = manifold.transp(middle, y, manifold.transp(x, middle, carried))
    assert_close(manifold.transp(x, y, v), carried)
    assert manifold.inner(y, carried).item() == pytest.approx(1.0)
    assert_close(manifold.proju(y, carried), carried)


@every_manifold
@pytest.mark.parametrize("length", [0.0, 0.7])
def test_gradients_are_right_even_where_points_coincide(manifold, length):
    x = torch.eye(3, dtype=torch.float64) if isinstance(manifold, SPD) else point(manifold)
    u, v = tangent(manifold, x, length), tangent(manifold, x, 1.0)
    y = manifold.expmap(x, u)
    x, y, u = (t.detach().requires_grad_() for t in (x, y, u))
    assert torch.autograd.gradcheck(manifold.expmap, (x, u))
    assert torch.autograd.gradcheck(manifold.logmap, (x, y))
    assert torch.autograd.gradcheck(manifold.dist2, (x, y))
    assert torch.autograd.gradcheck(lambda x, y: manifold.transp(x, y, v), (x, y))


@every_manifold
@given(seed=seeds)
@pytest.mark.long_except("Sphere")
def test_karcher_mean_is_stationary_and_batched(manifold, seed):
    torch.manual_seed(seed)
    centre = point(manifold).expand(9, *point(manifold).shape)
    x = manifold.expmap(
        centre, tangent(manifold, centre, 4.0 if isinstance(manifold, SPD) else 0.7)
    )
    weight = torch.rand(3, 9, dtype=torch.float64)
    with device_guard():
        means = karcher_mean(manifold, x, weight)
    for mean, row in zip(means, weight, strict=True):
        pull = torch.tensordot(row, manifold.logmap(mean, x), 1)
        assert manifold.inner(mean, pull) < 1e-14


def test_antipode_is_half_a_turn_away():
    x = torch.eye(4)
    u = Sphere().logmap(x, -x)
    assert_close(u.norm(dim=-1), torch.full((4,), math.pi))
    assert_close(Sphere().expmap(x, u), -x)
    assert_close(Sphere().transp(x, -x, u).norm(dim=-1), u.norm(dim=-1))


def test_spd_distance_survives_bad_conditioning_in_float32():
    rotation = torch.linalg.qr(torch.randn(2, 4, 4, dtype=torch.float64)).Q
    x, y = ((rotation * torch.logspace(0, 6, 4)) @ rotation.mT).float()
    ratios = torch.linalg.eigvals(torch.linalg.solve(x.double(), y.double())).real
    assert SPD().dist(x, y).item() == pytest.approx(ratios.log().norm().item(), rel=1e-3)


def test_online_mean_approaches_the_karcher_mean():
    x = expm(0.4 * torch.randn(400, 3, 3, dtype=torch.float64))
    running = OnlineFrechetMean()
    for matrix in x:
        running.update(matrix)
    assert SPD().dist(running.mean, karcher_mean(SPD(), x)) < 0.02
    assert_close(expm(logm(x)), x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_means_refuse_singular_matrices_and_lose_nothing(dtype):
    running = OnlineFrechetMean()
    eye = torch.eye(3, dtype=dtype)
    running.update(2 * eye)
    factors = torch.randn(20, 3, 2, dtype=dtype)
    for bad in (*(factors @ factors.mT), -eye, 0 * eye, eye * torch.nan):
        with pytest.raises(ValueError, match="singular"):
            running.update(bad)
        with pytest.raises(ValueError, match=r"at \[1\] is singular"):
            karcher_mean(SPD(), torch.stack([eye, bad]))
    torch.testing.assert_close(running.update(8 * eye), 4 * eye)
    with pytest.raises(ValueError, match="not finite"):
        karcher_mean(Sphere(), eye.index_fill(0, torch.tensor(1), torch.nan))


def test_recentring_undoes_each_recordings_gain():
    x = manifolds.expm(torch.randn(20, 3, 3).double())
    both = torch.cat([x, 1e-10 * x])
    moved = manifolds.recenter(both, torch.tensor([5] * 20 + [-2] * 20))
    assert torch.allclose(moved[:20], moved[20:])
    assert manifolds.logm(moved[:20]).mean(0).abs().max() < 1e-8
    spd = manifolds.SPD()
    assert torch.allclose(spd.dist(moved[0], moved[1:20]), spd.dist(x[0], x[1:]))
    with pytest.raises(ValueError, match="groups"):
        manifolds.recenter(both, torch.arange(3))
