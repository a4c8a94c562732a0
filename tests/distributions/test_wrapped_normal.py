"""Wrapped normals against quadrature, their own draws, isometries and plain sums."""

import itertools
import math

import mpmath
import pytest
import torch
from torch.distributions import MultivariateNormal, biject_to, transform_to
from torch.testing import assert_close

from tests.geometries import MANIFOLDS, points, quadrature, wide
from tests.guards import device_guard
from torchmix import distributions as d
from torchmix._core.geoopt import geoopt
from torchmix.distributions import WrappedNormal
from torchmix.manifolds import Rotations, Torus, chart_for, from_quaternion, tangent_frame

every_manifold = pytest.mark.parametrize("name", MANIFOLDS)


def law(name, scale, rank):
    manifold, loc = points(name, spread=0.4)
    factor = 0.5 * scale * torch.randn(chart_for(manifold, loc).size, rank).double()
    return WrappedNormal(manifold, loc, scale, factor)


@every_manifold
@pytest.mark.parametrize("rank", [0, 2])
def test_it_integrates_to_one_and_agrees_with_its_draws(name, rank):
    # The poles of a wide law on a sphere are too sharp for a grid.
    p = law(name, {"torus": 2.0, "rotations": 1.0, "spd": 0.4}.get(name, 0.55), rank)
    x, volume = quadrature(name)
    mass = p.log_prob(x).exp() * volume
    assert mass.sum() == pytest.approx(1, abs=3e-3)
    mix = torch.randn(x[0].numel(), 3).double().sign()

    def tests(x):
        return (x.flatten(1) @ mix).sin()

    drawn = tests(p.sample((20_000,)))
    assert ((drawn.mean(0) - mass @ tests(x)).abs() < 4 * drawn.std(0) / 20_000**0.5 + 3e-3).all()


@pytest.mark.parametrize("scale", [0.05, 0.5, 1.2])
def test_seven_correlated_angles_match_the_sum_over_all_turns(scale):
    loc, factor = torch.randn(7).double(), 0.5 * torch.randn(7, 2).double()
    p = WrappedNormal(Torus(), loc, scale, factor)
    x = p.sample((40,))
    flat = MultivariateNormal(0 * loc, scale**2 * torch.eye(7) + factor @ factor.mT)
    turns = 2 * math.pi * wide([*itertools.product((-1, 0, 1), repeat=7)])
    expected = flat.log_prob(Torus().logmap(loc, x)[:, None] + turns).logsumexp(1)
    assert_close(p.log_prob(x), expected, atol=5e-3 if scale > 1 else 1e-5, rtol=0)


def test_a_very_wide_law_on_the_torus_is_uniform():
    p = WrappedNormal(Torus(), torch.zeros(3), 30.0, torch.ones(3, 1))
    assert_close(p.log_prob(torch.randn(5, 3)), torch.full((5,), -3 * math.log(2 * math.pi)))


def test_isometries_change_no_density():
    (torus, angles), (ball, x), (group, turns) = (
        points(n, 9) for n in ("torus", "ball", "rotations")
    )
    lorentz, z = points("lorentz", 9)
    boost = (0.8 * wide([[0, 1, 0], [1, 0, 0], [0, 0, 0]])).matrix_exp()
    for manifold, rows, move, size in (
        (torus, angles, lambda v: v + wide([2.5, 40.0]), 2),
        (ball, x, lambda v: ball.mobius_add(x[2], v), 0),
        (lorentz, z, lambda v: v @ boost, 0),
        (group, turns, lambda v: turns[2] @ v, 3),
        (group, turns, lambda v: v @ turns[2], 0),
    ):
        factor = torch.randn(size, 2).double() if size else None
        before = WrappedNormal(manifold, rows[0], 0.8, factor).log_prob(rows)
        assert_close(
            WrappedNormal(manifold, move(rows[0]), 0.8, factor).log_prob(move(rows)), before
        )


