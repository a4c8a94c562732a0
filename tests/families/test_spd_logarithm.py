"""The series for the logarithms of many SPD matrices."""

import math

import pytest
import torch
from torch.testing import assert_close

from torchmix.families._spd_geometry import logarithm


@pytest.mark.parametrize(("size", "count"), [(1, 9000), (3, 1000), (8, 2500), (40, 20)])
def test_it_is_right_on_both_sides_of_its_reach_and_in_any_units(size, count):
    axes = torch.linalg.qr(torch.randn(count, size, size).double()).Q
    spread = torch.linspace(0, 3, count).double()[:, None]
    logs = spread * (2 * torch.rand(count, size).double() - 1) + 30 * torch.randn(count, 1)
    x, expected = (axes * v[:, None] @ axes.mT for v in (logs.exp(), logs))
    assert_close(logarithm(x), expected, rtol=0, atol=1e-11)


def test_a_bad_matrix_spoils_only_itself():
    x = 2 * torch.eye(8).double().repeat(200, 1, 1)
    x[3], x[5, 0, 1] = math.nan, math.inf
    found = logarithm(x)
    good = found.isfinite().all(2).all(1)
    assert (~good).nonzero()[:, 0].tolist() == [3, 5]
    assert_close(found[good], math.log(2) * torch.eye(8).double().expand(198, 8, 8))
