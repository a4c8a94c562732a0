"""Clustering a table of any size, through a sample in which even small clusters have rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ..._core.groups import count_labels, renumber, tally
from ..._core.indices import flatnonzero, largest_first
from ..._core.team import Team
from ..._core.vectors import unit
from ...data import Rows
from ..copies import distinct
from ..graph.atlas import calibrated_power, describe
from ..graph.background import Background
from ..graph.components import Components
from ..graph.flat import FlatModel
from ..graph.graph import build_graph, inverse_dimension
from ..graph.known import cluster_classes, commonest, find_partition, nearer_to_bounds
from ..graph.partition import Partition
from ..graph.tree import Branches
from .bounds import Bounds, level_at_distance, within_bounds
from .classes import with_classes_recorded
from .consensus import consensus
from .lineage import Lineage
from .pins import obeying, without_empty_ids
from .record import Kind, decisions
from .sample import KeptRows, grouped_strays, rows_needed, take_sample
from .sketches import copy_tolerance
from .state import Clustering
from .tracked import Tracked, anchored, forgetting, in_order, track
from .votes import by_majority, known_rows

# Budgets for speed: the rows that a sample missed are added if they outnumber this share of its
# clusters, and again while they are this share of its rows.
_ROUNDS = 4
_WORTH_A_ROUND = 0.01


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
    """A sample with its found clusters, and their mixture. Only rank 0 has the ``partition``.

    Some rows ``must_stay`` [n] in those clusters, which are ``fixed`` [n] where they have a class
    or an edit. ``part`` [n] is the component that each row helped to fit, or −1.
    """

    sample: KeptRows
    must_stay: Tensor
    fixed: Tensor
    part: Tensor
    partition: Partition | None
    branches: Branches
    components: Components
    counts: list[int]
    tolerance: float


def by_size(labels: Tensor, weight: Tensor) -> Tensor:
    """Renumber labels from the one with the most weight."""
    sizes = tally(labels, weight, int(labels.max()) + 1)
    return largest_first(sizes).argsort()[labels]


def _one_for_each_class(labels: Tensor, known: Tensor) -> Tensor:
    """Return labels under which each class is one cluster, with the clusters that it leads."""
    leader = cluster_classes(labels, known, len(labels))[labels]
    classes = known.where(known >= 0, leader)
    return renumber(labels.where(classes < 0, -1 - classes))[0]


def _with_edits(labels: Tensor, sample: KeptRows, known: Tensor) -> tuple[Tensor, Tensor]:
    """Return new labels in which the sample's edited clusters stand, and the rows they bind."""
    if not sample.in_edit.any():
        return labels, sample.in_edit
    old = sample.region
    size = len(labels)
    # A later row stays if it was clustered with some of an edit, so a new topic can still leave.
    pair = renumber(old * size + labels)[0]
    edited = (tally(pair, sample.in_edit, size) > 0)[pair]
    # What little they leave of a cluster follows them, unless it is of a known class.
    follows = tally(labels, ~edited, size) < tally(labels, edited, size)
    follows &= tally(labels, ~edited & (known >= 0), size) == 0
    home = commonest(labels, old.where(edited, -1), sample.weight, size).where(follows, -1)
    home = old.where(edited, home[labels])
    return renumber(labels.where(home < 0, -1 - home))[0], sample.in_edit


def describe_sample(sample: KeptRows, known: Tensor, request: Request) -> Described:
    """Cluster a sample with ``known`` classes [n]. Its regions only matter ``in_edit``."""
    x = sample.x
    flat = request.flat
    bounds = request.bounds
    generator = request.generator
    graph = build_graph(x, sample.weight, not flat, generator, request.team)
    stopping = request.advance()
    partition = None

    def choose() -> tuple[Any, ...]:
        nonlocal partition
        classes = cluster_classes(graph.node, known, len(graph))
        partition = find_partition(graph, classes, generator)
        runs = sample.runs[:, :0]
        counts: list[int] = []
        if not stopping and request.n_runs > 1:
            partition, runs, counts = consensus(partition, classes, request.n_runs, generator)
            runs = runs[graph.node]
        partition = nearer_to_bounds(partition, classes, bounds.fewest, bounds.most)
        labels = partition.labels[graph.node]
        if (distance := bounds.distance) is not None:
            scale = flat.scale if flat else None
            labels = level_at_distance(x, sample.weight, distance, scale, generator)
        labels, in_edit = _with_edits(_one_for_each_class(labels, known), sample, known)
        vouched = in_edit | (known >= 0)
        fixed = tally(labels, vouched, len(labels)) > 0
        least = bounds.fewest - int(fixed.sum())
        components, part = describe(
            x, sample.weight, partition, labels, least, ~fixed[labels], flat
        )
        dimension = 1 / max(float(inverse_dimension(graph.neighbours)), 1e-3)
        tolerance = copy_tolerance(min(dimension, x.shape[1] - (not flat)))
        fields = {"found": labels, "runs": runs, "place": partition.place[graph.node]}
        marks = vouched | (distance is not None), fixed[labels], part
        return fields, marks, (partition.branches, components, counts, tolerance)

    fields, marks, model = request.team.decided(choose, x.device)
    must_stay, fixed, part = marks
    return Described(sample.replace(**fields), must_stay, fixed, part, partition, *model)


