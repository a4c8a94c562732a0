"""How a mean moves between frames in DDP-vMF-means (Straub, Campbell, How and Fisher 2015)."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...manifolds import any_tangent

_MAX_STEPS = 60


def solve_angles(
    weight: Tensor, stiffness: float, steps: Tensor, pull: Tensor, gap: Tensor
) -> Tensor:
    """Return (θ, φ, η) on a new first axis, for any ``gap`` ζ in [0, π].

    They solve weight·sin θ = stiffness·sin φ = pull·sin η, with θ + steps·φ + η = ζ. Only the
    angle of the weakest of the three can pass a right angle, so that one is found, by Newton's
    method within a bracket, and the others follow from their arcsines.
    """
    weight, steps, pull, gap = torch.broadcast_tensors(weight, steps, pull, gap)
    strength = torch.stack([weight, torch.full_like(weight, stiffness), pull]).clamp_min(1e-300)
    repeats = torch.stack([torch.ones_like(gap), steps.to(gap.dtype), torch.ones_like(gap)])
    least, weakest = strength.min(0, keepdim=True)
    leads = torch.zeros_like(strength, dtype=torch.bool).scatter_(0, weakest, True)
    ratio = least / strength
    low = torch.zeros_like(gap)
    high = gap / repeats.gather(0, weakest)[0]
    angle = gap / (repeats * ratio).sum(0)
    for _ in range(_MAX_STEPS):
        angles = torch.where(leads, angle, (ratio * angle.sin()).asin())
        excess = (repeats * angles).sum(0) - gap
        if not (excess.abs() > 1e-13).any():
            break
        slope = (repeats * torch.where(leads, 1.0, ratio * angle.cos() / angles.cos())).sum(0)
        low = torch.where(excess < 0, angle, low)
        high = torch.where(excess < 0, high, angle)
        newton = angle - excess / slope
        bracketed = (newton >= low) & (newton <= high) & (slope > 0)
        angle = torch.where(bracketed, newton, (low + high) / 2)
    return angles


def transition(
    anchor: Tensor, weight: Tensor, stiffness: float, steps: Tensor, total: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Move old means ``anchor`` [K, D] towards the sums ``total`` of their new rows.

    Returns the new means, the new weights, and the objective's share: the rows' cosines less the
    cost of the move.
    """
    pull = total.norm(dim=1)
    along = (total * anchor).sum(1)
    across = total - along[:, None] * anchor
    sideways = across.norm(dim=1)
    gap = torch.atan2(sideways, along)
    if not (sideways > 1e-12 * pull).all():  # Straight ahead or behind, any way round is as good.
        across = torch.where((sideways > 1e-12 * pull)[:, None], across, any_tangent(anchor))
    theta, phi, eta = solve_angles(weight, stiffness, steps, pull, gap)
    turn = (gap - eta)[:, None]
    mean = normalize(turn.cos() * anchor + turn.sin() * normalize(across, eps=1e-300))
    strain = weight * (theta / 2).sin() ** 2 + stiffness * steps * (phi / 2).sin() ** 2
    gain = pull * eta.cos() - 2 * strain
    return mean, gain + weight + stiffness * steps, gain


def revival_slope(weight: Tensor, stiffness: float, steps: Tensor) -> Tensor:
    """Return s such that one row's gain is at most 1 − s·(1 − cos ζ), and nearly that."""
    # sin(ζ/2) is at most the sum of the sines of the half angles; Cauchy-Schwarz does the rest.
    return 1 / (1 + 1 / weight + steps / stiffness)
