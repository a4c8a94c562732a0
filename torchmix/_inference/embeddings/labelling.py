"""Giving rows their components: by the mixture, except for rows that were placed by hand.

A known or moved row may lie where the mixture gives another cluster. Bending the mixture around it
would take other rows along, so such rows are looked up instead, each by a sketch of four numbers.
"""

import math
from typing import TypeVar

import torch
from torch import Tensor

from ...data import Batch, Rows
from ..graph.components import Components

_SKETCH = 4
# A sketch matches within a radius that holds another row of its component with about this chance.
# In many dimensions that is 1% of the component's radius, so a text embedded twice still matches.
_CHANCE = 1e-8


class Placed(Batch):
    component: Tensor  # [n], or −1 for an unusable row
    strength: Tensor  # [n], how firmly each row belongs, from 0 to 1
    inside: Tensor  # [n], whether it is no background
    sketch: Tensor  # [n, 4]


class Exceptions(Batch):
    """The rows that take these placings, whatever the mixture says."""

    component: Tensor
    strength: Tensor
    inside: Tensor
    sketch: Tensor
    position: Tensor  # [P], of a row that the user moved, or −1
    weight: Tensor  # [P], of such a row


_Placings = TypeVar("_Placings", Placed, Exceptions)


def as_exceptions(placed: Placed) -> Exceptions:
    none = torch.full_like(placed.component, -1)
    return Exceptions(**vars(placed), position=none, weight=torch.zeros_like(none).double())


def no_exceptions(device: torch.device) -> Exceptions:
    none = torch.zeros(0, dtype=torch.long, device=device)
    sketch = none.float().view(0, _SKETCH)
    return as_exceptions(
        Placed(component=none, strength=none.float(), inside=none > 0, sketch=sketch)
    )


def sketches(rows: Rows) -> Tensor:
    """Return the rows' coordinates [n, 4] along fixed directions. Stored models rely on these."""
    steps = rows.arange(rows.shape[0]).add(1).double().square()
    axes = torch.nn.functional.normalize((steps * rows.arange(_SKETCH).add(1)[:, None]).sin())
    return rows.collect(lambda _, x: x @ axes.to(x.dtype).mT)


def match(components: Components, listed: Placed | Exceptions, sketch: Tensor) -> Tensor:
    """Return the entry of ``listed`` that each sketch [n, 4] is a copy of, or −1."""
    if not len(listed):
        return sketch.new_full((len(sketch),), -1, dtype=torch.long)
    columns = components.params.loc.shape[1]
    dimension = min(max(columns - (components.flat is None), 1), _SKETCH)
    radius = (2 * components.usual[listed.component] * _SKETCH / columns).sqrt()
    keys = listed.sketch.double()
    rounding = 8 * torch.finfo(sketch.dtype).eps * keys.abs().amax(1).clamp_min(0.1)
    radius = (radius * _CHANCE ** (1 / dimension)).maximum(rounding)
    offset = keys.square().sum(1) / -2

    def nearest(_: slice, some: Tensor) -> Tensor:
        entry = torch.addmm(offset, some.double(), keys.mT).argmax(1)
        return entry.where(torch.linalg.vector_norm(some - keys[entry], dim=1) <= radius[entry], -1)

    return Rows.of(sketch).collect(nearest, len(keys))


def overridden(components: Components, exceptions: Exceptions, placed: Placed) -> Placed:
    """Return the placings, with those of the exceptions for rows that are among them."""
    if not len(exceptions):
        return placed
    entry = match(components, exceptions, placed.sketch)
    theirs = exceptions[entry].replace(sketch=placed.sketch)
    return placed.where(entry < 0, Placed(**{k: getattr(theirs, k) for k in vars(placed)}))


def place(
    components: Components,
    exceptions: Exceptions,
    rows: Rows,
    nearest: tuple[Tensor, Tensor] | None = None,
) -> Placed:
    """Place rows, whose ``nearest`` components and distances may be known already."""
    component, distance = nearest or components.nearest(rows)
    placed = Placed(
        component=component,
        strength=components.strength(component, distance).to(rows.like.dtype),
        inside=components.belonging(component, distance) >= 0.5,
        sketch=sketches(rows),
    )
    return overridden(components, exceptions, placed)


def labels_of(owner: Tensor, placed: Placed | Exceptions, noise: bool) -> Tensor:
    """Return each row's cluster: −1 if it is unusable or, when ``noise`` is wanted, background."""
    return owner[placed.component].where(placed.inside if noise else placed.component >= 0, -1)


def as_background(placed: _Placings, dropped: Tensor) -> _Placings:
    """Return the placings, with the rows of the ``dropped`` components [M] made background."""
    stays = ~dropped[placed.component]
    return placed.replace(inside=placed.inside & stays, strength=placed.strength * stays)


def best_within(components: Components, rows: Rows, cluster: Tensor) -> Tensor:
    """Return each row's likeliest component among those of its ``cluster`` [n]."""
    scores = components.scorer(rows.like)

    def best(part: slice, x: Tensor) -> Tensor:
        return scores(x).masked_fill_(components.owner != cluster[part, None], -math.inf).argmax(1)

    return rows.collect(best, len(components))


def honouring(
    components: Components, exceptions: Exceptions, rows: Rows, cluster: Tensor, sure: Tensor
) -> Exceptions:
    """Add the exceptions under which each row gets its ``cluster`` [n].

    Rows that the user is ``sure`` [n] of are no background either.
    """
    if not len(rows):
        return exceptions
    natural = place(components, exceptions[:0], rows)
    # An exception can take a near-copy out of its own cluster, which then needs one too.
    for _ in range(2):
        placed = overridden(components, exceptions, natural)
        wrong = (components.owner[placed.component] != cluster) | (sure & ~placed.inside)
        wrong = wrong.nonzero()[:, 0]
        if not len(wrong):
            break
        added = natural[wrong].replace(
            component=best_within(components, rows.local(wrong), cluster[wrong]),
            strength=natural.strength[wrong].masked_fill(sure[wrong], 1),
            inside=natural.inside[wrong] | sure[wrong],
        )
        # Of equal sketches the first matches, so the latest word comes first.
        exceptions = as_exceptions(added).cat(exceptions)
    return exceptions
