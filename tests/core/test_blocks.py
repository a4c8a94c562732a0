"""Very many concentrations at once must give what a few at a time do."""

from contextlib import nullcontext

import pytest
import torch
from torch.autograd import forward_ad

from tests.guards import RECENT_TORCH, device_guard
from torchmix._core import blocks
from torchmix.distributions import GeneralizedWatson, VonMisesFisher
from torchmix.special import log_kummer


def watson(kappa):
    return GeneralizedWatson(torch.eye(4, 2, dtype=kappa.dtype, device=kappa.device), kappa)


def drawn(law):
    return law.rsample((2, 3), torch.Generator(law.concentration.device).manual_seed(0))


USES = {
    "log_prob": lambda k: watson(k).log_prob(k.new_full((4,), 0.5)),
    "entropy": lambda k: watson(k).entropy(),
    "Watson draws": lambda k: drawn(watson(k)),
    "vMF draws": lambda k: drawn(VonMisesFisher(k.new_full((4,), 0.5), k)),
}


def shrink_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_KEPT_NUMBERS", 1100)
    monkeypatch.setattr(blocks, "chunk_length", lambda _, width: max(8800 // width, 1))


@pytest.mark.parametrize("name", USES)
def test_blocks_change_no_value_or_derivative(name, device, monkeypatch):
    kappa = torch.logspace(-2, 4, 35).double().view(5, 7).T.to(device).requires_grad_()

    def results():
        found = [USES[name](kappa)]
        for _ in range(1 if "draws" in name else 2):
            found += torch.autograd.grad(found[-1].sum(), kappa, create_graph=True)
        return found

    whole = results()
    shrink_blocks(monkeypatch)
    # Older torch's checkpoint makes an empty tensor of its own on the default device.
    with device_guard() if RECENT_TORCH else nullcontext():
        torch.testing.assert_close(results(), whole, rtol=1e-9, atol=1e-12)


def test_blocks_work_in_forward_mode_and_under_transforms(monkeypatch):
    x = torch.linspace(-50, 50, 42).double().view(2, 21).requires_grad_()
    (expected,) = torch.autograd.grad(log_kummer(0.5, 3.0, x).sum(), x)
    shrink_blocks(monkeypatch)
    mapped = torch.vmap(torch.func.grad(lambda row: log_kummer(0.5, 3.0, row).sum()))(x)
    torch.testing.assert_close(mapped, expected)
    rows = torch.autograd.functional.jacobian(
        lambda x: log_kummer(0.5, 3.0, x).sum(1), x, vectorize=True
    )
    torch.testing.assert_close(rows.sum(0), expected)
    with forward_ad.dual_level():
        value = log_kummer(0.5, 3.0, forward_ad.make_dual(x, torch.ones_like(x)))
        torch.testing.assert_close(forward_ad.unpack_dual(value).tangent, expected)
    torch.testing.assert_close(torch.autograd.grad(value.sum(), x)[0], expected)


def test_no_grid_is_kept_for_the_backward_pass():
    x, kept = torch.linspace(-50, 50, 20_000, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(lambda v: kept.append(v) or v, lambda v: v):
        log_kummer(0.5, 3.0, x)
    assert sum(v.numel() for v in kept) <= 2 * len(x)