def _own_components(described: Described, natural: Tensor, fewest: int) -> Tensor:
    """Return the kept rows' components: the ``natural`` ones, unless those break a promise."""
    sample = described.sample
    components = described.components
    wrong = flatnonzero(described.must_stay & (components.owner[natural] != sample.found))
    best = components.best_within(Rows.of(sample.x[wrong]), sample.found[wrong])
    own = natural.index_copy(0, wrong, best)
    if fewest > 1:
        # A component that wins no row would be dropped, and then too few might be left.
        fixed = sample.found[described.fixed].unique()
        free = own[~torch.isin(components.owner[own], fixed)].unique()
        if len(free) + len(fixed) < fewest:
            own = described.part.where((described.part >= 0) & ~described.fixed, own)
    return own


def _of_other_ranks(tracked: Tracked, team: Team) -> Tracked:
    rank = team.cat(torch.full_like(tracked.position, team.rank))
    return tracked.map(team.cat)[rank != team.rank]


def _tracked(
    described: Described,
    components: Components,
    own: Tensor,
    rows: Rows,
    position: Tensor,
    nearest: tuple[Tensor, Tensor],
    named: Tensor | None,
) -> Tracked:
    """Track this rank's rows, and of the other ranks' the kept ones and those at ``named``."""
    sample = described.sample
    index = sample.position
    theirs = rows.fetch(nearest[0], index), rows.fetch(nearest[1], index)
    kept_rows = Rows.of(sample.x, rows.fetch(rows.weights(), index))
    kept = track(components, kept_rows, rows.fetch(position, index), theirs)
    kept = kept.replace(
        component=own,
        displaced=own != kept.component,
        anchor=rows.arange(len(sample)),
        copy=torch.ones_like(kept.copy),
    )
    if len(sample) == rows.count:
        return in_order(kept)
    rest = track(components, rows, position, nearest)
    rest = anchored(rest, rows, kept, sample.x, sample.place, components, described.tolerance)
    if rows.team.size == 1:  # In place, since a copy of millions of entries would be the peak.
        return rest.map(lambda column, values: column.index_copy_(0, index, values), kept)
    rest = rest[~torch.isin(position, kept.position)]
    shared = torch.isin(rest.position, position[:0] if named is None else named)
    rest = kept.cat(rest, _of_other_ranks(forgetting(rest, shared), rows.team))
    return in_order(rest)


