"""Clustering a table of any size, through a sample in which even small clusters have rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import cast

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ..._core.groups import count_labels, renumber, tally
from ..._core.team import Team
from ..._core.vectors import unit
from ...data import Rows
from ..graph.atlas import Atlas, describe, level_tree
from ..graph.background import Background
from ..graph.components import Components
from ..graph.flat import FlatModel
from ..graph.graph import build_graph
from ..graph.known import cluster_classes, commonest, find_partition
from ..graph.partition import Partition
from ..graph.tree import Branches
from .bounds import Bounds, level_at_distance, within_bounds
from .consensus import consensus
from .edits import with_edits
from .labelling import as_background, honouring, labels_of, no_exceptions, place
from .lineage import Lineage
from .sample import Sample, grouped_strays, rows_needed, take_sample
from .state import Clustering
from .votes import Known, by_majority

# Budgets for speed: the rows that a sample missed are added if they outnumber this share of its
# clusters, and again while they are this share of its rows.
_ROUNDS, _WORTH_A_ROUND = 4, 0.01
# A budget for speed. The clusters are found again once the rows that came since are this share of
# those that they were found on. So all the fits of a stream cost a few times the last one.
_OVERDUE = 0.6


@dataclass(frozen=True)
class Request:
    """What the user asked of a fit. ``advance`` is called after each of its stages.

    If that returns true, the user has asked to stop. On several ranks ``generator`` is shared, and
    ``local`` draws this rank's rows. Rows are unit vectors, or else in the frame of ``flat``.
    """

    bounds: Bounds
    noise: bool
    n_runs: int
    max_rows: int | None
    generator: Generator
    advance: Callable[[], object]
    flat: FlatModel | None
    team: Team = field(default_factory=Team)
    local: Generator | None = None

    def capped(self, size: int) -> int:
        return min(size, self.max_rows or size)


@dataclass(frozen=True)
class Described:
    """A sample with its new labels, which its ``bound`` [M] rows must keep, and their mixture.

    Only rank 0 has the ``partition``.
    """

    sample: Sample
    bound: Tensor
    partition: Partition | None
    branches: Branches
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
    x = sample.x
    flat = request.flat
    generator = request.generator
    graph = build_graph(x, sample.weight, not flat, generator, request.team)
    stopping = request.advance()
    partition = None

    def choose() -> tuple[dict[str, Tensor], Tensor, Branches, Components, list[int]]:
        nonlocal partition
        known = cluster_classes(graph.node, sample.known, len(graph))
        partition = find_partition(graph, known, generator)
        runs = sample.runs[:, :0]
        counts: list[int] = []
        if not stopping and request.n_runs > 1:
            partition, runs, counts = consensus(partition, known, request.n_runs, generator)
            runs = runs[graph.node]
        labels = partition.labels[graph.node]
        bound = sample.known >= 0
        if (distance := request.bounds.distance) is not None:
            scale = flat.scale if flat else None
            labels = level_at_distance(x, sample.weight, distance, scale, generator)
            bound = torch.ones_like(bound)
        labels, held = with_edits(_one_for_each_class(labels, sample.known), sample)
        components = describe(x, sample.weight, partition, labels, request.bounds.fewest, flat)
        found = {"label": labels, "runs": runs, "place": partition.place[graph.node]}
        return found, bound | held, partition.branches, components, counts

    found, bound, branches, components, counts = request.team.decided(choose, x.device)
    return Described(sample.replace(**found), bound, partition, branches, components, counts)


def class_clusters(sample: Sample, known: Tensor) -> Tensor:
    """Return the cluster that holds each of these classes in the sample, or −1."""
    classes, kind = torch.cat([sample.known, known]).unique(return_inverse=True)
    kind, asked = kind[: len(sample)].where(sample.known >= 0, -1), kind[len(sample) :]
    return commonest(kind, sample.label, sample.weight, len(classes))[asked]


def _of_all_ranks(rows: Rows, index: Tensor) -> Rows:
    """Return the rows that each rank chooses among its own, on every rank."""
    some = rows.local(index)
    return some if rows.team.size == 1 else Rows.of(rows.team.cat(some.read(slice(None))))


def finish(
    described: Described, rows: Rows, known: Known, nearest: tuple[Tensor, Tensor], request: Request
) -> Clustering:
    """Settle the clusters on ``rows``, among which the sample's are at its positions."""
    sample = described.sample
    branches = described.branches
    partition = cast(Partition, described.partition)
    own, weight, noise, team = sample.position, rows.weights(), request.noise, rows.team
    nearest_own = rows.fetch(nearest[0], own)

    def with_reach() -> tuple[Background, Components]:
        background = Background.of(partition)
        return background, background.marked(described.components, partition, nearest_own)

    background, components = team.decided(with_reach, rows.device)
    wanted, told = torch.full_like(known.classes, -1), known.rows
    wanted[told] = class_clusters(sample, known.classes[told])
    mine = ((own >= rows.offset) & (own < rows.offset + len(rows))).nonzero()[:, 0]
    wanted[own[mine] - rows.offset] = sample.label.where(described.bound, -1)[mine]
    sure = (known.classes >= 0).index_copy(0, own[mine] - rows.offset, sample.known[mine] >= 0)
    bound = (wanted >= 0).nonzero()[:, 0]
    asked = _of_all_ranks(rows, bound), team.cat(wanted[bound]), team.cat(sure[bound])
    none = no_exceptions(rows.device)
    exceptions = team.decided(lambda: honouring(components, none, *asked), rows.device)
    placed = place(components, exceptions, rows, nearest)

    used = torch.cat([placed.component, exceptions.component])
    keep = team.sum(count_labels(used, len(components))) > 0
    number, components = keep.cumsum(0) - 1, components.select(keep.nonzero()[:, 0])
    placed = placed.replace(component=number[placed.component])
    exceptions = exceptions.replace(component=number[exceptions.component])
    component = rows.fetch(placed.component, own)
    mass = team.sum(
        tally(placed.component, weight * (placed.inside | (not noise)), len(components))
    )
    fixed = (sample.known >= 0) | (sample.held >= 0)
    fixed = tally(components.owner[component], fixed, len(components)) > 0
    # A row that is like no other is noise, and no cluster.
    lightest = -team.max(-pad(weight[weight > 0], (0, 1), value=math.inf).min())
    smallest = max(request.bounds.smallest, 1.5 * float(lightest) * noise)

    def choose_level() -> tuple[Atlas, Tensor, dict[int, float]]:
        bounds = replace(request.bounds, smallest=smallest)
        found = within_bounds(branches, components, mass, fixed, bounds, noise)
        dropped = (found.reach == 0) & (components.reach > 0)
        found = replace(found, owner=by_size(found.owner, mass * ~dropped))
        marked = tally(found.owner, fixed[components.owner], len(found)) > 0
        tree, levels = level_tree(branches, found, mass * ~dropped, marked)
        return Atlas.of(found, tree).calibrated(sample.x, partition, component), dropped, levels

    atlas, dropped, levels = team.decided(choose_level, rows.device)
    placed = as_background(placed, dropped)
    exceptions = as_background(exceptions, dropped)
    mass = mass * ~dropped
    count, settled = int(atlas.owner.max()) + 1, torch.ones_like(sample.settled)
    labels = labels_of(atlas.owner, placed, noise)
    label, sizes = rows.fetch(labels, own), tally(labels + 1, weight, count + 1)
    request.advance()
    return Clustering(
        atlas=atlas,
        exceptions=exceptions,
        noise=noise,
        branches=branches,
        mass=mass,
        levels=levels,
        sample=sample.replace(label=label, settled=settled, stray=~settled),
        lineage=Lineage.start(count, rows.device),
        latest=placed,
        weight=weight,
        start=rows.offset,
        earlier=team.sum(sizes) - sizes,
        background=background,
        counts=described.counts,
        allowance=_OVERDUE * len(sample),
        after=rows.count - rows.offset - len(rows),
    )


