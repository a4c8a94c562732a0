"""The exact label sweep: a slice sampler (Ge et al. 2015) whose slice is the same for all rows.

Given the process's weights, a row may take any cluster whose weight is above a floor, and one that
is in a lighter cluster stays. That is a Gibbs step, for which only a few sticks need be broken.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ..._core.draws import uniform_like
from ..._core.indices import flatnonzero
from ...data import Batch
from ...families import ClusterModel
from ...special import log_dirichlet
from ..context import FitContext
from ..passes import draw_clusters, remeasure, row_draws
from .chain import Chain
from .leads import Leads

# The floor, as a part of one row's share. About that part of the lone rows stay in a sweep.
_FLOOR = 0.3
# Each stick costs a cluster's parameters, so the cap on clusters also caps them.
_STICKS_A_SLOT = 4
_FEW_SLOTS = 32
# So many sticks are broken at a time, and at most so many in a sweep.
_STICKS_AT_ONCE = 2**16
_MOST_STICKS = 2**26


@dataclass(frozen=True)
class Weights:
    """The log weights of present ``clusters`` [..., S], and of the broken ``sticks`` [..., T].

    The log weight of the ``rest``, the log ``floor`` and ``alpha`` are [..., 1].
    """

    clusters: Tensor
    sticks: Tensor
    rest: Tensor
    floor: Tensor
    alpha: Tensor

    @classmethod
    def drawn(cls, counts: Tensor, alpha: Tensor, generator: Generator) -> "Weights":
        """Draw the weights of slots of sizes [..., S], with no stick broken yet."""
        shares = torch.cat([counts.clamp_min(1e-300), alpha[..., None]], -1)
        floor = (_FLOOR / shares.sum(-1, keepdim=True).clamp_min(1)).log()
        clusters, rest = log_dirichlet(shares, generator).tensor_split([-1], -1)
        return cls(clusters, rest[..., :0], rest, floor, alpha[..., None])

    def broken(self, count: int, generator: Generator) -> "Weights":
        """Break so many more Beta(1, α) pieces off the rest."""
        if not count:
            return self
        alpha = self.alpha.expand(*self.alpha.shape[:-1], count)
        log_left = uniform_like(alpha, generator).log() / alpha
        log_after = self.rest + log_left.cumsum(-1)
        pieces = log_after - log_left + (-log_left.expm1()).log()
        return replace(self, sticks=torch.cat([self.sticks, pieces], -1), rest=log_after[..., -1:])

    def lacking(self) -> Tensor:
        """Return about how many more sticks take every rest below its floor, if that is above 0."""
        return ((self.rest - self.floor) * self.alpha).max()

    def heaviest(self, max_clusters: int) -> "Weights":
        """Keep a bounded number of sticks, by raising the floor above all lighter weights.

        The floor then depends on the weights, but not on which of them hold rows. So the sweep is
        still a Gibbs step.
        """
        most = _STICKS_A_SLOT * max(max_clusters, _FEW_SLOTS)
        if self.clusters.shape[-1] + self.sticks.shape[-1] <= most:
            return self
        least = torch.cat([self.clusters, self.sticks], -1).topk(most).values[..., -1:]
        sticks = self.sticks.topk(min(most, self.sticks.shape[-1])).values
        return replace(self, sticks=sticks, floor=self.floor.maximum(least))

    def completed(self, max_clusters: int, generator: Generator) -> "Weights":
        """Break sticks until no more can be above the floor."""
        weights = self
        while (needed := float(weights.lacking())) > 0:
            if needed > _MOST_STICKS:
                raise ValueError(
                    f"alpha={float(self.alpha.max()):g} is too high: a sweep would have to draw "
                    f"the weights of {needed:.1g} new clusters"
                )
            count = min(int(needed + 6 * math.sqrt(needed)) + 8, _STICKS_AT_ONCE)
            weights = weights.broken(count, generator).heaviest(max_clusters)
        return weights

    def in_slots(self, counts: Tensor, max_clusters: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return log weights [..., S + T], where the heaviest sticks fill the first empty slots.

        Any that is below the floor, or empty, has −inf. Also tell which slots hold rows, and
        the most slots that any chain needs.
        """
        more = 0, self.sticks.shape[-1]
        used = pad(counts, more) > 0  # Inductor fails to compile the padding of booleans.
        new = self.sticks.masked_fill(used.sum(-1, keepdim=True) >= max_clusters, -math.inf)
        new = pad(new.sort(descending=True).values, (1, counts.shape[-1]), value=-math.inf)
        found = pad(self.clusters, more).where(used, new.gather(-1, (~used).cumsum(-1)))
        found = found.masked_fill_(found < self.floor, -math.inf)
        return found, used, (used | (found > -math.inf)).sum(-1).max()


def draw_above_floor(
    context: FitContext,
    model: ClusterModel,
    params: Batch,
    log_weights: Tensor,
    labels: Tensor,
    draws: Tensor,
) -> Tensor:
    """Return new labels, from uniform ``draws`` [n], for rows whose clusters have a weight."""
    drawn = draw_clusters(context, model, params, log_weights, draws, labels)
    return labels.where(log_weights.isneginf()[labels], drawn)


def slice_sweep(
    context: FitContext, chain: Chain, log_weights: Tensor, leads: Leads | None = None
) -> tuple[Chain, Tensor]:
    """Redraw every label at once, and return the slots' sizes too; clusters may open and close."""
    rows = context.rows
    model = chain.model
    params = chain.params
    old = chain.labels
    # Every row has its own draw, so that skipping some changes nothing for the others.
    draws = row_draws(context)
    staying = leads.staying(context, model, params, log_weights, old) if leads else None
    if staying is None:
        labels = draw_above_floor(context, model, params, log_weights, old, draws)
    else:
        index = flatnonzero(~staying)
        alone = replace(context, rows=rows.local(index))  # Ranks differ in whether they screen.
        drawn = draw_above_floor(alone, model, params, log_weights, old[index], draws[index])
        labels = old.index_copy(0, index, drawn)
    counts = context.counts(labels, len(chain))
    if len(chain) > context.max_clusters:
        within = (counts > 0).sum() <= context.max_clusters
        labels = labels.where(within, old)
        counts = counts.where(within, context.counts(old, len(chain)))
    stats = remeasure(context, model, old, labels, chain.stats, params)
    return replace(chain, labels=labels, stats=stats), counts
