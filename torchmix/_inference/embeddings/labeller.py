"""How any row gets its label, derived from the state. It holds none of the rows.

The mixture gives a row its component. Where the user's decisions have cut that, the nearest of its
parts follows, so no other component's rows change. Rows that this would mislabel are looked up.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.groups import count_labels, group_means, tally
from ..._core.indices import arange_like, flatnonzero
from ..._storage.registry import storable
from ...data import Batch, Rows
from ..graph.atlas import Atlas, level_tree
from ..graph.components import Components
from ..graph.known import commonest
from .sketches import Sketched, match, sketched, sketches
from .state import Clustering
from .tracked import FREE

# A mean of fewer rows than this would be noisy, and would give those rows away.
_SMALLEST_PART = 3


class Placed(Batch):
    leaf: Tensor  # [n], a component of the atlas
    inside: Tensor  # [n], whether it is no background
    forced: Tensor  # [n], whether a decision put it there against the mixture


class Parts(Batch):
    host: Tensor  # [P], the fitted component that was cut
    centre: Tensor  # [P, D]
    leaf: Tensor  # [P], in the atlas; one part is the host itself


@storable("Labeller")
@dataclass(frozen=True)
class Labeller:
    """An ``atlas`` whose first components are ``fitted``, and the rest are ``parts`` of those.

    ``mass`` [M] is their weight, and the ``listed`` rows take their ``placings``. There are
    ``count`` ids, and background gets −1 if ``noise`` is wanted.
    """

    atlas: Atlas
    fitted: int
    parts: Parts
    mass: Tensor
    listed: Sketched
    placings: Placed
    count: int
    noise: bool

    @property
    def is_plain(self) -> bool:
        """Whether the mixture alone tells each row's cluster."""
        return not len(self.parts) and not len(self.listed)

    def in_parts(self, rows: Rows, component: Tensor) -> Tensor:
        """Return the leaves of rows that the mixture gives these components."""
        parts = self.parts
        cut = flatnonzero(torch.isin(component, parts.host))

        def nearest(chunk: slice, x: Tensor) -> Tensor:
            distance = torch.cdist(x.double(), parts.centre)
            others = component[cut[chunk], None] != parts.host
            return parts.leaf[distance.masked_fill_(others, math.inf).argmin(1)]

        return component.index_copy(0, cut, rows.local(cut).collect(nearest, len(parts)))

    def place(self, rows: Rows) -> Placed:
        fitted = self.atlas[: self.fitted] if len(self.parts) else self.atlas
        component, distance = fitted.nearest(rows)
        no = torch.zeros_like(component, dtype=torch.bool)
        placed = Placed(
            leaf=self.in_parts(rows, component) if len(self.parts) else component,
            inside=fitted.belonging(component, distance) >= 0.5 if self.noise else ~no,
            forced=no,
        )
        if not len(self.listed):
            return placed
        entry = match(self.listed, sketches(rows))
        return placed.where(entry < 0, self.placings[entry])

    def labels(self, placed: Placed, owner: Tensor | None = None) -> Tensor:
        """Return the labels of placed rows, with the components' own clusters or these."""
        labels = (self.atlas.owner if owner is None else owner)[placed.leaf]
        return labels.where(placed.inside, -1) if self.noise else labels

    def probabilities(self, rows: Rows, owner: Tensor, count: int) -> Tensor:
        """Return each cluster's probability [n, count], highest for the row's label."""
        shares = replace(self.atlas, owner=owner).probabilities(rows, count)
        if self.is_plain:
            return shares
        placed = self.place(rows)
        label = owner[placed.leaf, None]
        top, likeliest = shares.max(1, keepdim=True)
        shares.scatter_(1, likeliest, shares.gather(1, label))
        shares.masked_fill_(placed.forced[:, None], 0)
        return shares.scatter_(1, label, top.masked_fill_(placed.forced[:, None], 1))


class Leaves(NamedTuple):
    """The fitted components with their ``parts``, and where the tracked rows are ``placed``."""

    components: Components
    parts: Parts
    placed: Placed
    mixed: Tensor  # [fitted], whether a component's rows are of several regions


