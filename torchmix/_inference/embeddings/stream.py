"""Adding a batch: its rows are labelled and kept, and the clusters found again when it is time."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor
from torch.linalg import vector_norm

from ..._core.groups import group_sum, rank_in_group, tally
from ...data import Rows
from .bounds import Bounds
from .classes import admit
from .fitting import Request, describe_sample, finish
from .labelling import best_within, match, place, sketches
from .lineage import carry_sizes, hand_down_ids
from .novelty import add_topics, novel_rows
from .sample import ORDINARY_ROWS, Sample, priority_sample, take_sample, turns, without_copies
from .state import Clustering
from .votes import Known, by_majority

_EXEMPLARS = 10
# Budgets for speed. A batch with new topics is clustered as it comes, so its rows count for only
# this share towards the next clustering of all. With so few rows kept, that costs hardly more.
_NOVEL_SHARE, _FEW_ROWS = 0.3, 1000


def exemplars(sample: Sample, count: int) -> tuple[Tensor, Tensor]:
    """Return the rows nearest to their clusters' means, by cluster and best first, and those."""
    x, label = sample.x, sample.label + 1
    sizes = tally(label, sample.weight, count + 1).clamp_min(1e-300)
    means = group_sum(x, label, sample.weight, count + 1) / sizes[:, None]
    near = means.to(x.dtype)
    distance = Rows.of(x).collect(lambda at, x: vector_norm(near[label[at]].sub_(x), dim=1))
    order = distance.argsort(stable=True)
    order = order[label[order].argsort(stable=True)]
    return order[(rank_in_group(label[order]) < _EXEMPLARS) & (label[order] > 0)], means[1:]


def _thinned(sample: Sample, room: int, count: int, generator: Generator) -> Sample:
    """Return a sample that fits the room. Each class, edit and cluster keeps rows in turn."""
    if len(sample) <= room:
        return sample
    best = exemplars(sample, count)[0]
    turn = torch.full_like(sample.weight, math.inf).masked_fill_(sample.stray, 1)
    turn[best] = rank_in_group(sample.label[best]).double()
    # The first example of a class comes before all else, and then that of an edit.
    turn = turn.minimum(turns(sample.known, room) - 2).minimum(turns(sample.held, room) - 1)
    chosen, weight = priority_sample(sample.weight, room, generator, turn)
    return sample[chosen].replace(weight=weight)


def _voted(state: Clustering, rows: Rows, known: Known) -> tuple[Clustering, Known]:
    """Settle the classes of a batch's rows that are copies of each other or of kept ones."""
    sample, told = state.sample, known.rows
    if not len(told):
        return state, known
    placed = state.place(rows.local(told))
    # A later word breaks a tie, so that giving a row again corrects it.
    old = (sample.known >= 0).nonzero()[:, 0]
    old = old[match(state.atlas, placed, sketches(Rows.of(sample.x).local(old))) >= 0]
    both = Known(classes=sample.known[old], votes=0.999 * sample.votes[old]).cat(known[told])
    both = by_majority(
        Rows.of(torch.cat([sample.x[old], rows.read(told).to(sample.x.dtype)])), both
    )
    same = both.classes[: len(old)] == sample.known[old]
    classes = sample.known.index_copy(0, old, sample.known[old].where(same, -1))
    sample = sample.replace(known=classes, votes=sample.votes.index_fill(0, old, 0))
    return replace(state, sample=sample), known.put(told, both[len(old) :])


def _with_batch(state: Clustering, batch: Sample, told: Sample) -> Clustering:
    """Join a batch's sample to the kept one. A kept copy of a ``told`` row takes its label."""
    kept = state.sample
    runs = batch.position.new_full((len(batch), kept.runs.shape[1]), -1)
    sample = without_copies(kept.cat(batch.replace(x=batch.x.to(kept.x.dtype), runs=runs)))[0]
    if len(told):
        placed = state.place(Rows.of(told.x))
        copy = match(state.atlas, placed, sketches(Rows.of(sample.x)))
        label = sample.label.where(copy < 0, state.labels(placed)[copy])
        held = sample.held.where(label == sample.label, -1)
        sample = sample.replace(label=label, held=held)
    return replace(state, sample=sample)


