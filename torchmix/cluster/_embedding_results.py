"""The fitted attributes of ``EmbeddingClustering``, from the state of its clusters."""

from collections.abc import Hashable

import numpy as np
import torch
from torch import Tensor

from .._core.groups import count_labels, group_means, tally
from .._core.vectors import direction
from .._estimator.mixture import mixture_module
from .._inference.embeddings.consensus import stability
from .._inference.embeddings.labelling import sketches
from .._inference.embeddings.state import Clustering
from .._inference.embeddings.stream import exemplars
from ..data import Rows, export

STABILITY = "stability_", "row_stability_", "n_clusters_range_"


def _probabilities(state: Clustering, labels: Tensor, sizes: Tensor) -> Tensor:
    # A row that is a cluster of its own lies at its centre, but is an outlier.
    lightest = torch.nn.functional.pad(
        state.weight[state.weight > 0], (0, 1), value=torch.inf
    ).min()
    return state.latest.strength * ~((sizes[labels] <= lightest) & (labels >= 0))


def _centres(state: Clustering, means: Tensor) -> Tensor:
    """Return each id's centre. A cluster with no kept row has that of its components."""
    atlas = state.atlas
    kept = count_labels(state.sample.label + 1, len(state) + 1)[1:, None] > 0
    means = means.where(kept, group_means(atlas.params.loc, atlas.owner, len(state))[0])
    return (atlas.flat.decode(means) if atlas.flat else direction(means))[state.lineage.successor]


def _stability(state: Clustering, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Return the stability of ids and of the latest rows. One in no run has its cluster's mean."""
    sample = state.sample
    clusters, rows = stability(sample.label, sample.runs, sample.weight, len(state))
    seen = sample.runs[:, 0] >= 0
    counts = tally(sample.label + 1, seen, len(state) + 1).clamp_min(1)
    usual = (tally(sample.label + 1, rows, len(state) + 1) / counts)[labels + 1]
    # Equal rows have equal sketches, but for rounding.
    keys, order = sketches(Rows.of(sample.x)).sum(1).double().sort()
    key = state.latest.sketch.sum(1).double()
    at = torch.searchsorted((keys[:-1] + keys[1:]) / 2, key).clamp_max(len(keys) - 1)
    copy = order[at]
    same = ((keys[at] - key).abs() < 1e-6) & seen[copy] & (sample.label[copy] == labels)
    return clusters, rows[copy].where(same, usual)


def results(
    state: Clustering, names: list[Hashable], home: torch.device | None, dtype: torch.dtype
) -> dict[str, object]:
    """Return the attributes by name, for a user whose classes have these ``names``, if any."""
    atlas, sample, count = state.atlas, state.sample, len(state)
    labels, sizes, classes = state.labels(state.latest), state.sizes()[1:], state.classes()
    best, means = exemplars(sample, count)
    arrays = {
        "labels_": labels,
        "probabilities_": _probabilities(state, labels, sizes).to(dtype),
        "cluster_sizes_": sizes.to(dtype, copy=True),
        "cluster_centers_": _centres(state, means).to(dtype),
        "cluster_classes_": classes,
        "cluster_parents_": state.lineage.parent.clone(),
        "cluster_successors_": state.lineage.successor.clone(),
        "component_labels_": atlas.owner.clone(),
    }
    lengths = count_labels(sample.label[best], count).long().tolist()
    found: dict[str, object] = {
        **{name: export(value, home) for name, value in arrays.items()},
        "exemplars_": [export(part, home) for part in sample.position[best].split(lengths)],
        "n_clusters_": count,
        "levels_": dict(state.levels),
        "model_": mixture_module(atlas.model, atlas.params, atlas.log_weights, dtype),
    }
    if names:
        unknown = None if isinstance(names[0], str) else -1
        found["cluster_classes_"] = np.array([*names, unknown], object)[classes.cpu().numpy()]
    if state.counts:
        counts = [*state.counts, len(atlas.owner.unique())]
        values = (export(value.to(dtype), home) for value in _stability(state, labels))
        found.update(zip(STABILITY, (*values, (min(counts), max(counts))), strict=True))
    return found
