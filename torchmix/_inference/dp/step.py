"""The exact sampling step: a pure function of a state in fixed slots, of which some are empty.

Whatever changes a shape happens between steps, in :func:`prepared`. So the same step runs on one
table, on the shards of several ranks, under ``torch.vmap``, and compiled.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.draws import Streams
from ..._core.mapping import map_tensors
from ..context import FitContext
from ..passes import measure
from .anchored import split_or_merge
from .chain import Chain, log_partition_prior, update_alpha
from .leads import Leads
from .slice_sweep import Weights, slice_sweep

#: What a step's info counts, in order.
MOVES = "splits_tried", "splits_made", "merges_tried", "merges_made"
OBSERVED = "n_clusters", "alpha", "log_likelihood", "log_joint"


@dataclass(frozen=True)
class Noise:
    """The ``log_weights`` [S] of the slots that rows may take, and the ``streams`` of other draws.

    A slot that isn't ``used`` [S] gets a new cluster, and there are at most ``fresh`` of those.
    ``guide`` [N] is any partition that doesn't depend on this chain; it suggests where to split.
    """

    log_weights: Tensor
    used: Tensor
    fresh: int
    streams: Streams
    guide: Tensor | None = None


def _with_prior_draws(chain: Chain, noise: Noise) -> Chain:
    """Return the chain with a cluster from the prior, and no statistics, in each free slot."""
    free = ~noise.used
    own = torch.arange(len(chain), device=free.device)
    slot = torch.where(free, free.cumsum(0) + (len(chain) - 1), own)
    params = chain.params.cat(chain.model.sample_prior(noise.fresh, noise.streams.shared))[slot]
    stats = chain.stats.where(noise.used, chain.stats.map(lambda field: field.new_zeros(())))
    return replace(chain, params=params, stats=stats)


@dataclass(frozen=True)
class Step:
    """A step that tries so many ``pairs`` of anchors, and has α follow its posterior if asked.

    Splits and merges cost more than a sweep and are seldom accepted, so only one step in a
    ``period`` has them, and updates the prior. With ``leads`` it skips the rows that are sure to
    stay, which costs a host synchronisation.
    """

    pairs: int = 1
    infer_alpha: bool = False
    leads: Leads | None = None
    period: int = 4

    def at(self, number: int) -> "Step":
        """Return the step to take after so many others: most try no split or merge."""
        return replace(self, pairs=0) if number % self.period else self

    def __call__(self, context: FitContext, chain: Chain, noise: Noise) -> tuple[Chain, Tensor]:
        """Return the next state, which leaves the posterior invariant, and its ``MOVES``."""
        context = replace(context, streams=noise.streams)
        shared = noise.streams.shared
        model = chain.model
        if noise.fresh:
            chain = _with_prior_draws(chain, noise)
        chain, counts = slice_sweep(context, chain, noise.log_weights, self.leads)
        moves = chain.labels.new_zeros(len(MOVES))
        if self.pairs:
            # Each empty slot holds a draw from the prior, so a family may count it as a cluster.
            model = model.update_prior(chain.stats, chain.params, shared)
            chain = replace(chain, model=model)
            chain, moves = split_or_merge(context, chain, counts > 0, self.pairs, noise.guide)
        stats, params = model.resample(
            chain.stats, chain.params, lambda at: measure(context, model, chain.labels, at), shared
        )
        alpha = chain.alpha
        if self.infer_alpha:
            clusters = (counts > 0).sum() + moves[1] - moves[3]
            alpha = update_alpha(alpha, clusters, counts.sum(), shared)
        return Chain(model, chain.labels, params, stats, alpha), moves


def resized(chain: Chain, width: int) -> Chain:
    """Return one or more chains with so many slots. Any that are dropped must be empty."""
    *batch, present = chain.stats.weight.shape
    if width == present:
        return chain
    index = torch.arange(width, device=chain.labels.device).clamp_max_(present - 1)
    clusters = chain.params, chain.stats
    params, stats = map_tensors(lambda field: field.index_select(len(batch), index), clusters)
    return replace(chain, params=params, stats=stats)


def prepared(
    chain: Chain, counts: Tensor, weights: Weights, pairs: int, cap: int, streams: Streams
) -> tuple[Chain, Noise]:
    """Make room for a step of chains whose slots have these sizes [..., S] and weights."""
    log_weights, used, wanted = weights.in_slots(counts, cap)
    clusters = used.cumsum(-1)
    ends = clusters[..., -1].min(), wanted, clusters.argmax(-1).max()
    fewest, most, last = torch.stack(ends).tolist()
    width = max(most + pairs, last + 1)
    more = 0, width - used.shape[-1]
    noise = Noise(pad(log_weights, more, value=-math.inf), pad(used, more), width - fewest, streams)
    return resized(chain, width), noise


def advance(context: FitContext, chain: Chain, step: Step) -> tuple[Chain, Tensor]:
    """Take a step of one chain, which has no empty slot before or after it."""
    counts = context.counts(chain.labels, len(chain))
    shared = context.streams.shared
    weights = Weights.drawn(counts, chain.alpha, shared).completed(context.max_clusters, shared)
    ready = prepared(chain, counts, weights, step.pairs, context.max_clusters, context.streams)
    chain, moves = step(context, *ready)
    return chain.occupied(context), moves


def observed(context: FitContext, chain: Chain) -> Tensor:
    """Return the ``OBSERVED`` quantities of a state."""
    sizes = chain.stats.weight / context.power
    used = sizes > 0
    fit = chain.model.log_likelihood(chain.stats, chain.params).where(used, 0).sum()
    joint = fit + log_partition_prior(chain.alpha, sizes)
    return torch.stack([used.sum().double(), chain.alpha, fit / context.power, joint])


def log_posterior(context: FitContext, chain: Chain, evidence: Tensor | None = None) -> Tensor:
    """Return the log probability of the partition, but for a constant.

    ``evidence`` is that of each cluster, if the caller has it already.
    """
    sizes = chain.stats.weight / context.power
    if evidence is None:
        evidence = chain.model.posterior(chain.stats, chain.params).log_evidence()
    return evidence.where(sizes > 0, 0).sum() + log_partition_prior(chain.alpha, sizes)
