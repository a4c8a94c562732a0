"""Choosing the likelihood's temperature, by the score that chooses ``EmbeddingClustering``'s level.

No simple family fits real embeddings, so at a temperature of 1 the posterior cuts them into
fragments. As the temperature rises those merge, and each level on the way is scored.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch import Generator, Tensor

from ..context import FitContext
from ..embeddings.fitting import cluster_vectors
from ..embeddings.levels import worth
from ..passes import assign, measure
from .chain import Chain, estimated
from .merges import learn_prior, sweep_and_merge

# Budgets for speed: the ratio of two temperatures, their number, the merges at each, and the rows
# that are scored.
_RATIO = 1.4
_TEMPERATURES = 40
_MERGES = 3
SCORED_ROWS = 4096
Judge = Callable[[Tensor], float]


def judge_of(features: Tensor, spherical: bool, generator: Generator) -> Judge:
    """Return what scores labels [n] of rows with these features [n, F]."""
    return partial(worth, cluster_vectors(features, spherical, generator))


def _at_power(context: FitContext, chain: Chain) -> Chain:
    return replace(chain, stats=measure(context, chain.model, chain.labels, chain.params))


def likeliest_labels(context: FitContext, chain: Chain) -> Tensor:
    """Return each row's likeliest cluster, since tempered draws are too noisy to be scored."""
    log_sizes = chain.stats.weight.log()
    return assign(context.rows, chain.model, estimated(chain), log_sizes, context.power)[0]


#: What takes a chain to the next temperature.
WARMING = _at_power, *(sweep_and_merge, learn_prior) * _MERGES


def anneal(
    labels_at: Callable[[float], list[Tensor]], scores: Callable[[list[Tensor]], list[float]]
) -> list[tuple[float, Tensor]]:
    """Return each problem's best temperature, and its labels there.

    ``labels_at`` is called with rising temperatures, until one cluster is left in every problem.
    """
    levels = []
    for temperature in (_RATIO**step for step in range(_TEMPERATURES)):
        labels = labels_at(temperature)
        levels.append([(temperature, *pair) for pair in zip(labels, scores(labels), strict=True)])
        if all(len(some.unique()) == 1 for some in labels):
            break
    chosen = []
    for problem in zip(*levels, strict=True):
        top = max(score for *_, score in problem)
        best = [(temperature, labels) for temperature, labels, score in problem if score == top]
        # The posterior itself if it will do, and else far from where the clusters change.
        chosen.append(best[0 if best[0][0] == 1 else len(best) // 2])
    return chosen


def anneal_table(context: FitContext, chain: Chain, spherical: bool) -> tuple[float, Tensor]:
    """Return the best temperature and labels of one table, from its warm chain at 1."""
    rows = context.rows
    index = rows._spread_out(SCORED_ROWS, rows.count)
    judge = judge_of(chain.model.features(rows.take(index)), spherical, context.streams.shared)

    def labels_at(temperature: float) -> list[Tensor]:
        nonlocal chain
        tempered = replace(context, power=1 / temperature)
        for move in WARMING:
            chain = move(tempered, chain)
        return [likeliest_labels(tempered, chain)]

    def scores(labels: list[Tensor]) -> list[float]:
        return [rows.team.gather(judge(rows.fetch(labels[0], index)))[0]]

    return anneal(labels_at, scores)[0]