def to_clustering(
    described: Described,
    rows: Rows,
    position: Tensor,
    nearest: tuple[Tensor, Tensor],
    request: Request,
    named: Tensor | None = None,
) -> Clustering:
    """Settle the clusters on ``rows``, which the sample indexes and users know by ``position``."""
    sample = described.sample
    partition = cast(Partition, described.partition)
    noise = request.noise
    team = rows.team
    natural = rows.fetch(nearest[0], sample.position)

    def with_reach() -> tuple[Background, Components, Tensor]:
        background = Background.of(partition)
        marked = background.marked(described.components, partition, natural)
        return background, marked, _own_components(described, natural, request.bounds.fewest)

    background, components, own = team.decided(with_reach, rows.device)
    tracked = _tracked(described, components, own, rows, position, nearest, named)
    used = count_labels(tracked.component, len(components)) > 0
    number = used.cumsum(0) - 1
    components = components.select(flatnonzero(used))
    component = number[tracked.component]
    own = number[own]
    mass = tally(component, tracked.weight * (tracked.inside | (not noise)), len(components))
    fixed = tally(components.owner[own], described.fixed & described.must_stay, len(components)) > 0
    # A row that is like no other is noise, and no cluster.
    weight = rows.weights()
    lightest = -team.max(-pad(weight[weight > 0], (0, 1), value=math.inf).min())
    smallest = max(request.bounds.smallest, 1.5 * float(lightest) * noise)

    def choose_level() -> tuple[Components, Tensor, float]:
        bounds = replace(request.bounds, smallest=smallest)
        found = within_bounds(described.branches, components, mass, fixed, bounds, noise)
        dropped = (found.reach == 0) & (components.reach > 0)
        found = replace(found, owner=by_size(found.owner, mass * ~dropped))
        return found, dropped, calibrated_power(found, sample.x, partition, own)

    components, dropped, power = team.decided(choose_level, rows.device)
    stays = ~dropped[component]
    region = components.owner[own]
    request.advance()
    return Clustering(
        components=components,
        power=power,
        noise=noise,
        tolerance=described.tolerance,
        branches=described.branches,
        background=background,
        counts=described.counts,
        sample=sample.replace(
            position=rows.fetch(position, sample.position),
            found=region,
            region=region,
            was_clustered=torch.ones_like(sample.was_clustered),
        ),
        tracked=tracked.replace(
            component=component, inside=tracked.inside & stays, strength=tracked.strength * stays
        ),
        lineage=Lineage.start(int(components.owner.max()) + 1, rows.device),
        record=decisions(Kind.CLASS, own[:0], own[:0]),
        steps=[],
        latest=(rows.offset, rows.offset + len(rows)),
        seen=rows.count,
        clustered=rows.count,
    )


def _voted(rows: Rows, classes: Tensor) -> Tensor:
    """Return the rows' classes [n], with that of the majority wherever copies disagree."""
    team = rows.team
    told, known = known_rows(classes, rows.weights())
    if not sum(team.gather(len(told))):
        return torch.full_like(classes, -1)
    some = rows.local(told)
    first, group = distinct(some if team.size == 1 else Rows.of(team.cat(some.read(slice(None)))))
    voted = by_majority(group, len(first), known.map(team.cat)).classes[group]
    return torch.full_like(classes, -1).index_copy_(0, told, team.own(voted, len(told)))


def cluster_rows(
    rows: Rows, classes: Tensor, request: Request, position: Tensor | None = None
) -> Clustering:
    """Cluster rows with known ``classes`` or −1. Rows with no weight only get labels.

    The state names the rows by ``position`` [n], which must rise.
    """
    shared = request.generator
    team = rows.team
    weight = rows.weights()
    generator = request.local if request.local and team.size > 1 else shared
    voted = _voted(rows, classes)
    size = request.capped(max(rows_needed(rows, generator), 4 * request.bounds.fewest))
    wanted = torch.zeros_like(weight, dtype=torch.bool)
    room = size
    # Every round draws the same priorities. A new sample would miss as many other clusters.
    before = generator.clone_state()
    for attempt in range(_ROUNDS):
        drawing = before.clone_state() if attempt else generator
        sample, guide = take_sample(rows, voted, room, wanted, drawing)
        described = describe_sample(sample, guide, request)
        component, distance = described.components.nearest(rows)
        if request.advance() or rows.count <= room:
            break
        stray = (described.components.familiarity(component, distance) < 0.5) & (weight > 0)
        missed = grouped_strays(rows, flatnonzero(stray), distance, generator, shared)
        missed = missed[~wanted[missed]]
        enough = _WORTH_A_ROUND * (room if attempt else int(described.sample.found.max()))
        if sum(team.gather(len(missed))) <= enough:
            break
        count = int(team.sum(wanted.index_fill_(0, missed, True).sum()))
        room = request.capped(max(size + count, 2 * count))

    position = rows.arange(len(rows)) + rows.offset if position is None else position
    told, known = known_rows(classes, weight)
    state = to_clustering(described, rows, position, (component, distance), request, position[told])
    if not len(named := team.cat(position[told])):
        return state
    homes = cluster_classes(state.sample.region, guide, len(state))
    ids = flatnonzero(homes >= 0)
    state = state.with_decisions(decisions(Kind.HOME, ids, homes[ids]))
    state = with_classes_recorded(state, named, known.map(team.cat))[0]
    return without_empty_ids(obeying(state, 0), state.regions(), 0)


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
    return cluster_rows(rows, classes, request)
