"""What the Dirichlet-process estimators share."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from .._core.advice import ClusterLimitWarning, ConvergenceWarning, warn
from .._core.arguments import check_integer, check_number
from .._inference.dp.diagnostics import AGREED, effective_size, rhat
from .._inference.dp.settling import have_settled
from .._inference.dp.state import SamplerState, sampled
from .._inference.dp.step import MOVES


def check_sampler(estimator: BaseEstimator) -> None:
    """Check the settings that every Dirichlet-process estimator has."""
    check_number("alpha", estimator.alpha, optional=True)
    check_integer("n_warmup", estimator.n_warmup, 0, optional=True)
    check_integer("max_clusters", estimator.max_clusters)


def _with_rates(trace: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Yield a chain's records, with the shares of its splits and merges accepted so far."""
    totals = np.zeros(len(MOVES))
    for record in trace:
        totals += [record.get(name, 0) for name in MOVES]
        splits, merges = totals[1::2] / totals[::2].clip(1)
        entry = {name: value for name, value in record.items() if name not in MOVES}
        joint = entry.pop("log_joint")
        yield {**entry, "split_acceptance": splits, "merge_acceptance": merges, "log_joint": joint}


def report_run(estimator: BaseEstimator, *states: SamplerState) -> None:
    """Set the attributes that describe a run, and warn if it met the cap on clusters."""
    state, trace = states[0], [record for state in states for record in state.trace]
    estimator.trace_ = columns([entry for state in states for entry in _with_rates(state.trace)])
    counted = [record for record in trace if record["sampling"]] or trace[-1:]
    found = [record["n_clusters"] for record in counted] or [len(state.chain)]
    estimator.n_clusters_posterior_ = np.bincount(found) / len(found)
    alphas = [record["alpha"] for record in counted] or [float(state.chain.alpha)]
    estimator.alpha_ = float(np.mean(alphas))
    warn_at_the_cap(max(found), estimator.max_clusters)


def warn_at_the_cap(count: int, max_clusters: int) -> None:
    """Warn if so many clusters leave no room for another."""
    if count >= max_clusters:
        warn(
            ClusterLimitWarning,
            f"the sampler reached max_clusters={max_clusters}; the data may hold more clusters, "
            "so raise it",
        )


def report_mixing(estimator: BaseEstimator, states: list[SamplerState]) -> None:
    """Set the attributes that tell how well the chains mixed, and warn if they didn't."""
    keys = [key for key in estimator.trace_ if not key.endswith("acceptance")]
    draws = {key: sampled(states, key) for key in keys}
    estimator.rhat_ = {key: rhat(values) for key, values in draws.items()}
    estimator.ess_ = {key: effective_size(values) for key, values in draws.items()}
    estimator.n_chains_, estimator.n_samples_ = sampled(states, "n_clusters").shape
    verdict = states[0].verdict
    estimator.converged_ = have_settled(states) if verdict is None else verdict
    apart = [f"{key} {value:.2f}" for key, value in estimator.rhat_.items() if value > AGREED]
    if verdict or not apart or (verdict is None and len(states) == 1):
        return
    if len(states) == 1:
        problem = f"the chain hasn't settled within its budget (R-hat: {', '.join(apart)})"
    else:
        counts = draws["n_clusters"].mean(1).round(1).tolist()
        problem = f"the chains disagree (R-hat: {', '.join(apart)}; mean K: {counts})"
    warn(
        ConvergenceWarning,
        f"{problem}, so the spread of the draws may understate the posterior's. Give a larger "
        f"n_samples than {estimator.n_samples_}, or read the fit as one clustering among others",
    )


def columns(records: list[dict[str, Any]]) -> dict[str, Any]:
    """Turn one record for each step into one NumPy array for each quantity."""
    return {key: np.array([record[key] for record in records]) for key in (records or [{}])[0]}
