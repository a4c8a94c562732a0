"""When a run of no set length ends, and what it spends its budget on.

It goes in stretches. After each, it either ends, or takes all steps so far for burn-in and goes on
for longer. So the draws that count are those of one unbroken stretch.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..context import FitContext
from .diagnostics import AGREED, rhat
from .merges import survey_sweep
from .state import SamplerState, sampled

FIRST_STRETCH = 50
# Work is counted in exact steps, of which a round of the warm-up is worth so many. The budget is
# so many times the first chain's warm-up and a hundred steps.
_ROUND = 5
_BUDGET = 3.7
# A step's work grows with K, beyond that of so many clusters and pairs of a row and a cluster.
_FIXED_CLUSTERS = 32
_FIXED_PAIRS = 2**19
# The last stretch is the one after which less than so many times its length would be left.
_LAST = 2.0
_SHORTEST = 40
# Clusters are clear if a row's label has under this entropy on average, in nats.
_CLEAR = 1e-3
# A prior that has learned from fewer clusters than this resists all others. So a second warm-up
# must then find as many.
_FEW_CLUSTERS = 8
_FEW_ROWS = 256
# K is still on its way if it has moved by so many clusters, and this share, in the first stretch.
_DRIFT = 5
_DRIFT_SHARE = 0.08
_CHAINS = 4


class Plan(NamedTuple):
    """So many ``steps`` more, of so many ``chains``. With none, whether they have ``settled``."""

    steps: int
    chains: int
    settled: bool = False


def have_settled(states: list[SamplerState]) -> bool:
    """Tell whether the chains' halves all agree, in K and in the log joint."""
    return all(rhat(sampled(states, key)) <= AGREED for key in ("n_clusters", "log_joint"))


def _is_clear(context: FitContext, state: SamplerState, rival: Callable[[], int] | None) -> bool:
    """Tell whether nothing is in doubt, so that no further step or chain would tell more."""
    counts = sampled([state], "n_clusters")[0]
    if np.mean(counts == np.median(counts)) < 0.9 or state.idle < 3:
        return False
    entropy = survey_sweep(context, state.chain)[1].entropy
    # With few rows to a cluster, each row makes its own cluster sure of it.
    sizeable = context.rows.count >= 16 * len(state.chain)
    if not sizeable or float(entropy.sum() - entropy.trace()) >= _CLEAR * context.rows.count:
        return False
    usual = np.median(counts)
    if usual >= _FEW_CLUSTERS or rival is None:
        return True
    # On a small table two warm-ups often agree on a minor mode, so any other K counts as a doubt.
    steady = context.rows.count >= _FEW_ROWS or (counts == usual).all()
    return bool(steady and rival() == usual)


def _drifts(state: SamplerState) -> bool:
    first, *_, last = (part.mean() for part in np.array_split(sampled([state], "n_clusters")[0], 4))
    return bool(abs(last - first) > max(_DRIFT, _DRIFT_SHARE * first))


def _left(context: FitContext, states: list[SamplerState]) -> float:
    """Return how many steps of one chain the budget still has, at the present K."""
    first = states[0]
    usual = np.mean([record["n_clusters"] for record in first.trace[first.rounds :][:100]])
    fixed = _FIXED_CLUSTERS + _FIXED_PAIRS / context.rows.count

    def cost(clusters: int) -> float:
        return max(float((clusters + fixed) / (usual + fixed)), 1)

    spent = float(_ROUND * sum(state.rounds for state in states))
    spent += sum(cost(step["n_clusters"]) for s in states for step in s.trace[s.rounds :])
    return (_BUDGET * (_ROUND * first.rounds + 100) - spent) / cost(len(first.chain))


def next_stretch(
    context: FitContext, states: list[SamplerState], rival: Callable[[], int] | None
) -> Plan:
    """Decide what follows a stretch. If chains may be added, ``rival`` gives a new one's K."""
    may_add_chains = rival is not None
    first = states[0]
    chains = len(states)
    left = _left(context, states)
    at_first = len(first.trace) - first.rounds <= FIRST_STRETCH
    if at_first and chains == 1 and _is_clear(context, first, rival):
        return Plan(0, chains, settled=True)
    if at_first and may_add_chains and not _drifts(first):
        # A chain that looks still may be stuck, which only others can show. One that is on its way
        # gains more from length.
        left -= (_CHAINS - 1) * _ROUND * first.rounds
        return Plan(max(int(left / _CHAINS), _SHORTEST), _CHAINS)
    # One short stretch of one chain can't show that it has settled.
    settled = have_settled(states) and not (at_first and chains == 1)
    if not may_add_chains:  # Each of the chains that a user asked for has the budget of one.
        left = _left(context, states[:1]) * chains
    steps = int(left / chains)
    if settled or steps < first.samples:
        return Plan(0, chains, settled)
    longer = 2 * first.samples
    return Plan(longer if steps - longer >= _LAST * longer else steps, chains)
