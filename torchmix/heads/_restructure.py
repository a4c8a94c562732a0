"""Reclustering a head's sample of rows, and fitting the result into its fixed slots."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ..data import Rows
from ..data._ops import tally
from ..data._team import Streams
from ..families import Family
from ..inference._chain import start_chain
from ..inference._passes import Task, assign, fit_labels
from ..inference._run import run_quietly
from ..inference._sampler import Sampler
from ..inference._summary import point_estimate
from ..inference._topics import find_topics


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
    task = Task(model.encode(Rows.of(x)), Streams(seed, x.device), 1 / (temperature or 1), capacity)
    if temperature is None:
        labels = find_topics(task.rows, model, task.streams, most=capacity).cluster
        stats, params = fit_labels(task, model, labels, int(labels.max()) + 1)
        model = model.update_prior(stats, params, task.streams.shared)
        params, log_weights = model.estimate(stats, params), stats.weight.log()
    else:
        sampler = Sampler(task, n_warmup=3, n_samples=0)
        chain = run_quietly(
            sampler, sampler.start(start_chain(task, model, old, capacity, 1.0))
        ).chain
        model, (params, log_weights) = chain.model, point_estimate(task, chain)
        labels = assign(task.rows, model, params, log_weights, task.power)[0]

    # A cluster keeps the slot with which it shares most rows, so that ids last.
    count = len(params)
    shared = tally(labels * capacity + old, torch.ones_like(old), count * capacity).view(
        count, capacity
    )
    preference = shared - 1e-6 * task.rows.arange(capacity)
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
