"""The fitted attributes of ``EmbeddingClustering``, from the state of its clusters."""

from collections.abc import Hashable

import numpy as np
import torch
from torch import Tensor

from .._core.groups import count_labels, group_means, tally
from .._core.vectors import direction
from .._estimator.mixture import mixture_module
from .._inference.embeddings.consensus import stability
from .._inference.embeddings.labeller import Labeller
from .._inference.embeddings.names import present_names
from .._inference.embeddings.state import Clustering
from .._inference.embeddings.stream import exemplars
from .._inference.embeddings.tracked import FREE
from .._inference.graph.atlas import Atlas
from ..data import export

STABILITY = "stability_", "row_stability_", "n_clusters_range_"


def _probabilities(state: Clustering, labels: Tensor, sizes: Tensor) -> Tensor:
    tracked = state.tracked
    pin = state.pins()
    against = (pin != FREE) & ((pin != state.regions()) | ~tracked.inside)
    strength = (pin >= 0).to(tracked.strength.dtype).where(against, tracked.strength)
    # A row that is a cluster of its own lies at its centre, but is an outlier.
    lightest = tracked.weight.where(tracked.weight > 0, torch.inf).min()
    return strength * ~((sizes[labels] <= lightest) & (labels >= 0))


def _centres(state: Clustering, atlas: Atlas, label: Tensor, means: Tensor) -> Tensor:
    """Return each id's centre. A cluster with no kept row has that of its components."""
    kept = count_labels(label + 1, len(state) + 1)[1:, None] > 0
    means = means.where(kept, group_means(atlas.params.loc, atlas.owner, len(state))[0])
    return (atlas.flat.decode(means) if atlas.flat else direction(means))[state.lineage.successor]


def _stability(state: Clustering, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Return the stability of ids and of the latest rows. One in no run has its cluster's mean."""
    sample = state.sample
    label = labels[state.kept_at()]
    clusters, rows = stability(label, sample.runs, sample.weight, len(state))
    seen = sample.runs[:, 0] >= 0
    counts = tally(label + 1, seen, len(state) + 1).clamp_min(1)
    usual = tally(label + 1, rows, len(state) + 1) / counts
    anchor = state.tracked.anchor
    rows = rows[anchor].where(state.tracked.copy & seen[anchor], usual[labels + 1])
    return clusters, state.of_latest(rows, 0)


def results(
    state: Clustering,
    labeller: Labeller,
    names: list[Hashable],
    home: torch.device | None,
    dtype: torch.dtype,
) -> dict[str, object]:
    """Return the attributes by name, for a user whose classes have these ``names``, if any."""
    atlas = labeller.atlas
    sample = state.sample
    count = len(state)
    labels = state.labels()
    label = labels[state.kept_at()]
    sizes = tally(labels + 1, state.tracked.weight, count + 1)[1:]
    classes = state.classes()
    best, means = exemplars(sample.x, sample.weight, label, count)
    arrays = {
        "labels_": state.of_latest(labels, -1),
        "probabilities_": state.of_latest(_probabilities(state, labels, sizes), 0).to(dtype),
        "cluster_sizes_": sizes.to(dtype),
        "cluster_centers_": _centres(state, atlas, label, means).to(dtype),
        "cluster_classes_": classes,
        "cluster_parents_": state.lineage.parent.clone(),
        "cluster_successors_": state.lineage.successor.clone(),
        "component_labels_": atlas.owner.clone(),
    }
    lengths = count_labels(label[best], count).long().tolist()
    found: dict[str, object] = {
        **{name: export(value, home) for name, value in arrays.items()},
        "exemplars_": [export(part, home) for part in sample.position[best].split(lengths)],
        "n_clusters_": count,
        "cluster_names_": present_names(state.names, state.lineage),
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
