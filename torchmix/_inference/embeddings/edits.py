"""A user's merges, splits and moves. They change no other row, and outlast later batches."""

import torch
from torch import Tensor

from ..._core.groups import group_means, renumber, tally
from ..._core.indices import arange_like, flatnonzero, largest_first
from ...data import first_few
from ..graph.known import commonest
from ..graph.links import connected
from ..kmeans import Dense, nearest_mean, ward_groups
from .pins import with_subjects, without_empty_ids
from .record import Kind, decisions, standing
from .state import Clustering
from .steps import as_step

_WARD_POINTS = 1024  # A budget for speed.
# A split leaves components whole if there are so many for each part. Their means are less noisy.
_COMPONENTS_EACH = 4


def _held(state: Clustering, ids: Tensor) -> Clustering:
    """Record that these clusters are to keep the rows that they have now."""
    region = state.sample.region
    rows = torch.isin(region, ids)
    state = state.found_anew(rows, region).with_sample(in_edit=state.sample.in_edit | rows)
    # Rows that only answers or moves had put there stay too, when those no longer say so.
    tracked = state.tracked
    moved = torch.isin(tracked.position, standing(state.record, Kind.MOVE).first)
    visitors = torch.isin(tracked.pin, ids) & (moved | (tracked.pin != state.regions()))
    visitors = flatnonzero(visitors)
    lasting = torch.ones_like(visitors)
    step = len(state.steps) + 1
    added = decisions(Kind.MOVE, tracked.position[visitors], tracked.pin[visitors], step, lasting)
    return state.with_decisions(added)


def merge(state: Clustering, ids: Tensor) -> Clustering:
    """Join clusters under the first one's id."""
    classed = state.classes()[ids] >= 0
    if classed.sum() > 1:
        raise ValueError(
            f"can't merge the clusters {first_few(ids[classed])}, which are different known "
            "classes; fit again with one class for them"
        )
    into = state.lineage.ids().index_copy_(0, ids, ids[:1].expand_as(ids))
    return as_step(state, _held(state.joined(into), ids[:1]))


def _ward_parts(x: Tensor, weight: Tensor, count: int) -> Tensor:
    """Return so many compact parts of weighted points [n, D], counted from the heaviest."""
    x = (x - x.mean(0)).double()
    # Ward's criterion is quadratic, so many points are first grouped around some of them.
    seeds = min(len(x), max(_WARD_POINTS, 2 * count))
    points = Dense(x[None], weight[None])
    seed = arange_like(x)[None]
    if seeds < len(x):
        seed = nearest_mean(points, x[None, (seed[0, :seeds] * len(x)) // seeds])
    sums, sizes = points.sums(seed, seeds)
    part = ward_groups(sums / sizes.clamp_min(1e-30)[..., None], sizes, count).gather(1, seed)[0]
    return largest_first(tally(part, weight, count)).argsort()[part]


def _parts(state: Clustering, own: Tensor, count: int) -> Tensor:
    """Return the part of each of the kept rows ``own``."""
    x = state.sample.x[own]
    weight = state.sample.weight[own]
    component, components = renumber(state.tracked.component[state.kept_at()[own]])
    if components < _COMPONENTS_EACH * count:
        return _ward_parts(x, weight, count)
    means = group_means(x, component, components)[0]
    return _ward_parts(means, tally(component, weight, components), count)[component]


def split(state: Clustering, cluster: int, count: int) -> Clustering:
    """Cut a cluster into so many, of which the largest keeps the id."""
    tracked = state.tracked
    own = flatnonzero(state.labels()[state.kept_at()] == cluster)
    if len(own) < count:
        raise ValueError(
            f"can't split cluster {cluster} into {count}: the model keeps {len(own)} of its "
            "distinct rows"
        )
    after, born = state.with_children(own.new_full((count - 1,), cluster))
    ids = torch.cat([own.new_full((1,), cluster), born])
    region = state.sample.region
    part = torch.full_like(region, cluster).index_copy_(0, own, ids[_parts(state, own, count)])

    # Rows that were called the same go to one part.
    same = standing(state.record, Kind.SAME)
    leader = connected(state.at(same.first), state.at(same.second), len(tracked))
    wanted = part[tracked.anchor].where(tracked.anchor >= 0, cluster)[leader]
    pin = wanted.where(tracked.pin == cluster, tracked.pin)
    after = after.with_sample(region=part.where(region == cluster, region)).with_tracked(pin=pin)
    if (known := state.classes()[cluster, None]) >= 0:
        # The class stays with the part that has most of its rows, and lets the others go.
        votes = tracked.weight * (state.known() == known)
        home = commonest(torch.zeros_like(pin), after.clusters(), votes, 1)
        home = home.where(votes.any(), cluster)
        after = after.with_decisions(decisions(Kind.HOME, home, known, len(state.steps) + 1))
    return as_step(state, without_empty_ids(_held(after, ids), state.clusters(), len(after)))


def move(state: Clustering, rows: Tensor, cluster: int) -> Clustering:
    """Put the rows at these positions, and their copies, into a cluster; −1 is noise."""
    after, subject = with_subjects(state, state.located(rows))
    subject = subject.unique()
    target = torch.full_like(subject, cluster)
    after = after.with_decisions(decisions(Kind.MOVE, subject, target, len(state.steps) + 1))
    after = after.with_tracked(pin=after.tracked.pin.index_fill(0, after.at(subject), cluster))
    after = without_empty_ids(after, state.clusters(), len(state))
    classed = state.classes() >= 0
    if (after.classes() >= 0).sum() < classed.sum():
        emptied = flatnonzero(classed & ~after.lineage.in_use())
        raise ValueError(
            f"can't move all the rows of {first_few(emptied)}, which are known classes"
        )
    return as_step(state, after)
