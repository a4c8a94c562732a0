"""One more batch for a Dirichlet process that remembers earlier rows only by their statistics.

The warm-up clusters the batch alone. Each of its clusters then joins a known one, is shared among
several, or is new (after Campbell, Straub, Fisher and How 2015). Known clusters keep their places.
"""

from dataclasses import replace

from torch import Tensor

from ..._core.indices import largest_first
from ...data import Batch
from ...families import ClusterModel, Statistics
from ..context import FitContext
from ..passes import assign, expectation, measure
from ..run import run_quietly
from .chain import Chain, estimated, log_evidences, log_split_prior, start_chain
from .merges import learn_prior
from .sampler import Sampler
from .splits import discount_copies
from .summary import supported

_EM_STEPS = 3


def _log_sizes(stats: Statistics) -> Tensor:
    return stats.weight.clamp_min(1e-300).log()


def _batch_clusters(context: FitContext, known: Chain) -> Chain:
    """Return the batch's own clusters, from the largest. They start from the ``known`` labels."""
    sampler = Sampler(context, None, 0)
    start = start_chain(context, known.model, known.labels, len(known), float(known.alpha))
    chain = run_quietly(sampler, sampler.start(start))[0].chain
    chain = chain.kept(largest_first(chain.stats.weight))
    params = estimated(chain)
    return replace(chain, params=params, stats=measure(context, chain.model, chain.labels, params))


def _are_new(context: FitContext, known: Chain, own: Chain) -> Tensor:
    """Tell which of the batch's ``own`` clusters the ``known`` ones can't do without."""
    model = known.model
    count = len(known)
    params = known.params.cat(own.params)
    both = Chain(model, count + own.labels, params, known.stats.cat(own.stats), known.alpha)
    needed = supported(context, both)[count:]
    # That takes the known parameters for certain. A young cluster's are not, so try a union too.
    overlap = context.counts(own.labels * count + known.labels, len(own) * count)
    host = overlap.view(-1, count).argmax(1)
    parts = (known.stats[host], known.params[host]), (own.stats, own.params)
    theirs, ours, union = log_evidences(model, *parts, model.pool(*parts[0], *parts[1]))
    sizes = (stats.weight / context.power for stats, _ in parts)
    new = needed & (theirs + ours + log_split_prior(known.alpha, *sizes) > union)
    return new & (new.cumsum(0) <= context.max_clusters - count)


def absorb(
    context: FitContext, model: ClusterModel, params: Batch, stats: Statistics, alpha: float
) -> Chain:
    """Return the clusters after a batch. ``stats`` are of all earlier rows, at ``params``.

    The result has the statistics of all rows, and the labels of this batch.
    """
    rows = context.rows
    labels = assign(rows, model, params, _log_sizes(stats), context.power)[0]
    known = Chain(model, labels, params, stats, rows.zeros().fill_(alpha))
    discounted = discount_copies(context, model)
    own = _batch_clusters(discounted, known)
    new = _are_new(discounted, known, own)
    params = params.cat(own.params[new])
    stats = stats.cat(own.stats[new])
    nothing = own.stats[new].map(lambda field: 0 * field)
    for _ in range(_EM_STEPS):
        at = params
        earlier = model.rebase(known.stats, known.params, at[: len(known)]).cat(nothing)
        stats = earlier + expectation(context, model, at, _log_sizes(stats))[0]
        params = model.estimate(stats, at).where(stats.weight > 1e-10, at)
    stats = model.rebase(stats, at, params)
    labels = assign(rows, model, params, _log_sizes(stats), context.power)[0]
    chain = Chain(model, labels, params, stats, known.alpha)
    return replace(chain, model=learn_prior(context, chain).model)
