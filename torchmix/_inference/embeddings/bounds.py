"""A user's bounds on the clusters, met by another level of the same tree."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from ..._core.groups import renumber, tally
from ..._core.indices import arange_like, largest_first
from ...data import Rows
from ..graph.atlas import level_tree
from ..graph.components import Components
from ..graph.graph import standardised
from ..graph.linkage import Groups, groups_within
from ..graph.links import roots
from ..graph.tree import Branches


@dataclass(frozen=True)
class Bounds:
    """From ``fewest`` to ``most`` clusters, each of the weight ``smallest`` at least.

    ``distance`` is a level in the rows' own metric. ``names`` describes the settings in a message.
    """

    fewest: int = 1
    most: int | None = None
    smallest: float = 0
    distance: float | None = None
    names: str = ""

    def lowered_to(self, count: int) -> "Bounds":
        """Return bounds that allow so few clusters, since a user's edits stand above them."""
        return replace(self, fewest=min(self.fewest, count))

    def widened_to(self, count: int) -> "Bounds":
        """Return bounds that allow this number of clusters."""
        return replace(self.lowered_to(count), most=self.most and max(self.most, count))

    def allow(self, sizes: Tensor) -> bool:
        """Tell whether clusters of these sizes [K] are sure to keep the bounds."""
        counted = self.fewest <= len(sizes) <= (self.most or len(sizes))
        return counted and self.distance is None and bool(sizes.min() >= self.smallest)


def squared_limit(distance: float, scale: float | None) -> float:
    """Return the squared distance for a cosine distance, or for a plain one of rows in a scale."""
    return 2 * distance if scale is None else (distance / scale) ** 2


def level_at_distance(
    x: Tensor, weight: Tensor, distance: float, scale: float | None, generator: Generator
) -> Tensor:
    """Return the clusters that average linkage joins under a distance.

    That is the cosine distance of unit rows, or the root mean square one of rows in a ``scale``.
    """
    limit = squared_limit(distance, scale)
    variance = float(Rows.of(x - x.mean(0)).sum(lambda _, some: some.square().sum())) / len(x)
    size = (weight / weight.mean()).float().clamp_min(1e-12)
    groups = Groups(standardised(x), torch.zeros_like(size), size)
    return groups_within(groups, limit / max(variance, 1e-300), generator)


def _hosts(groups: Groups) -> Tensor:
    """Return each cluster's nearest larger one, or for the largest, itself."""
    order = largest_first(groups.size)
    mean = groups.mean[order]
    place = arange_like(order)
    offset = mean.square().sum(1).add_(groups.spread[order]) / -2

    def nearest(part: slice, some: Tensor) -> Tensor:
        products = torch.addmm(offset[: part.stop], some, mean[: part.stop].mT)
        products[:, part].masked_fill_(place[part] >= place[part, None], -math.inf)
        return products.argmax(1)

    return order[Rows.of(mean).collect(nearest, len(mean) // 4)][order.argsort()]


def _without_small(
    components: Components, mass: Tensor, fixed: Tensor, smallest: float, noise: bool
) -> Components:
    """Join each cluster that is too small to the nearest larger one, as background if ``noise``."""
    if not smallest:
        return components
    share = normalize(mass, 1, 0).clamp_min(1e-12).float()
    parts = Groups(standardised(components.params.loc), torch.zeros_like(share), share)
    owner = components.owner
    reach = components.reach
    while True:
        owner, count = renumber(owner)
        sizes = tally(owner, mass, count)
        small = (sizes < smallest) & (tally(owner, fixed, count) == 0)
        if noise:
            reach = reach * ~small[owner]
            mass = mass * ~small[owner]
        small[sizes.argmax()] = False
        if not small.any():
            return replace(components, owner=owner, reach=reach.nan_to_num(nan=0))
        # The smallest go first, since a few of them may make a cluster that is large enough.
        small &= noise | (sizes <= 2 * sizes[small].min())
        clusters = replace(parts.pooled(owner, count), size=sizes)
        own = torch.arange(count, device=owner.device)
        owner = roots(_hosts(clusters).where(small, own))[owner]


def within_bounds(
    branches: Branches,
    components: Components,
    mass: Tensor,
    fixed: Tensor,
    bounds: Bounds,
    noise: bool,
) -> Components:
    """Regroup components of this ``mass`` [M] at the nearest level that meets the bounds.

    Clusters that are ``fixed`` [K] may be small, are never split, and are the last to be joined.
    """
    fixed = fixed[components.owner]

    def levels(components: Components) -> Callable[[int], Tensor]:
        marked = tally(components.owner, fixed, len(components)) > 0
        weight = mass * (components.reach > 0) if noise else mass
        return level_tree(branches, components, weight, marked)[0].cut

    def large(owner: Tensor) -> Components:
        regrouped = replace(components, owner=owner)
        return _without_small(regrouped, mass, fixed, bounds.smallest, noise)

    def count(components: Components) -> int:
        return int(components.owner.max()) + 1

    chosen = large(components.owner)
    if bounds.fewest > 1 and count(chosen) < bounds.fewest:
        cut = levels(components)
        size = int(((mass > 0) & ~fixed).sum()) + len(components.owner[fixed].unique())
        # Small clusters drop out of a level, so a finer one may be needed to leave enough.
        for level in range(bounds.fewest, size + 1, size // 100 + 1):
            if count(chosen := large(cut(level))) >= bounds.fewest:
                break
        else:
            why = "; with noise=True, background and lone rows make no clusters" if noise else ""
            raise ValueError(
                f"no level has enough clusters for {bounds.names}; the rows that can be told apart "
                f"make at most {size} clusters, of any size, with each known class in one{why}"
            )
    if bounds.most is None or count(chosen) <= bounds.most:
        return chosen
    most = max(bounds.most, len(chosen.owner[fixed].unique()))
    return replace(chosen, owner=levels(chosen)(most))