def _with_parts(
    state: Clustering, components: Components, side: Tensor, mixed: Tensor
) -> tuple[Components, Parts, Tensor]:
    """Cut the ``mixed`` components by the tracked rows' ``side``. Also return the rows' leaves."""
    sample = state.sample
    component = state.tracked.component
    own = flatnonzero(mixed[component])
    keys, group = (component[own] * len(state) + side[own]).unique(return_inverse=True)
    host = keys // len(state)
    cluster = keys % len(state)
    kept_at = state.kept_at()
    kept = flatnonzero(mixed[component[kept_at]])
    kept_group = group[torch.searchsorted(own, kept_at[kept])]
    x = sample.x.index_select(0, kept)
    means, members = group_means(x, kept_group, len(keys))

    ordinary = cluster == components.owner[host]
    bare = count_labels(components.owner, len(state))[cluster] == 0
    number = arange_like(keys)
    largest = commonest(cluster, number, members + 1, len(state))[cluster] == number
    added = ~ordinary & ((members >= _SMALLEST_PART) | (bare & largest))
    whole, rows = group_means(x, cluster[kept_group], len(state))
    described = ~ordinary & (rows[cluster] > 0)
    fallback = whole[cluster].double().where(described[:, None], components.params.loc[host])
    centre = means.double().where(members[:, None] >= _SMALLEST_PART, fallback)

    leaf = (len(components) + added.cumsum(0) - 1).where(added, host)
    used = added | (ordinary & torch.isin(host, host[added]))
    parts = Parts(host=host, centre=centre, leaf=leaf)[used]
    place = components.place[host].scatter_reduce(
        0, kept_group, sample.place[kept], "amin", include_self=False
    )
    place = torch.cat([components.place, place[added]])
    grown = components.with_sibling(host[added], centre[added], cluster[added])
    return replace(grown, place=place), parts, component.index_copy(0, own, leaf[group])


def leaves(state: Clustering) -> Leaves:
    """Return components that describe the present clusters, and the tracked rows' placings."""
    tracked = state.tracked
    components = replace(state.components, owner=state.owners())
    region = state.regions()
    cluster = state.clusters()
    # Pinned rows have no say in the mixture, unless they are all that their cluster has.
    side = cluster.where(count_labels(region, len(state))[cluster] == 0, region)
    mixed = tally(tracked.component, side != components.owner[tracked.component], len(components))
    mixed = mixed > 0
    leaf = tracked.component
    parts = Parts(host=leaf[:0], centre=components.params.loc[:0], leaf=leaf[:0])
    if mixed.any():
        components, parts, leaf = _with_parts(state, components, side, mixed)
    if (astray := components.owner[leaf] != cluster).any():
        mass = tally(leaf, tracked.weight * ~astray, len(components))
        number = torch.arange(len(components), device=leaf.device)
        heaviest = commonest(components.owner, number, mass + 1e-300, len(state))
        leaf = heaviest[cluster].where(astray, leaf)
    inside = state.insides()
    forced = (cluster != region) | (inside != tracked.inside)
    forced |= tracked.displaced & (state.pins() != FREE)
    return Leaves(components, parts, Placed(leaf=leaf, inside=inside, forced=forced), mixed)


def _listed(state: Clustering, found: Leaves) -> tuple[Sketched, Placed]:
    """Return the tracked rows whose placings the mixture and its parts may not give."""
    tracked = state.tracked
    placed = found.placed
    wanted = found.mixed[tracked.component] | tracked.displaced | placed.forced
    # A row that isn't kept can't be scored against components that came after it.
    wanted |= (state.pins() != FREE) & ~tracked.copy
    # An exact copy is found by the entry of its anchor.
    anchor = state.kept_at()[tracked.anchor]
    repeated = tracked.copy & (tracked.position != tracked.position[anchor]) & wanted[anchor]
    repeated &= (tracked.sketch == tracked.sketch[anchor]).all(1)
    named = tracked.sketch[:, 0].isfinite() & ~repeated

    def entries(index: Tensor) -> Sketched:
        return sketched(
            state.components, tracked.component[index], tracked.sketch[index], state.tolerance
        )

    index = flatnonzero(wanted & named)
    if not len(index):
        return Sketched(sketch=tracked.sketch[:0], radius=tracked.weight[:0]), placed[:0]
    # An entry can take a near-copy out of its own cluster, which then needs one too.
    for _ in range(2):
        entry = match(entries(index), tracked.sketch)
        theirs = placed[index[entry]]
        taken = (entry >= 0) & ((theirs.leaf != placed.leaf) | (theirs.inside != placed.inside))
        if not (taken & ~wanted).any():
            break
        wanted |= taken
        index = flatnonzero(wanted & named)
    return entries(index), placed[index]


def derive(state: Clustering) -> tuple[Labeller, dict[int, float]]:
    """Return what labels any row as the state labels its own, and the scores of a few levels."""
    found = leaves(state)
    counted = found.placed.inside | (not state.noise)
    mass = tally(found.placed.leaf, state.tracked.weight * counted, len(found.components))
    fixed = (state.classes() >= 0) | state.edited()
    tree, levels = level_tree(state.branches, found.components, mass, fixed)
    log_weights = found.components.log_weights.log_softmax(0)
    atlas = Atlas.of(replace(found.components, log_weights=log_weights), tree, state.power)
    fitted = len(state.components)
    listed, placings = _listed(state, found)
    labeller = Labeller(atlas, fitted, found.parts, mass, listed, placings, len(state), state.noise)
    return labeller, levels
