"""Adding a batch: its rows are labelled and kept, and the clusters found again when it is time."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.linalg import vector_norm

from ..._core.groups import group_sum, rank_in_group, tally
from ..._core.indices import flatnonzero
from ...data import Rows
from ..graph.flat import FlatModel
from ..graph.known import commonest
from .classes import admit, guiding_classes
from .fitting import Request, describe_sample, to_clustering
from .labeller import Labeller
from .novelty import with_new_topics, within_distance
from .pins import obeying, with_copies_named, without_empty_ids
from .regroup import regrouped, room_for_clusters
from .sample import ORDINARY_ROWS, priority_sample, take_sample, turns
from .state import Clustering
from .tracked import Tracked, anchored, forgetting, in_order, nearest_in_group, track
from .votes import known_rows

_EXEMPLARS = 10


class Arrivals(NamedTuple):
    """The usable ``rows`` of a batch of some ``size``, with their positions and known classes."""

    rows: Rows
    position: Tensor
    classes: Tensor
    size: int


def exemplars(x: Tensor, weight: Tensor, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the rows nearest to their clusters' means, by cluster and best first, and those."""
    label = labels + 1
    sizes = tally(label, weight, count + 1).clamp_min(1e-300)
    means = group_sum(x, label, weight, count + 1) / sizes[:, None]
    near = means.to(x.dtype)
    distance = Rows.of(x).collect(lambda at, x: vector_norm(near[label[at]].sub_(x), dim=1))
    order = distance.argsort(stable=True)
    order = order[label[order].argsort(stable=True)]
    return order[(rank_in_group(label[order]) < _EXEMPLARS) & (label[order] > 0)], means[1:]


def in_the_frame_of(state: Clustering, rows: Rows) -> Clustering:
    """Take the scale of flat rows from a batch, if all rows so far were one point and gave none."""
    components = state.components
    if components.flat is None or len(state.sample) > 1 or not rows.weights().any():
        return state
    flat = FlatModel.of(rows, components.flat.centre)
    params = flat.params(components.params.loc, components.params.concentration)
    return replace(state, components=replace(components, model=flat, params=params))


def _without_old_rows(state: Clustering, room: int) -> Clustering:
    """Forget the rows that aren't kept or decided, but for the latest ``room`` copies."""
    tracked = state.tracked
    needed = (tracked.subject == tracked.position) & (tracked.subject != -1)
    needed.index_fill_(0, state.kept_at(), True)
    spare = tracked.copy & ~needed & (tracked.position >= 0)
    recent = spare & (spare.sum() - spare.cumsum(0) < room)
    return replace(state, tracked=forgetting(tracked, needed | recent))


def _anchored(state: Clustering, batch: Tracked, rows: Rows) -> Tracked:
    kept = state.tracked[state.kept_at()]
    sample = state.sample
    return anchored(batch, rows, kept, sample.x, sample.place, state.components, state.tolerance)


def _with_rows(
    state: Clustering, labeller: Labeller, arrivals: Arrivals, room: int, generator: Generator
) -> Clustering:
    """Track a batch's rows, and keep those that aren't copies in the clusters that they fall in."""
    rows, position, classes, _ = arrivals
    old = state.sample
    batch = _anchored(state, track(state.components, rows, position), rows)
    copies = tally(batch.anchor + 1, batch.weight * batch.copy, len(old) + 1)[1:]
    sample = old.replace(weight=old.weight + copies)
    weight = batch.weight * ~batch.copy
    if weight.any():
        new = take_sample(rows.reweighted(weight), classes, room, ~batch.inside, generator)[0]
        at = new.position
        own = batch[at]
        region = state.owners()[own.component]
        if len(labeller.parts):
            region = labeller.atlas.owner[labeller.in_parts(Rows.of(new.x), own.component)]
        usual = commonest(old.region, old.found, old.weight, len(state))[region]
        alike = (own.anchor >= 0) & (old.region[own.anchor] == region)
        new = new.replace(
            x=new.x.to(old.x.dtype),
            position=position[at],
            region=region,
            found=old.found[own.anchor].where(alike, usual.where(usual >= 0, -1 - region)),
            place=old.place[own.anchor].where(alike, state.components.place[own.component]),
            runs=old.runs.new_full((len(at), old.runs.shape[1]), -1),
        )
        own = own.replace(anchor=len(old) + rows.arange(len(at)), copy=torch.ones_like(own.copy))
        batch = batch.put(at, own)
        sample = sample.cat(new)
    batch = batch.replace(sketch=batch.sketch.to(state.tracked.sketch.dtype))
    return replace(state, sample=sample, tracked=in_order(state.tracked.cat(batch)))


def _placed_again(state: Clustering, rows: Rows, position: Tensor) -> Clustering:
    """Place the rows of a batch that aren't kept, now that the components or anchors are others."""
    unkept = flatnonzero(~torch.isin(position, state.sample.position))
    if not len(unkept):
        return state
    at = state.at(position[unkept])
    rows = rows.local(unkept)
    now = _anchored(state, track(state.components, rows, position[unkept]), rows)
    now = now.replace(subject=state.tracked.subject[at], pin=state.tracked.pin[at])
    return replace(state, tracked=state.tracked.put(at, now))


