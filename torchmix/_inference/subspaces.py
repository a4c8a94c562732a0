"""Linear subspace clustering with generalized Watson clusters (Maybank, Liu and Tao 2023)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core.indices import flatnonzero
from ..distributions import GeneralizedWatson
from ..families import ClusterModel, WatsonParams
from .centres.sums import sums
from .context import FitContext
from .passes import assign, compact, fit_labels, refit_clusters

# Maximum likelihood is unbounded on a cluster that fits inside its subspace.
_RIDGE = 1e-2
_POWER_STEPS = 2
# Rows of either sign have no mean direction: their sum's square is under this much for each.
_CHANCE = 16


@dataclass(frozen=True)
class Subspaces:
    """Labels, their clusters, and the mean log-likelihood of the last assignment."""

    labels: Tensor
    params: WatsonParams
    objective: float = -math.inf
    steps: int = 0


def from_labels(context: FitContext, model: ClusterModel, labels: Tensor, count: int) -> Subspaces:
    """Fit a subspace to each label that has rows."""
    keep = flatnonzero(context.counts(labels, count))
    labels = compact(labels, keep, count)
    stats, params = fit_labels(context, model, labels, len(keep), _RIDGE)
    return Subspaces(labels, model.estimate(stats, params, _RIDGE))


def _refit(
    context: FitContext,
    model: ClusterModel,
    labels: Tensor,
    params: WatsonParams,
    objective: float,
    passes: int,
) -> Subspaces:
    keep = flatnonzero(context.counts(labels, len(params)))
    labels = compact(labels, keep, len(params))
    stats, params = refit_clusters(context, model, labels, params[keep], passes - 1, _RIDGE)
    return Subspaces(labels, model.estimate(stats, params, _RIDGE), objective)


def alternate(
    context: FitContext, model: ClusterModel, state: Subspaces, max_iter: int
) -> Subspaces:
    """LSC-HS: give each row to its likeliest cluster, refit, and delete any that empties."""
    rows = context.rows
    for step in range(1, max_iter + 1):
        labels, fit = assign(rows, model, state.params, rows.zeros(len(state.params)))
        moved = float(rows.weights() @ (labels != state.labels).double())
        state = _refit(
            context,
            model,
            labels,
            state.params,
            float(rows.weights() @ fit) / rows.total,
            _POWER_STEPS,
        )
        if moved <= 1e-4 * rows.total or step == max_iter:
            return replace(state, steps=step)
    return state


def merge_closest(
    context: FitContext, model: ClusterModel, state: Subspaces, reach: float | None
) -> Subspaces:
    """Merge the pair with the least symmetrised KL divergence.

    With ``reach``, only pairs whose mean directions are that close count; it grows by a tenth
    until there is one. The means themselves won't do: a diffuse cluster's is near all others.
    """
    basis = state.params.basis
    kappa = state.params.concentration
    count = len(state.params)
    laws = (
        GeneralizedWatson(basis[:, None], kappa[:, None], False),
        GeneralizedWatson(basis, kappa, False),
    )
    divergence = laws[0].symmetric_kl(laws[1]).clone().fill_diagonal_(math.inf)
    stats = sums(context.rows, state.labels, count)
    if reach is not None:
        length = stats.sum.norm(dim=1, keepdim=True)
        means = stats.sum / length.where(length**2 > _CHANCE * stats.weight[:, None], math.inf)
        distance = torch.cdist(means, means).fill_diagonal_(math.inf)
        growths = math.ceil(math.log(max(float(distance.min()) / reach, 1), 1.1))
        divergence[distance > max(reach * 1.1**growths, float(distance.min()))] = math.inf
    pair = sorted(divmod(int(divergence.argmin()), count), key=lambda k: float(stats.weight[k]))
    labels = torch.where(state.labels == pair[0], pair[1], state.labels)
    return _refit(context, model, labels, state.params, state.objective, 4 * _POWER_STEPS)
