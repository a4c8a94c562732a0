"""Reading batches, and the terms that train an encoder without collapsing it."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from .._core.vectors import unit
from ..manifolds import logm


def split_batch(batch: Any) -> tuple[list[Tensor], Tensor | None]:
    """Return the views and labels of x, (x, y), (x₁, x₂), (x₁, x₂, y) or ((x₁, x₂), y)."""
    parts = list(batch) if isinstance(batch, list | tuple) else [batch]
    if parts and isinstance(parts[0], list | tuple):
        parts = [*parts[0], *parts[1:]]
    if parts and all(isinstance(part, Tensor) for part in parts):
        count = (
            2
            if len(parts) > 1
            and parts[1].ndim == parts[0].ndim
            and parts[1].shape != (len(parts[1]), 1)
            else 1
        )
        if len(parts) <= count + 1:
            return parts[:count], parts[count].flatten() if len(parts) > count else None
    found = [
        tuple(part.shape) if isinstance(part, Tensor) else type(part).__name__ for part in parts
    ]
    raise ValueError(
        f"expected a batch x, (x, y), (view, view) or (view, view, y) of tensors, got {found}"
    )


def _directions(z: Tensor) -> Tensor:
    return unit(logm(z).flatten(1) if z.ndim == 3 else z)


def nearest_in_batch(x: Tensor) -> Tensor:
    """Return the position of each input's nearest other one, to stand in for a second view."""
    flat = x.flatten(1).float()
    return torch.cdist(flat, flat).fill_diagonal_(torch.inf).argmin(1)


def contrast(z: Tensor, partner: Tensor, temperature: float) -> Tensor:
    """Return InfoNCE: each row must pick its partner out of the batch, which collapse defeats."""
    z = _directions(z)
    own = torch.eye(len(z), dtype=torch.bool, device=z.device)
    return cross_entropy((z @ z.mT / temperature).masked_fill(own, -1e4), partner)


def agreement(log_joint: Tensor, partner: Tensor) -> Tensor:
    """Return the cross-entropy of each row's clusters against its partner's likeliest one.

    Only differences between clusters count, so drawing all rows together gains nothing.
    """
    # Densities in many dimensions are far too sharp to give a gradient as they are.
    spread = (log_joint.amax(1) - log_joint.mean(1)).mean().detach().clamp_min(1e-6)
    return cross_entropy(4 * log_joint / spread, log_joint.argmax(1)[partner])
