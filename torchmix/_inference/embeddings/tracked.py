"""The rows that the model can still name: the kept ones, the latest batch, and decided ones.

Only the kept rows' vectors are at hand. Every other row goes with a kept one, its anchor. Earlier
rows that nothing refers to are forgotten, and leave only their weight with their anchors.
"""

import math

import torch
from torch import Tensor

from ..._core.groups import count_labels, paired_project, rank_in_group, renumber, tally
from ...data import Batch, Rows
from ..graph.components import Components
from .sketches import match, sketched, sketches

#: The pin of a row that no decision binds.
FREE = -2
# Budgets for speed: an anchor is one of so many rows of its group, with so many numbers in all.
_FEWEST_ANCHORS = 4
_MOST_ANCHORS = 32
_ANCHOR_NUMBERS = 2**23


class Tracked(Batch):
    position: Tensor  # [T], among all rows so far; −1 stands for forgotten rows
    weight: Tensor  # [T]
    component: Tensor  # [T]
    displaced: Tensor  # [T], whether the mixture alone might place it otherwise
    strength: Tensor  # [T], how firmly it belongs, from 0 to 1
    inside: Tensor  # [T], whether it is no background
    sketch: Tensor  # [T, 8]
    anchor: Tensor  # [T], in the sample, or −1 if its component has no kept row
    copy: Tensor  # [T], whether it is its anchor, or a copy of that
    subject: Tensor  # [T], the position by which decisions name it and its copies, or −1
    pin: Tensor  # [T], the label that decisions give a subject, or FREE


def track(
    components: Components,
    rows: Rows,
    position: Tensor,
    nearest: tuple[Tensor, Tensor] | None = None,
) -> Tracked:
    """Place rows by the mixture. Their ``nearest`` components and distances may be at hand."""
    component, distance = nearest or components.nearest(rows)
    none = torch.full_like(component, -1)
    no = torch.zeros_like(component, dtype=torch.bool)
    return Tracked(
        position=position,
        weight=rows.weights().clone(),
        component=component,
        displaced=no,
        strength=components.strength(component, distance).to(rows.like.dtype),
        inside=components.belonging(component, distance) >= 0.5,
        sketch=sketches(rows),
        anchor=none,
        copy=no,
        subject=none,
        pin=torch.full_like(component, FREE),
    )


def in_order(tracked: Tracked) -> Tracked:
    return tracked[tracked.position.argsort(stable=True)]


def nearest_in_group(rows: Rows, group: Tensor, x: Tensor, own: Tensor, place: Tensor) -> Tensor:
    """Return, for each row, a near one of ``x`` whose ``own`` group is the row's ``group``, or −1.

    The candidates are spread evenly by their ``place`` in the tree, so every branch has some.
    """
    if not len(x):
        return torch.full_like(group, -1)
    both, count = renumber(torch.cat([own, group]))
    own, group = both.split([len(own), len(group)])
    width = min(max(_ANCHOR_NUMBERS // (count * x.shape[1]), _FEWEST_ANCHORS), _MOST_ANCHORS)
    order = place.argsort(stable=True)
    order = order[own[order].argsort(stable=True)]
    sizes = count_labels(own, count).long()
    steps = (2 * rows.arange(width) + 1) * sizes[:, None] // (2 * width)
    candidates = order[((sizes.cumsum(0) - sizes)[:, None] + steps).clamp_max(len(x) - 1)]
    # Measured from one of them, the candidates of a tight group keep their digits.
    origin = x[candidates[:, 0]]
    keys = x[candidates] - origin[:, None]
    offset = (keys * (keys / 2 + origin[:, None])).sum(2)

    def nearest(part: slice, some: Tensor) -> Tensor:
        products = paired_project(some, keys.mT, group[part]) - offset[group[part]]
        return candidates[group[part], products.argmax(1)]

    return rows.collect(nearest, width).where(sizes[group] > 0, -1)


def anchored(
    tracked: Tracked,
    rows: Rows,
    kept: Tracked,
    x: Tensor,
    place: Tensor,
    components: Components,
    tolerance: float,
) -> Tracked:
    """Give tracked ``rows`` their anchors, among ``kept`` rows with these vectors and places."""
    original = match(sketched(components, kept.component, kept.sketch, tolerance), tracked.sketch)
    copy = original >= 0
    anchor = original
    if not copy.all():
        anchor = original.where(
            copy, nearest_in_group(rows, tracked.component, x, kept.component, place)
        )
    component = kept.component[anchor].where(copy, tracked.component)
    inside = kept.inside[anchor].where(copy, tracked.inside)
    return tracked.replace(
        anchor=anchor,
        copy=copy,
        component=component,
        inside=inside,
        displaced=(component != tracked.component) | (inside != tracked.inside),
    )


def forgetting(tracked: Tracked, remembered: Tensor) -> Tracked:
    """Return the ``remembered`` [T] rows, and the weight of the rest in a few entries."""
    rest = tracked[~remembered]
    if not len(rest):
        return tracked
    key = (rest.anchor + 1) * (rest.component.max() + 1) + rest.component
    group, count = renumber(4 * key + 2 * rest.copy + rest.inside)
    sums = rest[rank_in_group(group) == 0]
    sums = sums.replace(
        position=torch.full_like(sums.position, -1),
        weight=tally(group, rest.weight, count)[group[rank_in_group(group) == 0]],
        sketch=torch.full_like(sums.sketch, math.nan),
    )
    return in_order(sums.cat(tracked[remembered]))
