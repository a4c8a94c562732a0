"""Answers and edits as steps that can be taken back."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._core.indices import flatnonzero
from ...data import Batch, Rows
from ..graph.links import roots
from .bounds import Bounds
from .pins import broken, obeying, without_empty_ids
from .record import Step, subjects
from .regroup import regrouped, room_for_clusters
from .state import Clustering
from .tracked import FREE, nearest_in_group


def _overwritten(key: str, names: Tensor, before: Batch, after: Batch, *fields: str) -> Batch:
    """Return the earlier values of the entries in which some of these fields differ."""
    old = {name: getattr(before, name) for name in fields}
    differs = [value != getattr(after, name)[: len(value)] for name, value in old.items()]
    return Batch(**{key: names}, **old)[torch.stack(differs).any(0)]


def as_step(before: Clustering, after: Clustering, answers: bool = False) -> Clustering:
    """Return the later state with the step that led to it, which overrules what it contradicts."""
    kept = "position", before.sample.position, before.sample, after.sample
    tracked = "position", before.tracked.position, before.tracked, after.tracked
    ids = "id", before.lineage.ids(), before.lineage, after.lineage
    named = before.names | after.names
    renamed = [k for k in named if before.names.get(k) != after.names.get(k)]
    step = Step(
        regions=_overwritten(*kept, "region"),
        holds=_overwritten(*kept, "found", "in_edit"),
        pins=_overwritten(*tracked, "pin"),
        successors=_overwritten(*ids, "successor"),
        names={k: before.names.get(k) for k in renamed},
        count=len(before),
        seen=before.seen,
        answers=answers,
    )
    steps = [*before.steps, step]
    overruled = after.record.overruled
    overruled = overruled.masked_fill(broken(after), len(steps))
    return replace(after, steps=steps, record=after.record.replace(overruled=overruled))


def _restored(present: Batch, key: Tensor, old: Batch) -> dict[str, Tensor]:
    """Return the fields that ``old`` has, with its values wherever ``key`` has its entries."""
    (_, names), *fields = vars(old).items()
    if not len(names):
        return {}
    names, order = names.sort()
    entry = torch.searchsorted(names, key).clamp_max(len(names) - 1)
    found = names[entry] == key
    return {name: v[order[entry]].where(found, getattr(present, name)) for name, v in fields}


def _later_rows_following(state: Clustering, region: Tensor, seen: int) -> Clustering:
    """Let rows that came after a step go with the nearest earlier row of their ``region``."""
    sample = state.sample
    later = sample.position >= seen
    changed = sample.region != region
    rows = flatnonzero(later & torch.isin(region, region[changed]))
    earlier = flatnonzero(~later)
    if not len(rows) or not len(earlier):
        return state
    near = nearest_in_group(
        Rows.of(sample.x[rows]),
        region[rows],
        sample.x[earlier],
        region[earlier],
        sample.place[earlier],
    )
    source = torch.arange(len(sample), device=rows.device).index_copy_(0, rows, earlier[near])
    return state.with_sample(region=sample.region[source], found=sample.found[source])


def undo(state: Clustering, bounds: Bounds) -> Clustering:
    """Take back the last step. Batches that came since stay, and so do the ids that it opened."""
    *steps, step = state.steps
    was = state.clusters()
    region = state.sample.region
    record = state.record[state.record.step != len(state.steps)]
    overruled = record.overruled.where(record.overruled != len(state.steps), 0)
    successors = _restored(state.lineage, state.lineage.ids(), step.successors)
    lineage = state.lineage.replace(**successors)
    position = state.sample.position
    state = state.with_sample(
        **_restored(state.sample, position, step.regions),
        **_restored(state.sample, position, step.holds),
    )
    named = torch.isin(state.tracked.subject, subjects(record))
    state = state.with_tracked(**_restored(state.tracked, state.tracked.position, step.pins))
    state = state.with_tracked(
        subject=state.tracked.subject.where(named, -1), pin=state.tracked.pin.where(named, FREE)
    )
    state = replace(state, steps=steps, record=record.replace(overruled=overruled), lineage=lineage)
    state = replace(state, names={k: v for k, v in (state.names | step.names).items() if v})
    if step.seen == state.seen:
        return replace(state, lineage=lineage[: step.count])

    count = len(state)
    state = _later_rows_following(state, region, step.seen).joined(roots(lineage.successor))
    if step.answers:
        return regrouped(state, bounds, was)
    state = obeying(state, room_for_clusters(state, bounds), staying=True)
    return without_empty_ids(state, was, count)
