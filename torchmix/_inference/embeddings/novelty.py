"""Noticing new topics in a batch, and adding them while all earlier rows keep their ids."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.special import xlogy

from ..._core.groups import count_labels, group_means, group_sum, rank_in_group, renumber, tally
from ..._core.indices import flatnonzero, largest_first
from ..._core.vectors import highest
from ...data import Rows
from ..graph.atlas import describe
from ..graph.components import Components
from ..graph.graph import build_graph
from ..graph.known import commonest, find_partition
from .bounds import level_at_distance, squared_limit
from .fitting import Request, by_size
from .regroup import room_for_clusters
from .sample import priority_sample
from .state import Clustering
from .tracked import track

# A row is suspect if too many of its nearest few, or nearest several, are as new as itself.
_NEAREST = (4, 8, 16)
# Budgets for speed: so many pairs of rows are compared, and so many rows of each cluster probed.
_PAIRS = 2**27
_CLUSTER_PROBES = 16
# Budgets for speed: so many neighbours of a suspect, and at least so many other earlier rows, are
# clustered beside a batch. They show the scale; with too few, a new topic comes out in pieces.
_COMPANY = 64
_LEAST_CONTEXT = 2000
# A cluster is new if its rows have under this share of the earlier neighbours that they would,
# among their nearest few, and chance would give that with this probability at most.
_NEW = 0.4
_FEW = 3
_BY_CHANCE = 0.05


def _neighbours(x: Tensor, probes: Tensor, count: int) -> Tensor:
    """Return the nearest others [p, count] of some of the rows ``x``."""
    centre = x[:: math.ceil(len(x) / 256)].mean(0)
    offset = Rows.of(x).collect(lambda _, some: torch.linalg.vector_norm(some - centre, dim=1))
    offset = offset.square_() / -2

    def nearest(_: slice, some: Tensor) -> Tensor:
        products = torch.addmm(offset, some - centre, x.mT)
        return highest(products, min(count + 1, len(x)))[1][:, 1:]

    return Rows.of(x[probes]).collect(nearest, min(len(x), 8192) // 2)


def _surprise(share: Tensor, expected: Tensor) -> Tensor:
    """Return Chernoff's bound, for each draw, on −log of the chance of so high a ``share``."""
    share = share.maximum(expected)
    return xlogy(share, share / expected) + xlogy(1 - share, (1 - share) / (1 - expected))


def _company_of_suspects(state: Clustering, fresh: Tensor) -> Tensor | None:
    """Return the neighbours of ``fresh`` rows that keep to new rows, if there are any such.

    A topic may come a few rows at a time, so all rows that haven't been clustered count as new too.
    """
    sample = state.sample
    probes = flatnonzero(fresh)
    probes = probes[:: math.ceil(len(probes) * len(sample) / _PAIRS)]
    near = _neighbours(sample.x, probes, _COMPANY)
    waiting = ~sample.was_clustered
    outlying = ~state.tracked.inside[state.kept_at()]
    suspect = outlying[probes] & waiting[near[:, :2]].all(1)
    for new in (fresh, waiting):
        expected = new.double().mean()
        for count in _NEAREST:
            share = new[near[:, :count]].double().mean(1)
            suspect |= count * _surprise(share, expected) > math.log(len(sample))
    # Where most rows are new, no neighbours can be a surprise.
    return near[suspect].flatten() if suspect.any() or 2 * fresh.sum() > len(sample) else None


def _are_new(state: Clustering, local: Tensor, cluster: Tensor, count: int, new: Tensor) -> Tensor:
    """Mark the ``local`` clusters whose rows are ``new`` [n] and keep to themselves."""
    own = new[local]
    probed = own & (rank_in_group(cluster.where(own, -1)) < _CLUSTER_PROBES)
    shares = new[_neighbours(state.sample.x, local[probed], _FEW)].double().mean(1)
    probes = count_labels(cluster[probed], count)
    share = tally(cluster[probed], shares, count) / probes.clamp_min(1)
    expected = new.double().mean()
    unlikely = _FEW * probes * _surprise(share, expected) > math.log(count / _BY_CHANCE)
    mostly = 2 * tally(cluster, own, count) > count_labels(cluster, count)
    return (1 - share < _NEW * (1 - expected)) & (probes > 1) & unlikely & mostly


def _allowed(state: Clustering, sizes: Tensor, request: Request) -> Tensor:
    """Mark the largest of some new clusters, as many as the bounds allow."""
    bounds = request.bounds
    lightest = 1.5 * float(state.sample.weight.min()) * state.noise
    rank = largest_first(sizes).argsort()
    room = room_for_clusters(state, bounds, math.inf)
    return (sizes > 0) & (sizes >= max(bounds.smallest, lightest)) & (rank < room)


def _with_components(state: Clustering, both: Components, rows: Tensor, home: Tensor) -> Clustering:
    """Open ids for the components that ``both`` adds, and give the kept ``rows`` their ``home``."""
    sample = state.sample
    fitted = len(state.components)
    mass = tally(home, sample.weight[rows], len(both))[fitted:]
    topic = by_size(renumber(both.owner[fitted:])[0], mass)
    state, ids = state.with_children(topic.new_full((int(topic.max()) + 1,), -1))
    both = replace(both, owner=torch.cat([state.components.owner, ids[topic]]))

    kept_at = state.kept_at()
    kept = state.tracked[kept_at]
    now = track(both, Rows.of(sample.x), sample.position)
    joined = torch.zeros_like(sample.in_edit).index_fill_(0, rows, True)
    kept = kept.replace(
        component=kept.component.index_copy(0, rows, home),
        strength=now.strength.where(joined, kept.strength),
        inside=now.inside.where(joined, kept.inside),
    )
    kept = kept.replace(displaced=(kept.component != now.component) | (kept.inside != now.inside))
    region = both.owner[kept.component].where(joined, sample.region)
    state = replace(state, components=both, tracked=state.tracked.put(kept_at, kept))
    state = state.with_sample(region=region, was_clustered=sample.was_clustered | joined)
    return state.found_anew(joined, region)


