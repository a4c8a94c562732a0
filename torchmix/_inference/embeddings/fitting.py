"""Clustering a table of any size, through a sample in which even small clusters have rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from ..._core.groups import count_labels, renumber, tally
from ...data import Rows
from ..graph.atlas import Atlas, describe, offered_levels
from ..graph.background import Background
from ..graph.components import Components
from ..graph.consensus import consensus
from ..graph.flat import FlatModel
from ..graph.known import cluster_classes, commonest
from ..graph.partition import Partition, find_partition
from .bounds import Bounds, level_at_distance, within_bounds
from .edits import with_edits
from .labelling import as_background, honouring, labels_of, no_exceptions, place
from .lineage import Lineage
from .sample import Sample, grouped_strays, rows_needed, take_sample
from .state import Clustering
from .votes import Known, by_majority

# Budgets for speed: the rows that a sample missed are added, and again while they are at least this
# share of it.
_ROUNDS, _WORTH_A_ROUND = 4, 0.01
# A budget for speed. The clusters are found again once the rows that came since are this share of
# those that they were found on. So all the fits of a stream cost a few times the last one.
_OVERDUE = 0.6


@dataclass(frozen=True)
class Request:
    """What the user asked of a fit. ``advance`` is called after each of its stages.

    The rows are unit vectors, or else they are in the frame of ``flat``.
    """

    bounds: Bounds
    noise: bool
    n_runs: int
    max_rows: int | None
    generator: Generator
    advance: Callable[[], object]
    flat: FlatModel | None

    def capped(self, size: int) -> int:
        return min(size, self.max_rows or size)


@dataclass(frozen=True)
class Described:
    """A sample with its new labels, which its ``bound`` [M] rows must keep, and their mixture."""

    sample: Sample
    bound: Tensor
    partition: Partition
    components: Components
    counts: list[int]


def by_size(labels: Tensor, weight: Tensor) -> Tensor:
    """Renumber labels from the one with the most weight."""
    sizes = tally(labels, weight, int(labels.max()) + 1)
    return sizes.argsort(descending=True, stable=True).argsort()[labels]


def _one_for_each_class(labels: Tensor, known: Tensor) -> Tensor:
    """Return labels under which each class is one cluster, with the clusters that it leads."""
    leader = cluster_classes(labels, known, len(labels))[labels]
    classes = known.where(known >= 0, leader)
    return renumber(labels.where(classes < 0, -1 - classes))[0]


def describe_sample(sample: Sample, request: Request) -> Described:
    """Cluster a sample, whose present labels only matter where the user has edited them."""
    x, flat, bounds, generator = sample.x, request.flat, request.bounds, request.generator
    partition = find_partition(x, sample.weight, not flat, generator, sample.known)
    runs, counts = sample.runs[:, :0], list[int]()
    if request.n_runs > 1:
        partition, runs, counts = consensus(partition, request.n_runs, generator)
        runs = runs[partition.node]
    labels, bound = partition.labels[partition.node], sample.known >= 0
    if bounds.distance is not None:
        scale = flat.scale if flat else None
        labels = level_at_distance(x, sample.weight, bounds.distance, scale, generator)
        bound = torch.ones_like(bound)
    labels, held = with_edits(_one_for_each_class(labels, sample.known), sample)
    request.advance()
    components = describe(x, sample.weight, partition, labels, bounds.fewest, flat)
    sample = sample.replace(label=labels, runs=runs)
    return Described(sample, bound | held, partition, components, counts)


def class_clusters(sample: Sample, known: Tensor) -> Tensor:
    """Return the cluster that holds each of these classes in the sample, or −1."""
    classes, kind = torch.cat([sample.known, known]).unique(return_inverse=True)
    kind, asked = kind[: len(sample)].where(sample.known >= 0, -1), kind[len(sample) :]
    return commonest(kind, sample.label, sample.weight, len(classes))[asked]


def finish(
    described: Described, rows: Rows, known: Known, nearest: tuple[Tensor, Tensor], request: Request
) -> Clustering:
    """Settle the clusters on ``rows``, among which the sample's are at its positions."""
    sample, partition, generator = described.sample, described.partition, request.generator
    own, weight, noise = sample.position, rows.weights(), request.noise
    background = Background.of(partition)
    components = background.marked(described.components, partition, nearest[0][own])
    wanted, told = torch.full_like(known.classes, -1), known.rows
    wanted[told] = class_clusters(sample, known.classes[told])
    wanted[own] = sample.label.where(described.bound, -1)
    sure = (known.classes >= 0).index_copy(0, own, sample.known >= 0)
    bound = (wanted >= 0).nonzero()[:, 0]
    exceptions = honouring(
        components, no_exceptions(rows.device), rows.local(bound), wanted[bound], sure[bound]
    )
    placed = place(components, exceptions, rows, nearest)

    keep = count_labels(torch.cat([placed.component, exceptions.component]), len(components)) > 0
    number, components = keep.cumsum(0) - 1, components.select(keep.nonzero()[:, 0])
    placed = placed.replace(component=number[placed.component])
    exceptions = exceptions.replace(component=number[exceptions.component])
    component = placed.component[own]
    mass = tally(placed.component, weight * (placed.inside | (not noise)), len(components))
    fixed = (sample.known >= 0) | (sample.held >= 0)
    fixed = tally(components.owner[component], fixed, len(components)) > 0
    # A row that is like no other is noise, and no cluster.
    smallest = max(request.bounds.smallest, 1.5 * float(weight[weight > 0].min()) * noise)

    def score(owner: Tensor) -> float:
        return partition.score(owner[component])

    bounds = replace(request.bounds, smallest=smallest)
    found = within_bounds(components, mass, fixed, bounds, noise, score, generator)
    dropped = (found.components.reach == 0) & (components.reach > 0)
    placed, exceptions = as_background(placed, dropped), as_background(exceptions, dropped)
    mass = mass * ~dropped
    components = replace(found.components, owner=by_size(found.components.owner, mass))
    atlas = Atlas.of(components, found.tree).calibrated(sample.x, partition, component)
    count, settled = int(atlas.owner.max()) + 1, torch.ones_like(sample.settled)
    label = labels_of(atlas.owner, placed[own], noise)
    request.advance()
    return Clustering(
        atlas=atlas,
        exceptions=exceptions,
        noise=noise,
        mass=mass,
        levels={k: score(found.tree.cut(k)) for k in offered_levels(count, found.costs)},
        sample=sample.replace(label=label, settled=settled, stray=~settled),
        lineage=Lineage.start(count, rows.device),
        latest=placed,
        weight=weight,
        start=0,
        earlier=rows.zeros(count + 1),
        background=background,
        counts=described.counts,
        allowance=_OVERDUE * len(sample),
    )


def cluster_rows(rows: Rows, known: Known, request: Request) -> Clustering:
    """Cluster rows. Those with no weight only get labels."""
    generator, weight, told = request.generator, rows.weights(), known.rows
    known = known.put(told, by_majority(rows.local(told), known[told]))
    size = request.capped(max(rows_needed(rows, generator), 4 * request.bounds.fewest))
    wanted, room = torch.zeros_like(weight, dtype=torch.bool), size
    for attempt in range(_ROUNDS):
        described = describe_sample(take_sample(rows, known, room, wanted, generator), request)
        component, distance = described.components.nearest(rows)
        request.advance()
        if len(rows) <= room:
            break
        stray = (described.components.familiarity(component, distance) < 0.5) & (weight > 0)
        missed = grouped_strays(rows, stray.nonzero()[:, 0], distance, generator)
        missed = missed[~wanted[missed]]
        if len(missed) <= _WORTH_A_ROUND * room * (attempt > 0):
            break
        count = int(wanted.index_fill_(0, missed, True).sum())
        room = request.capped(max(size + count, 2 * count))
    return finish(described, rows, known, (component, distance), request)
