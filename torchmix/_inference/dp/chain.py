"""The state of a Dirichlet-process mixture, and the terms of its prior."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from ..._core.draws import metropolis
from ..._core.indices import flatnonzero
from ..._core.mapping import mapped
from ..._storage.registry import storable
from ...data import Batch
from ...families import ClusterModel, Statistics
from ...special import ScalarProposal
from ..context import FitContext
from ..passes import compact, fit_labels


@storable("Chain")
@dataclass(frozen=True)
class Chain:
    """Labels, and the clusters they fill, between which slots may be empty.

    ``stats`` are measured at ``params``.
    """

    model: ClusterModel
    labels: Tensor
    params: Batch
    stats: Statistics
    alpha: Tensor

    def __len__(self) -> int:
        return len(self.params)

    def kept(self, keep: Tensor) -> "Chain":
        """Return the state with only these clusters, which must hold every row."""
        labels = compact(self.labels, keep, len(self))
        return replace(self, labels=labels, params=self.params[keep], stats=self.stats[keep])

    def occupied(self, context: FitContext) -> "Chain":
        """Return the state without its empty clusters. A batch's driver does that for it."""
        if mapped():
            return self
        keep = flatnonzero(context.counts(self.labels, len(self)))
        return self if len(keep) == len(self) else self.kept(keep)


def start_chain(
    context: FitContext, model: ClusterModel, labels: Tensor, count: int, alpha: float
) -> Chain:
    """Return the state with these labels."""
    keep = flatnonzero(context.counts(labels, count))
    labels = compact(labels, keep, count)
    stats, params = fit_labels(context, model, labels, len(keep))
    return Chain(model, labels, params, stats, context.rows.zeros().fill_(alpha))


def estimated(chain: Chain) -> Batch:
    """Return parameters that are fitted to their rows, where a slot has any."""
    best = chain.model.estimate(chain.stats, chain.params)
    return best.where(chain.stats.weight > 0, chain.params)


def log_evidences(model: ClusterModel, *clusters: tuple[Statistics, Batch]) -> list[Tensor]:
    """Return the evidence of each set of statistics and parameters, from one batched call."""
    stats, params = (first.cat(*rest) for first, *rest in zip(*clusters, strict=True))
    evidence = model.posterior(stats, params).log_evidence()
    return list(evidence.split([len(some) for some, _ in clusters]))


def log_split_prior(alpha: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Return the log prior odds of two clusters of these sizes against their union."""
    return alpha.log() + left.lgamma() + right.lgamma() - (left + right).lgamma()


def log_partition_prior(alpha: Tensor, counts: Tensor) -> Tensor:
    """Return the log probability of a partition with these cluster sizes, which may be 0."""
    clusters = (alpha.log() + counts.lgamma()).where(counts > 0, 0).sum()
    return clusters + alpha.lgamma() - (alpha + counts.sum()).lgamma()


def update_alpha(
    alpha: Tensor, clusters: Tensor | int, rows: Tensor | float, generator: Generator
) -> Tensor:
    """Move α given K, under Lee and Kim's (2023) prior 1/α ~ Gamma(1/2, scale 2)."""

    def log_density(t: Tensor) -> Tensor:
        value = t.exp()
        return (clusters - 0.5) * t - 0.5 / value + value.lgamma() - (value + rows).lgamma()

    proposal = ScalarProposal(log_density, torch.zeros_like(alpha)[None], 10.0)
    old = alpha.log()[None]
    new = proposal.sample(generator)
    ratio = log_density(new) - proposal.log_prob(new) - log_density(old) + proposal.log_prob(old)
    # The prior has no mean, and a sweep's cost grows with α: it is cut at the number of rows.
    accepted = metropolis(ratio, generator) & ((new.exp() < rows) | (new < math.log(10)))
    return torch.where(accepted, new, old)[0].exp()