def test_the_ball_and_the_hyperboloid_agree():
    ball, lorentz = geoopt.PoincareBall(wide(0.25)), geoopt.Lorentz(wide(4.0))
    x = 1.99 * torch.nn.functional.normalize(torch.randn(20, 5).double()) * torch.rand(20, 1) ** 0.1
    square = x.square().sum(1, keepdim=True) / 4
    lifted, factor = torch.cat([2 * (1 + square), 2 * x], 1) / (1 - square), torch.randn(5, 2)
    assert_close(
        WrappedNormal(ball, x[0], 0.9, factor).log_prob(x),
        WrappedNormal(lorentz, lifted[0], 0.9, factor).log_prob(lifted),
    )


def test_the_named_laws_are_cases_of_it():
    (sphere, x), (spd, s), factor = (
        points("sphere", 9),
        points("spd", 9),
        torch.randn(3, 2).double(),
    )
    named = d.TangentGaussian(x[0], 0.7, tangent_frame(x[0]) @ factor[:2])
    assert_close(WrappedNormal(sphere, x[0], 0.7, factor[:2]).log_prob(x), named.log_prob(x))
    alone = geoopt.ProductManifold((sphere, 3))
    assert_close(WrappedNormal(alone, x[0], 0.7, factor[:2]).log_prob(x), named.log_prob(x))
    named = d.SPDTangentGaussian(s[0], 0.7, factor)
    assert_close(WrappedNormal(spd, s[0], 0.7, factor).log_prob(s), named.log_prob(s))


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
def test_float32_is_accurate_near_the_rim(gap):
    loc = (1 - gap) * torch.tensor([0.6, 0.8, 0.0])
    x = (loc + gap * torch.tensor([-0.5, 0.1, 0.4])).requires_grad_()

    def exact(*x):
        mean = [mpmath.mpf(v) for v in loc.tolist()]
        gaps = (1 - sum(v**2 for v in mean)) * (1 - sum(v**2 for v in x))
        r = mpmath.acosh(1 + 2 * sum((a - b) ** 2 for a, b in zip(mean, x, strict=True)) / gaps)
        return -2 * r**2 - 1.5 * mpmath.log(mpmath.pi / 2) - 2 * mpmath.log(mpmath.sinh(r) / r)

    found = WrappedNormal(geoopt.PoincareBall(), loc, 0.5).log_prob(x)
    with mpmath.workdps(40):
        at = [mpmath.mpf(v) for v in x.tolist()]
        value, slope = float(exact(*at)), float(mpmath.diff(exact, at, (1, 0, 0)))
    assert found.dtype == torch.float32 and found.item() == pytest.approx(value, rel=1e-5)
    assert torch.autograd.grad(found, x)[0][0] == pytest.approx(slope, rel=1e-4)
    p = WrappedNormal(geoopt.PoincareBall(), loc, 8.0, validate_args=False)
    assert p.log_prob(p.rsample((1000,))).isfinite().all()


@pytest.mark.parametrize("angle", [0, 1e-6, 1e-3, math.pi - 1e-3, math.pi])
def test_float32_is_accurate_at_the_identity_and_at_half_a_turn(angle):
    def exact(r):
        radii = (r + 2 * mpmath.pi * k for k in range(-2, 3) if k == 0 or r > 1)
        terms = (mpmath.exp(-2 * t**2) / mpmath.sinc(t / 2) ** 2 for t in radii)
        return mpmath.log(sum(terms)) - 1.5 * mpmath.log(mpmath.pi / 2)

    turn, loc = torch.tensor(float(angle), requires_grad=True), Rotations().random(3, 3).detach()
    q = torch.cat([(turn / 2).cos()[None], (turn / 2).sin() * torch.tensor([0.6, 0.0, 0.8])])
    found = WrappedNormal(Rotations(), loc, 0.5).log_prob(loc @ from_quaternion(q))
    assert found.item() == pytest.approx(float(exact(mpmath.mpf(angle))), abs=1e-4)
    slope = float(mpmath.diff(exact, angle))
    assert torch.autograd.grad(found, turn)[0].item() == pytest.approx(slope, abs=1e-3)


