"""The state of an ``EmbeddingClustering`` of format 3, as tracked rows and a record of decisions.

That format had a list of exceptions: rows that were looked up, each by a sketch of four numbers.
Those that the user had moved had a position, and had left the sample.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.groups import tally
from .._core.indices import arange_like, flatnonzero
from .._core.migrations import Fields
from .._inference.embeddings.pins import obeying, with_copies_named
from .._inference.embeddings.record import Kind, decisions
from .._inference.embeddings.sample import KeptRows
from .._inference.embeddings.sketches import WIDTH, match, sketched
from .._inference.embeddings.state import Clustering
from .._inference.embeddings.tracked import FREE, Tracked, in_order, track
from .._inference.graph.atlas import Atlas
from .._inference.graph.known import cluster_classes, commonest
from .._inference.graph.tree import Branches
from ..data import Batch, Rows


def _branches(atlas: Atlas) -> Branches:
    """Let the components' tree stand in for one of rows, with logits that keep its order."""
    rank = atlas.tree.in_a_row()[1] if len(atlas) > 1 else atlas.place
    within = len(atlas) - len(atlas.owner.unique())
    return Branches(rank, torch.where(rank < within, 3.0, -1.0) - 2 * rank / len(atlas))


def _as_tracked(placed: Batch, position: Tensor, weight: Tensor, like: Tensor) -> Tracked:
    fields = vars(placed)
    none = torch.full_like(position, -1)
    no = torch.zeros_like(position, dtype=torch.bool)
    sketch = fields["sketch"].to(like.dtype)
    return Tracked(
        position=position,
        weight=weight.double(),
        component=fields["component"],
        displaced=no,
        strength=fields["strength"].to(like.dtype),
        inside=fields["inside"],
        sketch=pad(sketch, (0, WIDTH - sketch.shape[1]), value=torch.nan),
        anchor=none,
        copy=no,
        subject=none,
        pin=torch.full_like(position, FREE),
    )


def _tracked(fields: Fields, tolerance: float) -> Tracked:
    """Return the kept rows, the latest batch and the exceptions, weighing only the latest."""
    atlas = fields["atlas"]
    sample = fields["sample"]
    old = fields["exceptions"]
    start = fields["start"]

    def matches(listed: Tracked, rows: Tracked) -> Tensor:
        return match(sketched(atlas, listed.component, listed.sketch, tolerance), rows.sketch)

    kept = track(atlas, Rows.of(sample.x, 0 * sample.weight), sample.position)
    number = torch.arange(len(kept), device=kept.position.device)
    kept = kept.replace(anchor=number, copy=number >= 0)
    # An exception with no position gets one that no user can name.
    unnamed = -2 - torch.arange(len(old), device=number.device)
    old = _as_tracked(
        old, old.position.where(old.position >= 0, unnamed), 0 * old.weight, kept.sketch
    )
    entry = matches(old, kept)
    if len(old):
        theirs = {name: getattr(old, name)[entry] for name in ("component", "strength", "inside")}
        kept = kept.where(entry < 0, kept.replace(**theirs, displaced=entry >= 0))

    position = start + torch.arange(len(fields["latest"]), device=number.device)
    latest = _as_tracked(fields["latest"], position, fields["weight"], kept.sketch)
    latest = latest[latest.component >= 0]
    at = sample.position - start
    recent = (at >= 0) & (at < len(position))
    kept = kept.replace(weight=fields["weight"][at * recent] * recent)
    latest = latest[~torch.isin(latest.position, kept.position)]
    first_four = pad(kept.sketch[:, :4], (0, 4), value=torch.nan)
    original = matches(kept.replace(sketch=first_four), latest)
    copy = (original >= 0) & (kept.component[original] == latest.component)
    latest = latest.replace(
        anchor=original.where(copy, -1), copy=copy, displaced=matches(old, latest) >= 0
    )
    both = kept.cat(latest)
    needed = (old.position >= 0) | ~torch.isin(-2 - unnamed, matches(old, both))
    old = old[needed & ~torch.isin(old.position, both.position)]
    old = old[old.position.argsort(stable=True)]
    old = old[pad(old.position.diff() != 0, (1, 0), value=True)[: len(old)]]
    return in_order(both.cat(old.replace(displaced=torch.ones_like(old.copy))))


