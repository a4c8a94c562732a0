"""One clean clustering from a run of the sampler."""

from torch import Tensor

from ..._core.groups import tally
from ..._core.indices import largest_first
from ..._core.labelling import relative_mass
from ...data import Batch
from ..context import FitContext
from ..passes import assign, compact, expectation, log_joint, measure
from .chain import Chain, estimated
from .merges import sweep_and_merge

# A cluster stays if it beats giving its rows to larger ones by these log odds (20 to 1).
SUPPORT = 3.0
_MERGE_ROUNDS = 10
_EM_STEPS = 3


def supported(context: FitContext, chain: Chain) -> Tensor:
    """Tell which clusters, sorted by falling size, the larger ones can't do without."""
    rows = context.rows
    model = chain.model
    count = len(chain)
    sizes = chain.stats.weight / context.power
    order = rows.arange(count)

    def elsewhere(part: slice, x: Tensor) -> Tensor:
        labels = chain.labels[part]
        barred = order[1:] >= labels[:, None]
        logits = log_joint(model, x, chain.params, sizes.log(), context.power, barred=barred)
        mass, top = relative_mass(logits)
        return tally(labels, rows.weights(part) * (mass.sum(1).log() + top[:, 0]), count)

    evidence = model.posterior(chain.stats, chain.params).log_evidence()
    own = chain.alpha.log() + sizes.lgamma() + evidence
    return (own > rows.sum(elsewhere, count * model.width) + SUPPORT) | (order == 0)


def harden(context: FitContext, chain: Chain, prune: bool) -> Chain:
    """Give each row to its likeliest cluster; with ``prune``, among those that are needed.

    The clusters are sorted by falling size. It stands in for EM where no shape may change.
    """
    model = chain.model
    params = estimated(chain)
    sizes = chain.stats.weight * supported(context, chain) if prune else chain.stats.weight
    labels = assign(context.rows, model, params, sizes.log(), context.power)[0]
    return Chain(model, labels, params, measure(context, model, labels, params), chain.alpha)


def point_estimate(context: FitContext, chain: Chain) -> tuple[Batch, Tensor, Tensor]:
    """Return the clusters that the posterior really holds, from the largest: their parameters,
    their log weights, and each row's likeliest."""
    for _ in range(_MERGE_ROUNDS):
        before = len(chain)
        chain = sweep_and_merge(context, chain)
        if len(chain) == before:
            break
    chain = chain.kept(largest_first(chain.stats.weight))
    keep = supported(context, chain)
    model = chain.model
    stats = chain.stats[keep]
    params = chain.params[keep]
    for _ in range(_EM_STEPS):
        params = model.estimate(stats, params)
        sizes_before = stats.weight
        stats = expectation(context, model, params, sizes_before.clamp_min(1e-300).log())[0]
        # Where no row is in doubt, further steps would change nothing.
        if model.sufficient and ((stats.weight - sizes_before).abs() <= 1e-6 * sizes_before).all():
            break
    params = model.estimate(stats, params)
    log_weights = stats.weight.clamp_min(1e-300).log()
    log_weights = log_weights.log_softmax(0)
    labels = assign(context.rows, model, params, log_weights, context.power)[0]
    sizes, order = context.counts(labels, len(params)).sort(descending=True, stable=True)
    order = order[sizes > 0]
    return params[order], log_weights[order].log_softmax(0), compact(labels, order, len(params))