@every_manifold
def test_gradients_are_right_even_at_the_mean(name, device):
    manifold, x = points(name, 3)
    chart = chart_for(manifold, x)
    free = [torch.zeros(chart.size), torch.tensor(0.4), 0.2 * torch.randn(chart.size, 1)]

    def function(step, scale, factor):
        p = WrappedNormal(manifold, chart.exp(x[0], step), scale, factor)
        return p.log_prob(x), p.rsample((2,), torch.Generator().manual_seed(0))

    assert torch.autograd.gradcheck(
        function, [v.double().requires_grad_() for v in free], atol=1e-4
    )
    x, free = x.float().to(device), [v.to(device) for v in free]
    with device_guard():
        p = WrappedNormal(manifold, x, *free[1:]).expand((4, 3))
        assert p.log_prob(p.sample((2,))).shape == (2, 4, 3)


@pytest.mark.parametrize("kind", [geoopt.PoincareBall, geoopt.Lorentz])
def test_the_curvature_has_its_gradient(kind):
    manifold, x = kind(wide(0.8), learnable=True), 0.3 * torch.randn(5, 3).double()
    (held,) = manifold.parameters()

    def value():
        return WrappedNormal(manifold, x[0], 0.5, None, False).log_prob(x).sum()

    slope, before = torch.autograd.grad(value(), held)[0], value().detach()
    held.data += 1e-7
    assert slope.abs() > 1e-3 and slope == pytest.approx((value() - before).item() / 1e-7, rel=1e-4)


@every_manifold
def test_transforms_lead_to_the_support(name):
    manifold, x = points(name, 5)
    p = WrappedNormal(manifold, x[0], 0.5)
    onto = transform_to(p.support)
    free = onto.inv(x)
    assert_close(onto(free), x)
    assert p.support.check(onto(free + torch.randn_like(free))).all()
    if chart_for(manifold, x).wraps:
        with pytest.raises(NotImplementedError, match="transform_to"):
            biject_to(p.support)
        return
    at_origin = WrappedNormal(manifold, onto(0 * free[0]), 1.0).log_prob(x)
    flat = torch.distributions.Normal(0, 1).log_prob(free).sum(1)
    assert_close(at_origin + biject_to(p.support).log_abs_det_jacobian(free, x), flat)


def test_the_other_constraints_have_transforms():
    for p in (
        d.VonMisesFisher(torch.eye(3)[0], 1.0),
        d.GeneralizedWatson(torch.eye(4, 2), 1.0),
        d.SPDNormal(torch.eye(2), 1.0),
    ):
        for name, rule in p.arg_constraints.items():
            free = transform_to(rule).inv(getattr(p, name))
            assert rule.check(transform_to(rule)(free + torch.randn_like(free))).all()


def test_bad_manifolds_and_points_are_named():
    with pytest.raises(TypeError, match="logmap, orthonormal_frame, log_exp_jacobian, which"):
        WrappedNormal(geoopt.Stiefel(), torch.eye(3, 2), 1.0)
    with pytest.raises(ValueError, match=r"no points of shape \[2, 2\]"):
        WrappedNormal(Rotations(), torch.eye(2), 1.0)
    with pytest.raises(ValueError, match=r"cov_factor must have shape \[\.\.\., 3, r\]"):
        WrappedNormal(Rotations(), torch.eye(3), 1.0, torch.ones(9, 1))
    with pytest.raises(ValueError, match="OnManifold"):
        law = WrappedNormal(geoopt.PoincareBall(), torch.zeros(2), 1.0, validate_args=True)
        law.log_prob(torch.ones(2))