def _thinned(state: Clustering, room: int, generator: Generator) -> Clustering:
    """Keep no more rows than there is room for. Each class, edit and cluster keeps some in turn."""
    sample = state.sample
    if len(sample) <= room:
        return state
    kept = state.tracked[state.kept_at()]
    label = state.clusters()[state.kept_at()]
    best = exemplars(sample.x, sample.weight, label, len(state))[0]
    strays = ~kept.inside & ~sample.was_clustered
    turn = torch.full_like(sample.weight, math.inf).masked_fill_(strays, 1)
    turn[best] = rank_in_group(label[best]).double()
    # The first example of a class comes before all else, and then that of an edit.
    turn = turn.minimum(turns(state.known()[state.kept_at()], room) - 2)
    turn = turn.minimum(turns(sample.region.where(sample.in_edit, -1), room) - 1)
    turn = turn.minimum(turns(kept.component.where(sample.in_edit, -1), room))
    chosen, weight = priority_sample(sample.weight, room, generator, turn)

    stays = torch.zeros_like(sample.in_edit).index_fill_(0, chosen, True)
    gone = flatnonzero(~stays)
    thin = sample[chosen].replace(weight=weight)
    going = Rows.of(sample.x[gone])
    group = kept.component * len(state) + sample.region
    near = nearest_in_group(going, group[gone], thin.x, group[chosen], thin.place)
    farther = nearest_in_group(going, sample.region[gone], thin.x, thin.region, thin.place)
    heir = (stays.cumsum(0) - 1).index_copy_(0, gone, near.where(near >= 0, farther))
    anchor = state.tracked.anchor
    components = replace(state.components, owner=state.owners())
    state = replace(state, sample=thin, components=components)
    copy = state.tracked.copy & stays[anchor]
    return state.with_tracked(anchor=heir[anchor].where(anchor >= 0, -1), copy=copy)


def _clustered_again(
    state: Clustering, rows: Rows, position: Tensor, request: Request
) -> Clustering:
    """Cluster the kept rows again, and let the ids, the other rows and the record follow."""
    old = state.sample
    was = state.clusters()
    known = guiding_classes(state)
    region = state.homes(known).where(known >= 0, old.region)
    in_edit = old.in_edit | ((known >= 0) & state.edited()[region])
    if len(state.steps):
        bounds = request.bounds.lowered_to(int(state.lineage.in_use().sum()))
        request = replace(request, bounds=bounds)
    index = rows.arange(len(old))
    described = describe_sample(
        old.replace(position=index, region=region, in_edit=in_edit), known, request
    )
    kept_rows = Rows.of(old.x, old.weight)
    nearest = described.components.nearest(kept_rows)
    found = to_clustering(described, kept_rows, index, nearest, request)

    # A row with no anchor goes where the centre of its component does.
    tracked = state.tracked
    centres = Rows.of(state.components.params.loc.to(old.x.dtype))
    heirs = found.components.nearest(centres)[0]
    first = commonest(
        found.tracked.component, index, found.tracked.strength + 1, len(found.components)
    )
    anchor = tracked.anchor.where(tracked.anchor >= 0, first[heirs][tracked.component])
    theirs = found.tracked[anchor]
    tracked = tracked.replace(
        anchor=anchor,
        component=theirs.component,
        displaced=theirs.displaced | ~tracked.copy,
        strength=theirs.strength.where(tracked.copy, tracked.strength),
        inside=theirs.inside.where(tracked.copy, tracked.inside),
    )
    state = replace(
        found,
        sample=found.sample.replace(position=old.position, region=region, in_edit=old.in_edit),
        tracked=tracked,
        lineage=state.lineage,
        record=state.record,
        steps=state.steps,
        latest=state.latest,
        seen=state.seen,
        clustered=state.seen,
        revision=state.revision,
        names=state.names,
    )
    state = state.found_anew(torch.ones_like(in_edit), found.sample.found)
    # Any id will do for now, since every component has kept rows, which tell its owner.
    state = replace(state, components=replace(state.components, owner=region[first]))
    state = _placed_again(state, rows, position)
    state = regrouped(state, request.bounds, was, old.position < state.latest[0])
    return replace(state, components=replace(state.components, owner=state.owners()))


def add_batch(
    state: Clustering, labeller: Labeller, batch: Arrivals, recluster: bool | None, request: Request
) -> Clustering:
    """Add a batch. If ``recluster`` is None, rows are clustered again once they have doubled."""
    rows, position, classes, size = batch
    room = request.max_rows or max(ORDINARY_ROWS, len(state.sample))
    state = _without_old_rows(state, room)
    state = replace(state, latest=(state.seen, state.seen + size), seen=state.seen + size)
    count = len(state)
    again = recluster or (recluster is None and state.seen >= 2 * state.clustered)
    if len(rows):
        state = _with_rows(state, labeller, batch, room, request.generator)
    fresh = state.sample.position >= state.latest[0]
    if fresh.any() and not again:
        add = with_new_topics if request.bounds.distance is None else within_distance
        state = add(state, fresh, request)
    state = with_copies_named(_placed_again(state, rows, position))
    was = state.clusters()
    told, known = known_rows(classes, rows.weights())
    if len(told):
        state = admit(state, position[told], known, fresh | (recluster is not False))
        state = obeying(state, room_for_clusters(state, request.bounds), staying=True)
    state = without_empty_ids(state, was, count)
    state = _thinned(state, room, request.generator)
    return _clustered_again(state, rows, position, request) if again else state
