"""A user's merges, splits and moves. They change no other row, and outlast later batches."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._core.groups import group_means, renumber, tally
from ...data import Rows, first_few
from ..graph.components import Components
from ..graph.known import commonest
from ..kmeans import Dense, nearest_mean, ward_groups
from .labelling import Placed, as_exceptions, best_within, honouring, match, overridden
from .sample import Sample
from .state import Clustering

_WARD_POINTS = 1024  # A budget for speed.


def promised(sample: Sample) -> Tensor:
    """Mark the rows that must stay in the merged or split clusters that they are in."""
    return torch.isin(sample.label, sample.label[sample.held >= 0]) & (
        sample.settled | (sample.held >= 0) | (sample.known >= 0)
    )


def with_edits(labels: Tensor, sample: Sample) -> tuple[Tensor, Tensor]:
    """Return new labels in which the sample's edited clusters stand, and the rows they bind."""
    stays, old, size = promised(sample), sample.label, len(labels)
    if not stays.any():
        return labels, stays
    # A later row stays if it was clustered with some of them, so a new topic can still leave.
    pair = renumber(old * size + labels)[0]
    edited = (tally(pair, stays, size) > 0)[pair]
    # What little they leave of a cluster follows them, unless it is of a known class.
    rest = tally(labels, ~edited, size)
    follows = rest < tally(labels, edited, size)
    follows &= tally(labels, ~edited & (sample.known >= 0), size) == 0
    home = commonest(labels, old.where(edited, -1), sample.weight, size).where(follows, -1)
    home = old.where(edited, home[labels])
    return renumber(labels.where(home < 0, -1 - home))[0], stays


def _refreshed(state: Clustering) -> tuple[Clustering, Placed]:
    """Label the kept rows again, since a topic that was added may have taken some."""
    placed = state.place(Rows.of(state.sample.x))
    return replace(state, sample=state.sample.replace(label=state.labels(placed))), placed


def _held(state: Clustering, ids: Tensor) -> Clustering:
    """Bind the rows of these clusters. Each cluster's are a part, of which some are always kept."""
    sample = state.sample
    free = torch.isin(sample.label, ids) & (sample.held < 0)
    held = sample.held.where(~free, sample.label + 1 + sample.held.max())
    return replace(state, sample=sample.replace(held=held))


def joined(state: Clustering, into: Tensor) -> Clustering:
    """Give each id's rows and components to the id that it goes ``into`` [ids]."""
    shifted, sample = torch.nn.functional.pad(into, (1, 0), value=-1), state.sample
    state_after = replace(
        state,
        sample=sample.replace(label=shifted[sample.label + 1]),
        lineage=state.lineage.replace(successor=into[state.lineage.successor]),
        earlier=tally(shifted + 1, state.earlier, len(shifted)),
    )
    owner = into[state.atlas.owner]
    return state_after.with_components(replace(state.atlas, owner=owner), state.mass)


def merge(state: Clustering, ids: Tensor) -> Clustering:
    """Join clusters under the first one's id."""
    classes = state.classes()[ids]
    if len(classes[classes >= 0].unique()) > 1:
        raise ValueError(
            f"can't merge the clusters {first_few(ids[classes >= 0])}, which are different known "
            "classes; fit again with one class for them"
        )
    into = torch.arange(len(state), device=ids.device).index_copy_(0, ids, ids[:1].expand_as(ids))
    return joined(_held(_refreshed(state)[0], ids), into)


