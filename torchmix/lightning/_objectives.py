"""What an encoder minimises: one objective for each way in which a row can get a partner."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from .._core.indices import arange_like
from .._core.precision import full_precision
from ..heads import ClusteringHead
from ._encoders import View, is_measurable
from ._partners import Partners, nearest_in_batch
from ._supply import PartnerSupply
from ._terms import agreement, contrast, contrast_across_clusters, contrast_with_sample

# Labels are few, so each batch gets more labelled rows, as many as this share of its size.
_LABELLED_SHARE = 0.5


@dataclass(frozen=True)
class Lesson:
    """A batch's ``views``, the first one's embedding ``z``, and the settings of its loss.

    ``known`` [N] are its classes, if they guide. ``shifts`` tells whether the encoder can move all
    rows together. ``training`` is false in validation.
    """

    views: list[View]
    z: Tensor
    known: Tensor | None
    seed: int
    embed: Callable[[View], Tensor]
    head: ClusteringHead
    temperature: float | None
    cluster_weight: float | None
    shifts: bool
    training: bool


def _paired(lesson: Lesson, z: Tensor, partner: Tensor) -> Tensor:
    weight = 1.0 if lesson.cluster_weight is None else lesson.cluster_weight
    with full_precision(z):
        loss = contrast(z, partner, lesson.temperature)
        return loss + weight * agreement(lesson.head, z, partner) if weight else loss


def _other_half(z: Tensor, first: int) -> Tensor:
    return arange_like(z).roll(first)


def _with_partners(lesson: Lesson, graph: Partners) -> tuple[Tensor, Tensor]:
    """Return embedded inputs and then their partners, and the clusters of both."""
    x = cast(Tensor, lesson.views[0])
    z = lesson.z
    known = lesson.known
    if known is not None:
        more, classes = graph.labelled(int(len(x) * _LABELLED_SHARE), lesson.seed)
        z = torch.cat([z, lesson.embed(more.to(x))]) if len(more) else z
        x = torch.cat([x, more.to(x)])
        known = torch.cat([known, classes.to(known)])
    others, clusters = graph.draw(x, known, lesson.seed)
    return torch.cat([z, lesson.embed(others)]), clusters


def two_views(lesson: Lesson) -> Tensor:
    """A row's partner is its other view."""
    z = torch.cat([lesson.z, *map(lesson.embed, lesson.views[1:])])
    return _paired(lesson, z, _other_half(z, len(lesson.z)))


def batch_neighbours(lesson: Lesson) -> Tensor:
    """A row's partner is the nearest in its batch, for lack of a graph."""
    x = lesson.views[0]
    with full_precision(lesson.z):
        partner = nearest_in_batch(x if is_measurable(x) else lesson.z)
    return _paired(lesson, lesson.z, partner)


def input_neighbours(lesson: Lesson, graph: Partners) -> Tensor:
    """A row's partner is near it among all inputs."""
    z = _with_partners(lesson, graph)[0]
    return _paired(lesson, z, _other_half(z, len(z) // 2))


def adapting(lesson: Lesson, graph: Partners) -> Tensor:
    """The same for inputs that are embeddings already, with only other clusters' rows as rivals."""
    z, clusters = _with_partners(lesson, graph)
    with full_precision(z):
        loss = contrast_across_clusters(z, clusters, lesson.temperature, not lesson.shifts)
        if not lesson.cluster_weight:
            return loss
        return loss + lesson.cluster_weight * agreement(lesson.head, z, _other_half(z, len(z) // 2))


def tuning(lesson: Lesson, supply: PartnerSupply) -> Tensor:
    """A row's partner is one of the encoder's earlier outputs, so no second pass is needed."""
    z = lesson.z
    own = None
    if graph := supply.partners:
        partner, clusters = graph.draw(z.detach().nan_to_num(0, 0, 0), lesson.known, lesson.seed)
        own = clusters[: len(z)]
        others = graph.clusters[lesson.seed % len(graph.clusters)]
        with full_precision(z):
            loss = contrast_with_sample(z, partner, own, graph.inputs, others, lesson.temperature)
    else:
        loss = batch_neighbours(lesson)
    if lesson.training:
        # Rows hand their clusters on. The head's would teach the encoder the head's drift.
        supply.remember(z, own if supply.follows_clusters else lesson.known)
    return loss


def encoder_loss(lesson: Lesson, supply: PartnerSupply | None) -> Tensor:
    """Return the objective that suits a batch, and the partners that there are."""
    x = lesson.views[0]
    if len(lesson.views) > 1:
        return two_views(lesson)
    if supply and supply.among_embeddings:
        return tuning(lesson, supply)
    graph = supply.partners if supply else None
    if graph is None or not is_measurable(x) or not graph.fits(x):
        return batch_neighbours(lesson)
    # Only rows that come in the shape that they leave in are embeddings already.
    return adapting(lesson, graph) if x.shape == lesson.z.shape else input_neighbours(lesson, graph)
