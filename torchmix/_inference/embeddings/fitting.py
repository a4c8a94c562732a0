"""Clustering a table of any size, through a sample that leaves out no cluster."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from ..._core.groups import count_labels, rank_in_group, renumber, tally
from ...data import Rows
from ..graph.atlas import Atlas, build_atlas, describe
from ..graph.components import Components
from ..graph.flat import FlatModel
from ..graph.partition import Partition, find_partition
from .sample import Sample, grouped_strays, priority_sample, rows_needed, without_copies

# Budgets for speed: the rows that a sample missed are added, and again while they are at least this
# share of it.
_ROUNDS, _WORTH_A_ROUND = 4, 0.01


@dataclass(frozen=True)
class Request:
    """What the user asked of a fit. ``advance`` is called after each of its stages.

    The rows are unit vectors, or else they are in the frame of ``flat``.
    """

    n_clusters: int | None
    max_rows: int | None
    generator: Generator
    advance: Callable[[], object]
    flat: FlatModel | None

    def capped(self, size: int) -> int:
        return min(size, self.max_rows or size)


@dataclass(frozen=True)
class Found:
    """The clusters of some rows: each row's ``component`` [N], and its ``distance`` [N] to that.

    ``mass`` [M] is the weight of each component's rows.
    """

    atlas: Atlas
    levels: dict[int, float]
    sample: Sample
    mass: Tensor
    component: Tensor
    distance: Tensor


def by_size(labels: Tensor, weight: Tensor) -> Tensor:
    """Renumber labels from the one with the most weight."""
    sizes = tally(labels, weight, int(labels.max()) + 1)
    return sizes.argsort(descending=True, stable=True).argsort()[labels]


def level_of(atlas: Atlas, count: int, mass: Tensor) -> Tensor:
    """Return each component's cluster among ``count``, which are numbered by their ``mass``."""
    if count > len(atlas.tree):
        raise ValueError(
            f"expected at most {len(atlas.tree)} clusters, the components of this model, got "
            f"{count}; fit with n_clusters={count} for more"
        )
    return by_size(atlas.tree.cut(int(count)), mass)


def cluster_classes(labels: Tensor, known: Tensor, count: int) -> Tensor:
    """Return the class that each cluster's known rows have, or −1."""
    return known.new_full((count,), -1).scatter_reduce_(0, labels, known, "amax")


def examples(known: Tensor, room: int) -> Tensor:
    """Mark as many rows of each known class as fit in a quarter of the room, and at least one."""
    kind, count = renumber(known)
    return (known >= 0) & (rank_in_group(kind) < max(room // (4 * count), 1))


def take_sample(
    rows: Rows, known: Tensor, size: int, first: Tensor, generator: Generator
) -> Sample:
    """Return at most ``size`` distinct rows that have weight, favouring those marked ``first``."""
    used = (rows.weights() > 0).nonzero()[:, 0]
    first = first[used] | examples(known[used], size)
    chosen, weight = priority_sample(rows.weights()[used], size, generator, first)
    chosen = used[chosen]
    no = torch.zeros_like(chosen, dtype=torch.bool)
    sample = Sample(
        x=rows.read(chosen),
        weight=weight,
        position=chosen,
        label=torch.zeros_like(chosen),
        known=known[chosen],
        copied=no,
        settled=no,
        stray=no,
    )
    return without_copies(sample)


def _components(
    sample: Sample, rows: Rows, known: Tensor, request: Request
) -> tuple[Partition, Components]:
    """Cluster the sample, and describe it so that each known one of ``rows`` keeps its class."""
    x, flat = sample.x, request.flat
    partition = find_partition(x, sample.weight, flat is None, request.generator, sample.known)
    request.advance()
    components = describe(x, sample.weight, partition, request.n_clusters or 1, flat)
    told = ((known >= 0) & (rows.weights() > 0)).nonzero()[:, 0]
    if len(told):
        classes, order = sample.known.sort()
        example = order[torch.searchsorted(classes, known[told]).clamp_max(len(order) - 1)]
        components = components.pinned(rows.local(told), partition.labels[partition.node[example]])
    return partition, components


def _finish(
    sample: Sample,
    partition: Partition,
    components: Components,
    placed: tuple[Tensor, Tensor],
    own: Tensor,
    weight: Tensor,
    request: Request,
) -> Found:
    """Drop unused components and grow the tree. The sample's rows are ``own`` among ``placed``."""
    component, distance = placed
    keep = (count_labels(component, len(components)) > 0).nonzero()[:, 0]
    component = torch.searchsorted(keep, component)
    if len(keep) < (request.n_clusters or 1):
        raise ValueError(
            f"expected at most {len(keep)} clusters, the rows that can be told apart, got "
            f"n_clusters={request.n_clusters}"
        )
    components = components.select(keep)
    classes = cluster_classes(components.owner[component[own]], sample.known, len(components))
    mass = tally(component, weight, len(components))
    atlas, levels = build_atlas(
        components, sample.x, partition, component[own], mass, classes, request.generator
    )
    if request.n_clusters is None:
        owner = by_size(atlas.owner, mass)
    else:
        owner = level_of(atlas, request.n_clusters, mass)
        levels = dict(
            sorted({**levels, request.n_clusters: partition.score(owner[component[own]])}.items())
        )
    settled = torch.ones_like(sample.settled)
    sample = sample.replace(label=owner[component[own]], settled=settled, stray=~settled)
    request.advance()
    return Found(replace(atlas, owner=owner), levels, sample, mass, component, distance)


def cluster_rows(rows: Rows, known: Tensor, request: Request) -> Found:
    """Cluster rows. Those with no weight only get labels."""
    generator, weight = request.generator, rows.weights()
    size = request.capped(max(rows_needed(rows, generator), 4 * (request.n_clusters or 1)))
    wanted, room = torch.zeros_like(known, dtype=torch.bool), size
    for attempt in range(_ROUNDS):
        sample = take_sample(rows, known, room, wanted, generator)
        partition, components = _components(sample, rows, known, request)
        component, distance = components.nearest(rows)
        request.advance()
        if len(rows) <= room:
            break
        stray = (components.familiarity(component, distance) < 0.5) & (weight > 0)
        missed = grouped_strays(rows, stray.nonzero()[:, 0], distance, generator)
        missed = missed[~wanted[missed]]
        if len(missed) <= _WORTH_A_ROUND * room * (attempt > 0):
            break
        count = int(wanted.index_fill_(0, missed, True).sum())
        room = request.capped(max(size + count, 2 * count))
    placed = component, distance
    return _finish(sample, partition, components, placed, sample.position, weight, request)


def cluster_again(sample: Sample, batch: Rows, known: Tensor, request: Request) -> Found:
    """Cluster a stream's sample, and label the latest batch, whose rows it stands for too."""
    kept = Rows.of(sample.x, sample.weight)
    both = Rows.of(
        torch.cat([sample.x, batch.read(known.ge(0).nonzero()[:, 0]).to(sample.x.dtype)]),
        torch.cat([sample.weight, batch.weights()[known >= 0]]),
    )
    partition, components = _components(
        sample, both, torch.cat([sample.known, known[known >= 0]]), request
    )
    pairs = zip(components.nearest(kept), components.nearest(batch), strict=True)
    component, distance = map(torch.cat, pairs)
    weight = torch.cat([sample.weight, torch.zeros_like(batch.weights())])
    found = _finish(
        sample,
        partition,
        components,
        (component, distance),
        kept.arange(len(kept)),
        weight,
        request,
    )
    return replace(found, component=found.component[len(kept) :], distance=distance[len(kept) :])
