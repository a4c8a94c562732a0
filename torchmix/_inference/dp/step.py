"""The exact sampling step: a pure function of a state in fixed slots, of which some are empty.

Whatever changes a shape happens between steps, in :func:`prepared`. So the same step runs on one
table, on the shards of several ranks, under ``torch.vmap``, and compiled.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.draws import Streams
from ..._core.mapping import map_tensors
from ..context import FitContext
from ..passes import measure
from .anchored import split_or_merge
from .chain import Chain, log_partition_prior, update_alpha
from .leads import Leads
from .slice_sweep import draw_weights, slice_sweep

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
        context, shared = replace(context, streams=noise.streams), noise.streams.shared
        model, free = chain.model, ~noise.used
        slot = torch.where(free, free.cumsum(0) + (len(chain) - 1), context.rows.arange(len(chain)))
        params = chain.params.cat(model.sample_prior(noise.fresh, shared))[slot]
        stats = chain.stats.where(noise.used, chain.stats.map(lambda field: field.new_zeros(())))
        chain = replace(chain, params=params, stats=stats)
        chain, counts = slice_sweep(context, chain, noise.log_weights, self.leads)
        moves = chain.labels.new_zeros(len(MOVES))
        if self.pairs:
            # Each empty slot holds a draw from the prior, so a family may count it as a cluster.
            model = model.update_prior(chain.stats, params, shared)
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


def prepared(
    chain: Chain, counts: Tensor, pairs: int, cap: int, streams: Streams, slots: int = 0
) -> tuple[Chain, Noise]:
    """Draw the weights for chains whose slots have these sizes [..., S], and make room for a step.

    Given ``slots``, there are at least so many, and more only if the step needs more.
    """
    old, new = draw_weights(counts, chain.alpha, cap, streams.shared)
    clusters = (counts > 0).sum(-1, keepdim=True)
    new = new.masked_fill_(clusters >= cap, -math.inf).sort(descending=True).values
    wanted = clusters + (new > -math.inf).sum(-1, keepdim=True)
    last = (counts > 0).cumsum(-1).argmax(-1).max()
    fewest, most, last = torch.stack([clusters.min(), wanted.max(), last]).tolist()
    held, width = counts.shape[-1], max(most + pairs, last + 1, slots)
    if slots and width > slots:  # Each new width is compiled again, so leave room to spare.
        width += width // 8 + 8
    if width != held:
        index = torch.arange(width, device=counts.device).clamp_max_(held - 1)
        params, stats = map_tensors(
            lambda field: field.index_select(counts.ndim - 1, index), (chain.params, chain.stats)
        )
        chain = replace(chain, params=params, stats=stats)
        counts, old = (torch.nn.functional.pad(v, (0, width - held)) for v in (counts, old))
    used = counts > 0
    new = torch.nn.functional.pad(new, (1, width), value=-math.inf)
    log_weights = old.where(used, new.gather(-1, (~used).cumsum(-1)))
    return chain, Noise(log_weights, used, width if slots else width - fewest, streams)


def advance(context: FitContext, chain: Chain, step: Step) -> tuple[Chain, Tensor]:
    """Take a step of one chain, which has no empty slot before or after it."""
    counts = context.counts(chain.labels, len(chain))
    ready = prepared(chain, counts, step.pairs, context.max_clusters, context.streams)
    chain, moves = step(context, *ready)
    return chain.occupied(context), moves


def observed(context: FitContext, chain: Chain) -> Tensor:
    """Return the ``OBSERVED`` quantities of a state."""
    sizes = chain.stats.weight / context.power
    used = sizes > 0
    fit = chain.model.log_likelihood(chain.stats, chain.params).where(used, 0).sum()
    joint = fit + log_partition_prior(chain.alpha, sizes)
    return torch.stack([used.sum().double(), chain.alpha, fit / context.power, joint])


def log_posterior(context: FitContext, chain: Chain) -> Tensor:
    """Return the log probability of the partition, but for a constant."""
    sizes = chain.stats.weight / context.power
    evidence = chain.model.posterior(chain.stats, chain.params).log_evidence()
    return evidence.where(sizes > 0, 0).sum() + log_partition_prior(chain.alpha, sizes)
