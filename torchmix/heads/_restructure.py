"""Reclustering a head's sample of rows, and fitting the result into its fixed slots."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from .._core.devices import to_home
from .._core.draws import Streams
from .._core.groups import count_labels, group_means
from .._inference.context import FitContext
from .._inference.dp.chain import start_chain
from .._inference.dp.merges import merge, refit_sweep
from .._inference.dp.sampler import Sampler
from .._inference.dp.summary import point_estimate
from .._inference.graph.partition import find_partition
from .._inference.graph.tree import grow_tree
from .._inference.passes import fit_labels
from .._inference.run import run_quietly
from ..data import Directions, Rows, Space
from ..families import ClusterModel, Family

_ROWS_PER_PARAMETER = 2


@dataclass(frozen=True)
class Plan:
    """New clusters' parameters by name, the ``slots`` they take, and their ``parents``' slots."""

    values: dict[str, Tensor]
    slots: Tensor
    parents: Tensor

    def to(self, device: torch.device) -> "Plan":
        values = {name: to_home(value, device) for name, value in self.values.items()}
        return Plan(values, self.slots.to(device), self.parents.to(device))


def _graph_clusters(context: FitContext, model: ClusterModel, space: Space, most: int) -> Tensor:
    """Return the labels that ``EmbeddingClustering``'s method gives, joined down to ``most``."""
    rows = context.rows
    features = rows.collect(lambda _, x: model.features(x))
    dim = min(rows.shape.numel() - isinstance(space, Directions), (model.n_parameters or 2**31) - 1)
    partition = find_partition(features, rows.weights(), max(dim, 1), context.streams.shared)
    labels, judge = partition.labels, partition.judge
    if (count := int(labels.max()) + 1) > most:
        centres = group_means(judge.graph.x, labels, count)[0]
        none = labels.new_full((count,), -1)
        labels = grow_tree(judge.links.between(labels, count), centres, none, none).cut(most)[
            labels
        ]
    return labels[partition.node]


def _joined(context: FitContext, model: ClusterModel, labels: Tensor) -> Tensor:
    """Join the pieces of a long cluster that one component describes, if rows suffice to tell."""
    count = int(labels.max()) + 1
    if len(labels) < _ROWS_PER_PARAMETER * count * (model.n_parameters or math.inf):
        return labels
    chain = start_chain(context, model, labels, count, 1.0)
    while len(chain := merge(context, *refit_sweep(context, chain, survey=True))) < count:
        labels, count = chain.labels, len(chain)
    return labels


def recluster(
    x: Tensor, old: Tensor, family: Family, temperature: float | None, capacity: int, seed: int
) -> Plan:
    """Cluster distinct, checked rows that are now in the slots ``old``."""
    model = family.bind(Rows.of(x))
    context = FitContext(
        model.encode(Rows.of(x)), Streams(seed, x.device), 1 / (temperature or 1), capacity
    )
    if temperature is None:
        labels = _joined(context, model, _graph_clusters(context, model, family.space(), capacity))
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
