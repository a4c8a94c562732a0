"""Taking in known classes, with no change far from their rows."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._core.groups import count_labels, group_means, tally
from ..._core.indices import flatnonzero
from ...data import Rows
from ..graph.known import cluster_classes, commonest
from .pins import with_homes, with_subjects
from .record import Decisions, Kind, decisions
from .state import Clustering
from .tracked import FREE
from .votes import Votes, by_majority

_EARLIER_VOTE = 0.999  # A later word breaks a tie, so that giving a row again corrects it.


def with_classes_recorded(
    state: Clustering, position: Tensor, known: Votes
) -> tuple[Clustering, Decisions]:
    """Record the classes of the rows at these positions, after a vote with their earlier copies.

    Also return the decisions that this adds.
    """
    state, subject = with_subjects(state, state.at(position))
    record = state.record
    again = (record.kind == Kind.CLASS) & torch.isin(record.first, subject)
    old = record[again & (record.overruled == 0)]
    named, group = torch.cat([old.first, subject]).unique(return_inverse=True)
    votes = Votes(classes=old.second, votes=_EARLIER_VOTE * old.weight).cat(known)
    voted = by_majority(group, len(named), votes)
    added = decisions(Kind.CLASS, named, voted.classes, weight=voted.votes)[voted.classes >= 0]
    state = state.with_tracked(pin=state.tracked.pin.index_fill(0, state.at(old.first), FREE))
    return replace(state, record=record[~again].cat(added)), added


def _claimed(state: Clustering, region: Tensor, known: Tensor, may_join: bool) -> Clustering:
    """Let clusters of no class take the class of most of the newly known rows in them."""
    ids = len(state)
    claim = cluster_classes(region, known, ids).where(state.classes() < 0, -1)
    claims = claim[region] == known
    classes, kind = known.unique(return_inverse=True)
    best = commonest(kind, region.where(claims, -1), claims, len(classes))
    housed = (state.homes(classes) < 0) & (best >= 0)
    state = state.with_decisions(decisions(Kind.HOME, best[housed], classes[housed]))
    # One label may be wrong, so it takes two and a majority to join a cluster to a class's.
    support = tally(region, claims, ids)
    joins = (support > 1) & (2 * support > count_labels(region, ids)) & ~state.edited() & may_join
    return state.joined(state.homes(claim).where(joins, state.lineage.ids()))


def _founded(state: Clustering, added: Decisions, free: Tensor) -> Clustering:
    """Open a cluster for each class with none, of the ``free`` kept rows that are nearest to it."""
    count = len(state)
    state, _ = with_homes(state, added.second, state.regions()[state.at(added.first)])
    if len(state) == count:
        return state
    sample = state.sample
    known = state.known()
    examples = flatnonzero((known >= 0) & (state.tracked.anchor >= 0))
    x = sample.x[state.tracked.anchor[examples]]
    means, sizes = group_means(x, state.homes(known[examples]), len(state))
    means = means if state.components.flat else normalize(means)
    host = state.lineage.parent[count:]
    rows = flatnonzero(free & torch.isin(sample.region, host) & ~state.edited()[sample.region])
    region = sample.region[rows]

    def nearest(part: slice, some: Tensor) -> Tensor:
        own = region[part]
        distance = torch.cdist(some, means[count:])
        distance.masked_fill_((host != own[:, None]) | (sizes[count:] == 0), math.inf)
        distance, best = distance.min(1)
        rival = torch.linalg.vector_norm(some - means[own], dim=1)
        return (best + count).where((distance < rival) & (sizes[own] > 0), own)

    chosen = Rows.of(sample.x[rows]).collect(nearest, len(host))
    return state.with_sample(region=sample.region.index_copy(0, rows, chosen))


def admit(state: Clustering, position: Tensor, known: Votes, free: Tensor) -> Clustering:
    """Give the rows at these positions their classes. Only ``free`` kept rows may change ids."""
    state, added = with_classes_recorded(state, position, known)
    if not len(added):
        return state
    before = state.sample.region
    state = _claimed(state, state.regions()[state.at(added.first)], added.second, bool(free.all()))
    state = _founded(state, added, free)
    region = state.sample.region
    touched = torch.cat([state.homes(added.second), region[region != before]])
    return state.found_anew(torch.isin(region, touched), region)


def guiding_classes(state: Clustering) -> Tensor:
    """Return the kept rows' classes [n]. A class with no kept example gets a row of its cluster."""
    sample = state.sample
    known = state.known()[state.kept_at()]
    classes = state.classes()
    lacking = (classes >= 0) & ~torch.isin(classes, known)
    label = state.clusters()[state.kept_at()]
    rows = torch.arange(len(sample), device=known.device)
    strength = state.tracked.strength[state.kept_at()] + 1
    lent = commonest(label.where(lacking[label] & (known < 0), -1), rows, strength, len(state))
    return known.index_copy(0, lent[lent >= 0], classes[lent >= 0])