def with_new_topics(state: Clustering, fresh: Tensor, request: Request) -> Clustering:
    """Add ids and components for any new clusters among the ``fresh`` kept rows [n]."""
    sample = state.sample
    generator = request.generator
    if room_for_clusters(state, request.bounds, math.inf) <= 0:
        return state
    if (company := _company_of_suspects(state, fresh)) is None:
        return state
    earlier = flatnonzero(~fresh)
    wanted = max(int(fresh.sum()), _LEAST_CONTEXT)
    context = earlier[priority_sample(sample.weight[earlier], wanted, generator)[0]]
    local = flatnonzero(fresh.index_fill(0, torch.cat([context, company]), True))
    x = sample.x[local]
    weight = sample.weight[local]
    flat = state.components.flat
    graph = build_graph(x, weight, flat is None, generator)
    partition = find_partition(graph, local.new_full((len(graph),), -1), generator)
    cluster, count = renumber(partition.labels[graph.node])
    waiting = ~sample.was_clustered
    trickled = _are_new(state, local, cluster, count, waiting)
    arrived = _are_new(state, local, cluster, count, fresh)
    novel = (trickled[cluster] & waiting[local]) | (arrived[cluster] & fresh[local])
    if not novel.any():
        return state

    labels = renumber(cluster.where(novel, cluster + count))[0]
    found = describe(x, weight, partition, labels, flat=flat)[0]
    if state.background is not None:
        found = state.background.marked(found, partition, found.nearest(Rows.of(x))[0])
    wanted_ones = (found.owner <= labels[novel].max()) & ((found.reach > 0) | (not state.noise))
    found = found[flatnonzero(wanted_ones)]
    share = float(weight[novel].sum() / sample.weight.sum())
    rows = flatnonzero(fresh)
    fitted = len(state.components)

    def winners(found: Components) -> tuple[Components, Tensor]:
        found = replace(found, log_weights=found.log_weights.log_softmax(0))
        both = state.components.joined(found, share)
        return both, both.nearest(Rows.of(sample.x[rows]))[0]

    mass = tally(winners(found)[1], sample.weight[rows], fitted + len(found))[fitted:]
    allowed = _allowed(state, tally(found.owner, mass, len(labels)), request)
    found = found[flatnonzero(allowed[found.owner] & (mass > 0))]
    if not len(found):
        return state
    both, home = winners(found)
    rows = rows[home >= fitted]
    # Until all rows are clustered again, the new topics hang in a tree of their own.
    place = partition.place[graph.node][torch.searchsorted(local, rows)]
    branches, place = state.branches.followed_by(
        partition.branches, torch.cat([place, found.place])
    )
    both = replace(both, place=torch.cat([state.components.place, place[len(rows) :]]))
    state = replace(state, branches=branches)
    state = state.with_sample(
        place=sample.place.index_copy(0, rows, place[: len(rows)]),
        was_clustered=sample.was_clustered.index_fill(0, local[novel], True),
    )
    return _with_components(state, both, rows, home[home >= fitted])


def within_distance(state: Clustering, fresh: Tensor, request: Request) -> Clustering:
    """Put ``fresh`` kept rows only with clusters that are within the user's distance on average."""
    sample = state.sample
    flat = state.components.flat
    distance = request.bounds.distance or 0.0
    scale = flat.scale if flat else None
    weight = sample.weight * ~fresh
    sizes = tally(sample.region, weight, len(state))
    means = (
        group_sum(sample.x, sample.region, weight, len(state)) / sizes.clamp_min(1e-300)[:, None]
    )
    own = sample.region
    squares = Rows.of(sample.x).collect(lambda part, x: (x - means[own[part]]).square().sum(1))
    spread = (tally(sample.region, weight * squares, len(state)) / sizes).nan_to_num(nan=math.inf)
    limit = squared_limit(distance, scale)
    rows = flatnonzero(fresh)

    def nearest(_: slice, x: Tensor) -> Tensor:
        least, best = torch.cdist(x.double(), means).square_().add_(spread).min(1)
        return best.where(least <= limit, -1)

    best = Rows.of(sample.x[rows]).collect(nearest, len(state))
    region = sample.region.index_copy(0, rows, best.where(best >= 0, sample.region[rows]))
    found = commonest(sample.region, sample.found, weight, len(state))[region]
    state = state.with_sample(
        region=region, found=found.where(region != sample.region, sample.found)
    )
    rows = rows[best < 0]
    if not len(rows):
        return state
    weight = sample.weight[rows]
    level = level_at_distance(sample.x[rows], weight, distance, scale, request.generator)
    group, count = renumber(level)
    allowed = _allowed(state, tally(group, weight, count), request)[group]
    rows = rows[allowed]
    if not len(rows):
        return state
    group, count = renumber(group[allowed])
    component = state.tracked.component[state.kept_at()[rows]]
    sibling = commonest(group, component, weight[allowed], count)
    centres = group_means(sample.x[rows], group, count)[0]
    both = state.components.with_sibling(sibling, centres, torch.arange(count, device=rows.device))
    return _with_components(state, both, rows, group + len(state.components))
