"""Components in fixed slots, of which several may describe one cluster."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.devices import to_home
from .._core.vectors import NEGLIGIBLE

# The log joint density of a slot with no cluster: −inf would turn gradients into NaN.
MASKED = -1e30
# What optimizers keep for each number of a parameter. Shape alone can't tell: 8-bit optimizers
# share tables of 256 entries, which is also the usual number of slots.
_MOMENTA = "exp_avg", "momentum_buffer", "state1"
_SCALES = (
    *("exp_avg_sq", "max_exp_avg_sq", "exp_inf", "square_avg", "grad_avg", "acc_delta"),
    *("sum", "step_size", "variance", "state2"),
)


@dataclass(frozen=True)
class Plan:
    """New components' parameters by name, and the ``slots`` [M] that they take.

    Each has the slot of its cluster as its ``owner`` [M], and the slot where most of that cluster's
    rows were as its ``parent`` [M]. The rows had ``found`` clusters, before any cap on them.
    A vMF head also gets a ``density``.
    """

    values: dict[str, Tensor]
    slots: Tensor
    owner: Tensor
    parents: Tensor
    found: int = 0
    density: Tensor | None = None

    def to(self, device: torch.device) -> "Plan":
        values = {name: to_home(value, device) for name, value in self.values.items()}
        slots, owner, parents = (v.to(device) for v in (self.slots, self.owner, self.parents))
        density = None if self.density is None else to_home(self.density, device)
        return Plan(values, slots, owner, parents, self.found, density)


def shared_weights(log_weights: Tensor, owner: Tensor) -> Tensor:
    """Return each component's log weight: an equal part of its ``owner`` cluster's."""
    ones = torch.ones_like(owner, dtype=log_weights.dtype)
    count = torch.zeros_like(log_weights).scatter_add(0, owner, ones)
    return log_weights[owner] - count[owner].log()


def by_cluster(terms: Tensor, owner: Tensor, count: int) -> Tensor:
    """Return rows' log joint densities [N, count] with clusters, from those with components."""
    # Fresh memory costs more here than arithmetic, so the work is done in place.
    index = owner.expand_as(terms)
    shape = (terms.shape[0], count)
    top = terms.new_full(shape, MASKED).scatter_reduce_(1, index, terms.detach(), "amax")
    behind = top.gather(1, index).neg_().add_(terms)
    shares = behind.clamp_min(NEGLIGIBLE).exp_()
    # The best component's share is 1, so the start only shows in a cluster that has none.
    return terms.new_full(shape, 1e-20).scatter_add_(1, index, shares).log().add_(top)


def hand_down_moments(optimizer: torch.optim.Optimizer, parameter: Tensor, plan: Plan) -> None:
    """Give each component its parent's step scales, and stop all momentum, which is now stale."""
    for name, moment in optimizer.state.get(parameter, {}).items():
        # A quantised moment is scaled by blocks, which don't follow the slots.
        if (
            type(moment) is Tensor
            and moment.is_floating_point()
            and moment.shape == parameter.shape
        ):
            if name in _MOMENTA:
                moment.zero_()
            elif name in _SCALES:
                moment[plan.slots] = moment[plan.parents]