def _parts(x: Tensor, weight: Tensor, count: int) -> Tensor:
    """Return so many compact parts of weighted points [n, D], counted from the heaviest."""
    x = (x - x.mean(0)).double()
    # Ward's criterion is quadratic, so many points are first grouped around some of them.
    seeds = min(len(x), max(_WARD_POINTS, 2 * count))
    points = Dense(x[None], weight[None])
    seed = torch.arange(len(x), device=x.device)[None]
    if seeds < len(x):
        seed = nearest_mean(points, x[None, (seed[0, :seeds] * len(x)) // seeds])
    sums, sizes = points.sums(seed, seeds)
    part = ward_groups(sums / sizes.clamp_min(1e-30)[..., None], sizes, count).gather(1, seed)[0]
    return tally(part, weight, count).argsort(descending=True, stable=True).argsort()[part]


def _with_new_components(
    state: Clustering, placed: Placed, own: Tensor, part: Tensor, ids: Tensor
) -> Clustering:
    """Give the kept rows ``own`` the ids of their parts, by a component for each but the first."""
    sample, latest, cluster = state.sample, state.latest, ids[0]
    means = group_means(sample.x[own], part, len(ids))[0][1:]
    sibling = commonest(part, placed.component[own], sample.weight[own], len(ids))[1:]
    components = state.atlas.with_sibling(sibling, means, ids[1:])
    # The rows that weren't kept can't be scored again, so they stay where they are.
    copy = match(components, placed, latest.sketch)
    unkept = latest[
        (copy < 0) & (latest.component >= 0) & (state.atlas.owner[latest.component] == cluster)
    ]
    # A row that had an exception needs a new one, which names its part.
    wanted = state.atlas.owner[placed.component].index_copy(0, own, ids[part])
    exceptions = state.exceptions.cat(as_exceptions(unkept))
    exceptions = honouring(components, exceptions, Rows.of(sample.x), wanted, sample.known >= 0)
    mass = torch.cat([state.mass, tally(part, sample.weight[own], len(ids))[1:]])
    state = replace(state, exceptions=exceptions).with_components(components, mass)
    now = state.place(Rows.of(sample.x))
    # A new component may reach background rows too, which are to stay as they were.
    turned = (now.inside != placed.inside).nonzero()[:, 0]
    now = now.replace(inside=placed.inside, strength=placed.strength)
    latest = latest.replace(component=latest.component.where(copy < 0, now.component[copy]))
    return replace(state, exceptions=as_exceptions(now[turned]).cat(exceptions), latest=latest)


def _moves_following(state: Clustering, copy: Tensor, x: Tensor, label: Tensor) -> Clustering:
    """Give each move that is a ``copy`` [P] of one of the rows ``x`` that row's new ``label``.

    A row that was moved to its own cluster is still kept, and a later batch goes by its move.
    """
    moves = ((copy >= 0) & (state.exceptions.position >= 0)).nonzero()[:, 0]
    if not len(moves):
        return state
    best = best_within(state.atlas, Rows.of(x[copy[moves]]), label[copy[moves]])
    component = state.exceptions.component.index_copy(0, moves, best)
    return replace(state, exceptions=state.exceptions.replace(component=component))


def split(state: Clustering, cluster: int, count: int) -> Clustering:
    """Cut a cluster into so many, of which the largest keeps the id."""
    state, placed = _refreshed(state)
    sample, atlas = state.sample, state.atlas
    own = (sample.label == cluster).nonzero()[:, 0]
    if len(own) < count:
        raise ValueError(
            f"can't split cluster {cluster} into {count}: the model keeps {len(own)} of its "
            "distinct rows"
        )
    state, born = state.with_children(own.new_full((count - 1,), cluster))
    ids, weight = torch.cat([own.new_full((1,), cluster), born]), sample.weight[own]
    mass = tally(placed.component[own], weight, len(atlas))
    if (mass > 0).sum() >= count:
        used = (mass > 0).nonzero()[:, 0]
        part = _parts(atlas.params.loc[used], mass[used], count)
        owner = atlas.owner.index_copy(0, used, ids[part])
        state = state.with_components(replace(atlas, owner=owner), state.mass)
        label = owner[placed.component[own]]
    else:
        part = _parts(sample.x[own], weight, count)
        state, label = _with_new_components(state, placed, own, part, ids), ids[part]
        copy = match(atlas, placed[own], state.exceptions.sketch)
        state = _moves_following(state, copy, sample.x[own], label)

    # A known class stays with the part that has most of its rows, and lets the others go.
    known = sample.known[own]
    home = commonest(torch.zeros_like(own), label.where(known >= 0, -1), weight, 1)
    sample = sample.put(own, sample[own].replace(label=label, known=known.where(label == home, -1)))
    sample.held[own] = -1
    shares = tally(label + 1, weight * ~state.is_latest(sample.position[own]), len(state) + 1)
    earlier = state.earlier.clone()
    if shares.sum() > 0:
        earlier[cluster + 1] = 0
        earlier += state.earlier[cluster + 1] * shares / shares.sum()
    return _held(replace(state, sample=sample, earlier=earlier), ids)


def _located(state: Clustering, kept: Placed, rows: Tensor) -> Placed:
    """Return the present placings of the rows at these positions."""
    fields = {k: getattr(state.exceptions, k) for k in vars(kept)}
    recent = rows[state.is_latest(rows)]
    placed = state.latest[recent - state.start].cat(kept, Placed(**fields))
    position, order = torch.cat([recent, state.sample.position, state.exceptions.position]).sort(
        stable=True
    )
    at = torch.searchsorted(position, rows).clamp_max(len(order) - 1)
    placed = placed[order[at]]
    lost = (position[at] != rows) | placed.sketch.isnan().any(1)
    if lost.any():
        raise ValueError(
            f"can't move the rows {first_few(rows[lost])}: they are all zero, or the model no "
            "longer keeps them; give such a row to partial_fit, and move it then"
        )
    return placed


def _components_in(components: Components, state: Clustering, copy: Tensor, cluster: int) -> Tensor:
    """Return the cluster's best component for kept rows, and its heaviest where ``copy`` is −1."""
    rows = Rows.of(state.sample.x[copy])
    best = best_within(components, rows, torch.full_like(copy, cluster))
    return best.where(copy >= 0, state.mass.where(components.owner == cluster, -1).argmax())


def _with_examples(state: Clustering, classes: Tensor, cluster: int) -> Clustering:
    """Keep each of the ids' ``classes``, though all its known rows have moved to ``cluster``."""
    sample = state.sample.replace(known=state.sample.known.clone())
    for lost in ((classes >= 0) & ~torch.isin(classes, sample.known)).nonzero()[:, 0].tolist():
        free = (sample.label == lost) & (sample.known < 0)
        if (
            not free.any()
            and cluster >= 0
            and not (sample.known[sample.label == cluster] >= 0).any()
        ):
            free = sample.label == cluster
        if not free.any():
            raise ValueError(f"can't move all the rows of cluster {lost}, which is a known class")
        row = free.byte().argmax()
        sample.known[row], sample.votes[row] = classes[lost], sample.weight[row]
    return replace(state, sample=sample)


def move(state: Clustering, rows: Tensor, cluster: int) -> Clustering:
    """Put the rows at these positions, and their copies, into a cluster; −1 is noise."""
    state, kept = _refreshed(state)
    atlas, sample, old, classes = state.atlas, state.sample, state.exceptions, state.classes()
    placed = _located(state, kept, rows)
    component = placed.component
    if cluster >= 0:
        component = _components_in(atlas, state, match(atlas, kept, placed.sketch), cluster)
    inside = torch.full_like(placed.inside, cluster >= 0)
    moved = placed.replace(component=component, inside=inside, strength=inside.to(placed.strength))
    in_sample, in_old, in_latest = (
        match(atlas, moved, some.sketch) for some in (kept, old, state.latest)
    )

    def weights(entry: Tensor, weight: Tensor) -> Tensor:
        return tally(entry + 1, weight, len(rows) + 1)[1:]

    # The latest batch is counted anew from its labels, so only earlier copies change the sizes.
    leaves = (in_sample >= 0) & (sample.label != cluster)
    total = weights(in_sample, sample.weight * leaves) + weights(in_old, old.weight)
    before = weights(in_sample, ~state.is_latest(sample.position)) + weights(in_old, old.weight) > 0
    amount = (total - weights(in_latest, state.weight)).clamp_min(0) * before
    taken = tally(state.labels(placed) + 1, amount, len(state) + 1).minimum(state.earlier)
    earlier = state.earlier - taken
    earlier[cluster + 1] += taken.sum()
    if leaves.all():
        raise ValueError("can't move every row that the model keeps")
    exceptions = as_exceptions(moved).replace(position=rows, weight=total).cat(old[in_old < 0])
    # The rows leave the sample, or the next clustering would give them their old cluster again.
    latest = overridden(atlas, exceptions[: len(rows)], state.latest)
    after = replace(
        state, exceptions=exceptions, sample=sample[~leaves], latest=latest, earlier=earlier
    )
    after = _with_examples(after, classes, cluster)
    emptied = (after.sizes()[1:] <= 1e-9 * state.sizes()[1:]) & (state.sizes()[1:] > 0)
    emptied &= tally(after.sample.label + 1, after.sample.weight, len(state) + 1)[1:] == 0
    if cluster < 0 or not emptied.any():
        return after
    return joined(
        after, torch.arange(len(state), device=rows.device).masked_fill_(emptied, cluster)
    )