def _with_earlier_weight(state: Clustering, earlier: Tensor) -> Clustering:
    """Share each label's ``earlier`` weight [1 + ids] among its rows from before the last batch."""
    tracked = state.tracked
    label = state.labels() + 1
    weight = torch.ones_like(tracked.weight).index_copy_(0, state.kept_at(), state.sample.weight)
    weight = weight * ~state.is_latest() * (tracked.position >= 0)
    totals = tally(label, weight, len(earlier))
    share = (earlier / totals.clamp_min(1e-300)).clamp_max(1)
    rest = earlier - share * totals
    owner = state.components.owner
    number = arange_like(owner)
    component = pad(commonest(owner, number, number + 1, len(state)), (1, 0))
    placed = Batch(
        component=component,
        strength=torch.zeros_like(rest),
        inside=torch.arange(len(rest), device=owner.device) > 0,
        sketch=rest.new_zeros(len(rest), 0),
    )
    forgotten = _as_tracked(placed, torch.full_like(component, -1), rest, tracked.sketch)
    tracked = tracked.replace(weight=tracked.weight + weight * share[label])
    forgotten = forgotten[(rest > 1e-9) & (component >= 0)]
    return replace(state, tracked=in_order(tracked.cat(forgotten)))


def with_a_record(fields: Fields) -> Fields:
    """Return the attributes of format 4, from those of format 3."""
    atlas = fields["atlas"]
    old = fields["sample"]
    dimension = min(max(old.x.shape[1] - (atlas.flat is None), 1), 4)
    tolerance = 1e-8 ** (1 / dimension)
    tracked = _tracked(fields, tolerance)
    component = tracked.component[torch.searchsorted(tracked.position, old.position)]
    region = atlas.owner[component]
    edited = torch.isin(old.label, old.label[old.held >= 0])
    sample = KeptRows(
        **{name: getattr(old, name) for name in ("x", "weight", "position", "runs", "copied")},
        place=atlas.place[component],
        found=region,
        region=region,
        was_clustered=old.settled,
        in_edit=edited & (old.settled | (old.held >= 0)),
    )
    stop = fields["start"] + len(fields["latest"])
    seen = stop + fields.get("after", 0)

    classes = cluster_classes(old.label, old.known, len(fields["lineage"]))
    ids = flatnonzero(classes >= 0)
    told = old[(old.known >= 0) & (classes[region] == old.known)]
    by_hand = torch.isin(tracked.position, fields["exceptions"].position)
    moved = tracked[by_hand | (tracked.position < -1)]
    target = atlas.owner[moved.component].where(moved.inside | (not fields["noise"]), -1)
    record = decisions(Kind.HOME, ids, classes[ids]).cat(
        decisions(Kind.CLASS, told.position, told.known, weight=told.votes),
        decisions(Kind.MOVE, moved.position, target),
    )
    named = torch.isin(tracked.position, torch.cat([told.position, moved.position]))
    state = Clustering(
        components=atlas[:],
        power=atlas.power,
        noise=fields["noise"],
        tolerance=tolerance,
        branches=_branches(atlas),
        background=fields["background"],
        counts=fields["counts"],
        sample=sample,
        tracked=tracked.replace(subject=tracked.position.where(named, -1)),
        lineage=fields["lineage"],
        record=record,
        steps=[],
        latest=(fields["start"], stop),
        seen=seen,
        clustered=seen,
    )
    return dict(vars(_with_earlier_weight(obeying(with_copies_named(state), 0), fields["earlier"])))
