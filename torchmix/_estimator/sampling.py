"""What the Dirichlet-process estimators share."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from .._core.arguments import check_integer, check_number, warn
from .._inference.dp.sampler import SamplerState


def check_sampler(estimator: BaseEstimator) -> None:
    """Check the settings that every Dirichlet-process estimator has."""
    check_number("alpha", estimator.alpha, optional=True)
    check_integer("n_warmup", estimator.n_warmup, 0, optional=True)
    check_integer("n_samples", estimator.n_samples, 0)
    check_integer("max_clusters", estimator.max_clusters)


def report_run(estimator: BaseEstimator, state: SamplerState) -> None:
    """Set the attributes that describe a run, and warn if it met the cap on clusters."""
    estimator.trace_ = columns(state.trace)
    sampled = [record for record in state.trace if record["sampling"]] or state.trace[-1:]
    found = [record["n_clusters"] for record in sampled] or [len(state.chain)]
    estimator.n_clusters_posterior_ = np.bincount(found) / len(found)
    estimator.alpha_ = float(
        np.mean([record["alpha"] for record in sampled] or [float(state.chain.alpha)])
    )
    if max(found) >= estimator.max_clusters:
        warn(
            f"the sampler reached max_clusters={estimator.max_clusters}; the data may hold more "
            "clusters, so raise it"
        )


def columns(records: list[dict[str, Any]]) -> dict[str, Any]:
    """Turn one record for each step into one NumPy array for each quantity."""
    return {key: np.array([record[key] for record in records]) for key in (records or [{}])[0]}
