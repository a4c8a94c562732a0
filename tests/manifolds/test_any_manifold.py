"""The torus and rotations as geoopt manifolds, and means on any manifold."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

from tests.geometries import MANIFOLDS, points
from torchmix._core.geoopt import geoopt
from torchmix.manifolds import Rotations, chart_for, from_quaternion, karcher_mean, to_quaternion


def test_rotations_are_scipys():
    q = torch.cat([torch.randn(50, 4), torch.eye(4)]).double()
    x, theirs = from_quaternion(q), Rotation.from_quat(q.numpy(), scalar_first=True)
    np.testing.assert_allclose(x, theirs.as_matrix(), atol=1e-12)
    assert_close(from_quaternion(to_quaternion(x)), x)
    np.testing.assert_allclose(
        Rotations().dist(x[0], x), (theirs[0].inv() * theirs).magnitude(), atol=1e-12
    )
    noisy = x + 0.2 * torch.randn_like(x)
    left, _, right = torch.linalg.svd(noisy)
    assert_close(Rotations().projx(noisy), left @ right)


@pytest.mark.parametrize("name", ["torus", "rotations"])
def test_the_maps_agree_and_an_optimizer_follows_them(name):
    manifold, (x, y) = points(name, 2, 20, spread=2.0)
    u, v = manifold.logmap(x, y), manifold.proju(x, torch.randn_like(x))
    assert_close(manifold.expmap(x, u), y)
    assert_close(manifold.norm(x, u), manifold.dist(x, y))
    assert_close(manifold.transp(x, y, u), -manifold.logmap(y, x))
    assert_close(manifold.inner(y, manifold.transp(x, y, v)), manifold.inner(x, v))
    point = geoopt.ManifoldParameter(x.clone(), manifold)
    (manifold.dist(point, y).square() / 2).sum().backward()
    geoopt.optim.RiemannianSGD([point], lr=1.0).step()
    assert_close(point.detach(), y)


@pytest.mark.parametrize("name", [*MANIFOLDS, "no chart"])
def test_a_mean_is_stationary_and_has_gradients(name):
    if name == "no chart":
        manifold, x = (
            geoopt.Stereographic(torch.tensor(0.3).double()),
            0.3 * torch.randn(2, 6, 2).double(),
        )
    else:
        manifold, x = points(name, 2, 6, spread=0.5)
    weight = torch.rand(3, 1, 6).double() + 0.1
    mean = karcher_mean(manifold, x, weight)
    log = manifold.logmap if name == "no chart" else chart_for(manifold, x).log
    assert (weight[..., None] * log(mean.unsqueeze(2), x)).sum(2).abs().max() < 1e-7
    move = manifold.expmap if name == "no chart" else chart_for(manifold, x).exp
    step = 0.01 * torch.randn_like(log(x[0, 0], x[0, :2]))

    def function(step, weight):
        return karcher_mean(manifold, move(x[0, :2], step), weight, tol=1e-13)

    assert torch.autograd.gradcheck(
        function, (step.requires_grad_(), weight[0, 0, :2].requires_grad_()), atol=1e-3
    )


def test_a_mean_of_far_points_and_across_the_cut():
    angle = torch.arange(3).double() * 2 * math.pi / 3
    far = 0.99999 * torch.stack([angle.cos(), angle.sin()], 1)
    assert karcher_mean(geoopt.PoincareBall(), far).abs().max() < 1e-6
    torus = points("torus")[0]
    assert karcher_mean(torus, torch.tensor([[3.0], [-2.9]])) == pytest.approx(0.05 - math.pi)
    with pytest.raises(TypeError, match="needs the method logmap"):
        karcher_mean(geoopt.Stiefel(), torch.eye(3, 2)[None])