def cluster_rows(rows: Rows, known: Known, request: Request) -> Clustering:
    """Cluster rows. Those with no weight only get labels."""
    shared, team, weight, told = request.generator, rows.team, rows.weights(), known.rows
    generator = request.local if request.local and team.size > 1 else shared
    voted = by_majority(_of_all_ranks(rows, told), known[told].map(team.cat))
    known = known.put(told, voted.map(lambda field: team.own(field, len(told))))
    size = request.capped(max(rows_needed(rows, generator), 4 * request.bounds.fewest))
    wanted, room = torch.zeros_like(weight, dtype=torch.bool), size
    # Every round draws the same priorities. A new sample would miss as many other clusters.
    before = generator.clone_state()
    for attempt in range(_ROUNDS):
        drawing = before.clone_state() if attempt else generator
        described = describe_sample(take_sample(rows, known, room, wanted, drawing), request)
        component, distance = described.components.nearest(rows)
        if request.advance() or rows.count <= room:
            break
        stray = (described.components.familiarity(component, distance) < 0.5) & (weight > 0)
        missed = grouped_strays(rows, stray.nonzero()[:, 0], distance, generator, shared)
        missed = missed[~wanted[missed]]
        enough = _WORTH_A_ROUND * (room if attempt else int(described.sample.label.max()))
        if sum(team.gather(len(missed))) <= enough:
            break
        count = int(team.sum(wanted.index_fill_(0, missed, True).sum()))
        room = request.capped(max(size + count, 2 * count))
    return finish(described, rows, known, (component, distance), request)


def cluster_vectors(
    x: Tensor,
    spherical: bool,
    generator: Generator,
    classes: Tensor | None = None,
    bounds: Bounds | None = None,
    weight: Tensor | None = None,
) -> Clustering:
    """Cluster vectors [N, F] that need no checking, as ``EmbeddingClustering`` would."""
    rows = Rows.of(x, weight)
    flat = None if spherical else FlatModel.of(rows)
    rows = flat.encode(rows) if flat else rows.map(unit)
    bounds = bounds or Bounds()
    bounds = replace(bounds, fewest=min(bounds.fewest, len(x)))
    classes = rows.zeros(len(x), dtype=torch.long) - 1 if classes is None else classes
    request = Request(bounds, False, 1, None, generator, lambda: None, flat)
    return cluster_rows(rows, Known.of(classes, rows.weights()), request)