def _clustered_again(state: Clustering, rows: Rows, known: Known, request: Request) -> Clustering:
    """Cluster the sample again, and hand down ids, sizes and moves. ``rows`` are the batch."""
    old, told = state.sample, known.rows
    described = describe_sample(old.replace(position=rows.arange(len(old))), request)
    # The batch's known rows keep their classes even if they aren't kept, but they weigh nothing.
    x = torch.cat([old.x, rows.read(told).to(old.x.dtype)])
    both = Rows.of(x, torch.nn.functional.pad(old.weight, (0, len(told))))
    classes = Known(classes=old.known, votes=old.votes).cat(known[told])
    found = finish(described, both, classes, described.components.nearest(both), request)

    # The old components vote too, faintly, for any id that has no kept row left.
    centres = Rows.of(state.atlas.params.loc.to(x.dtype))
    heirs = found.atlas.owner[found.atlas.nearest(centres)[0]]
    was, now = torch.cat([old.label, state.atlas.owner]), torch.cat([found.sample.label, heirs])
    weight = torch.nn.functional.pad(
        old.weight, (0, len(heirs)), value=1e-9 * old.weight.min().item()
    )
    earlier = torch.nn.functional.pad(old.position < state.start, (0, len(heirs)), value=True)
    held = torch.nn.functional.pad(old.held >= 0, (0, len(heirs)))
    voting = ((was >= 0) & (now >= 0)).nonzero()[:, 0]
    # An edited cluster's id follows the rows that the user put in it.
    say = weight + held * weight.sum()
    ids, lineage = hand_down_ids(
        state.lineage,
        was[voting],
        now[voting],
        len(found),
        weight[voting],
        earlier[voting],
        say[voting],
    )
    shifted = torch.nn.functional.pad(ids + 1, (1, 0))
    was, now = was[earlier] + 1, shifted[now[earlier] + 1]
    sizes = carry_sizes(state.earlier, was, now, weight[earlier], len(lineage) + 1)

    atlas = replace(found.atlas, owner=ids[found.atlas.owner])
    moved = state.exceptions[state.exceptions.position >= 0]
    cluster = lineage.successor[state.atlas.owner[moved.component]]
    moved = moved.replace(component=best_within(atlas, centres.local(moved.component), cluster))
    exceptions = moved.cat(found.exceptions)
    sample = found.sample.replace(position=old.position, label=shifted[found.sample.label + 1] - 1)
    return replace(
        found,
        atlas=atlas,
        exceptions=exceptions,
        sample=sample,
        lineage=lineage,
        start=state.start,
        earlier=sizes,
    )


def add_batch(
    state: Clustering, rows: Rows, position: Tensor, known: Known, request: Request
) -> Clustering:
    """Add the usable rows of a batch, which lie at ``position`` [n] in it."""
    generator, kept = request.generator, len(state.sample)
    state = replace(state, earlier=state.sizes(), start=state.seen)
    state, known = _voted(state, rows, known)
    nearest, told = state.atlas.nearest(rows), known.rows
    stray = state.atlas.familiarity(*nearest) < 0.5
    placed = place(state.atlas, state.exceptions, rows, nearest)
    moved = state.exceptions[state.exceptions.position >= 0]
    free = (match(state.atlas, moved, placed.sketch) < 0) | (known.classes >= 0)
    room = request.max_rows or max(ORDINARY_ROWS, kept)
    before = state

    if (rows.weights() * free).any():
        batch = take_sample(rows.reweighted(rows.weights() * free), known, room, stray, generator)
        at = batch.position
        batch = batch.replace(
            position=state.start + position[at],
            label=state.labels(placed[at]),
            place=state.atlas.place[placed.component[at]],
            stray=stray[at],
        )
        unlabelled = batch.replace(known=torch.full_like(at, -1))
        state = _with_batch(state, unlabelled, batch[:0])
        novel = novel_rows(state, generator)
        allowance = state.allowance - len(batch) * (1 if novel is None else _NOVEL_SHARE)
        bounded = request.bounds != Bounds()
        overdue = allowance <= 0 or (novel is not None and (bounded or kept < _FEW_ROWS))
        state = replace(state, allowance=allowance)
        if novel is not None and not overdue:
            state = add_topics(state, novel, generator)
        if len(told):
            state = admit(state, rows.local(told), known[told])
            examples = batch[batch.known >= 0]
            state = _with_batch(state, examples.replace(weight=0 * examples.weight), examples)
        state = replace(state, sample=_thinned(state.sample, room, len(state), generator))
        if overdue:
            state = _clustered_again(state, rows, known, request)
    placed = place(
        state.atlas, state.exceptions, rows, nearest if state.atlas is before.atlas else None
    )
    return replace(state, latest=placed, weight=rows.weights())
