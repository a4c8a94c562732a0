"""Reclustering a head's sample of rows, and fitting the result into its fixed slots."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from .._core.draws import Streams
from .._core.groups import count_labels
from .._inference.context import FitContext
from .._inference.dp.chain import start_chain
from .._inference.dp.sampler import Sampler
from .._inference.dp.summary import point_estimate
from .._inference.graph.topics import find_topics
from .._inference.passes import fit_labels
from .._inference.run import run_quietly
from ..data import Rows
from ..families import Family


@dataclass(frozen=True)
class Plan:
    """New clusters' parameters by name, the ``slots`` they take, and their ``parents``' slots."""

    values: dict[str, Tensor]
    slots: Tensor
    parents: Tensor

    def to(self, device: str | torch.device) -> "Plan":
        values = {name: value.to(device) for name, value in self.values.items()}
        return Plan(values, self.slots.to(device), self.parents.to(device))


def recluster(
    x: Tensor, old: Tensor, family: Family, temperature: float | None, capacity: int, seed: int
) -> Plan:
    """Cluster distinct, checked rows that are now in the slots ``old``."""
    model = family.bind(Rows.of(x))
    context = FitContext(
        model.encode(Rows.of(x)), Streams(seed, x.device), 1 / (temperature or 1), capacity
    )
    if temperature is None:
        labels = find_topics(context.rows, model, context.streams, most=capacity).cluster
        stats, params = fit_labels(context, model, labels, int(labels.max()) + 1)
        model = model.update_prior(stats, params, context.streams.shared)
        params, log_weights = model.estimate(stats, params), stats.weight.log()
    else:
        sampler = Sampler(context, n_warmup=3, n_samples=0)
        chain = run_quietly(
            sampler, sampler.start(start_chain(context, model, old, capacity, 1.0))
        ).chain
        model, (params, log_weights, labels) = chain.model, point_estimate(context, chain)

    # A cluster keeps the slot with which it shares most rows, so that ids last.
    count = len(params)
    shared = count_labels(labels * capacity + old, count * capacity).view(count, capacity)
    preference = shared - 1e-6 * context.rows.arange(capacity)
    slots = torch.as_tensor(
        linear_sum_assignment(preference.cpu().numpy(), maximize=True)[1], device=x.device
    )
    values = {
        f"components.{name}": value.data for name, value in model.module(params).named_parameters()
    }
    return Plan({**values, "logits": log_weights.log_softmax(0)}, slots, shared.argmax(1))


def hand_down_moments(
    optimizers: Iterable[torch.optim.Optimizer], parameter: Tensor, plan: Plan
) -> None:
    """Give each cluster its parent's step scales, and stop all momentum, which is now stale."""
    for optimizer in optimizers:
        for name, moment in optimizer.state.get(parameter, {}).items():
            if isinstance(moment, Tensor) and moment.ndim and len(moment) == len(parameter):
                if name in ("exp_avg", "momentum_buffer"):
                    moment.zero_()
                else:
                    moment[plan.slots] = moment[plan.parents]
