import torch
from torch.testing import assert_close

from torchmix._core.directions import directions


def test_both_derivatives_are_right_in_both_modes():
    x = torch.randn(3, 2, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(directions, (x,), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(directions, (x,))


def test_any_scale_and_a_zero_row_give_finite_gradients():
    x = (torch.tensor([[1e-30], [1e30], [0]]) * torch.tensor([3.0, -4.0])).requires_grad_()
    rows = directions(x)
    rows[:, 0].sum().backward()
    assert_close(rows, torch.tensor([[0.6, -0.8], [0.6, -0.8], [0, 0]]))
    assert_close(x.grad[:2] * torch.tensor([[1e-30], [1e30]]), torch.tensor([[0.128, 0.096]] * 2))
    assert x.grad.isfinite().all()
