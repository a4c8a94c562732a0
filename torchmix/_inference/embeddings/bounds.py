"""A user's bounds on the clusters, met by another level of the same tree."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from ..._core.groups import renumber, tally
from ...data import Rows
from ..graph.atlas import component_groups, grow_atlas_tree
from ..graph.choice import hosts
from ..graph.components import Components
from ..graph.graph import standardised
from ..graph.linkage import Groups, groups_within
from ..graph.links import roots
from ..graph.tree import Tree, level_counts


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

    def allow(self, sizes: Tensor) -> bool:
        """Tell whether clusters of these sizes [K] are sure to keep the bounds."""
        counted = self.fewest <= len(sizes) <= (self.most or len(sizes))
        return counted and self.distance is None and bool(sizes.min() >= self.smallest)


@dataclass(frozen=True)
class Hierarchy:
    """Components whose owners are a level of ``tree``, with the ``costs`` of its joins."""

    components: Components
    tree: Tree
    costs: Tensor


def level_at_distance(
    x: Tensor, weight: Tensor, distance: float, scale: float | None, generator: Generator
) -> Tensor:
    """Return the clusters that average linkage joins under a distance.

    That is the cosine distance of unit rows, or the root mean square one of rows in a ``scale``.
    """
    limit = 2 * distance if scale is None else (distance / scale) ** 2
    variance = float(Rows.of(x - x.mean(0)).sum(lambda _, some: some.square().sum())) / len(x)
    size = (weight / weight.mean()).float().clamp_min(1e-12)
    groups = Groups(standardised(x), torch.zeros_like(size), size)
    return groups_within(groups, limit / max(variance, 1e-300), generator)


def _without_small(
    components: Components, mass: Tensor, fixed: Tensor, smallest: float, noise: bool
) -> Components:
    """Join each cluster that is too small to the nearest larger one, as background if ``noise``."""
    parts, owner, reach = component_groups(components, mass), components.owner, components.reach
    while True:
        owner, count = renumber(owner)
        sizes = tally(owner, mass, count)
        small = (sizes < smallest) & (tally(owner, fixed, count) == 0)
        if noise:
            reach, mass = reach * ~small[owner], mass * ~small[owner]
        small[sizes.argmax()] = False
        if not small.any():
            return replace(components, owner=owner, reach=reach.nan_to_num(nan=0))
        # The smallest go first, since a few of them may make a cluster that is large enough.
        small &= noise | (sizes <= 2 * sizes[small].min())
        clusters = replace(parts.pooled(owner, count), size=sizes)
        own = torch.arange(count, device=owner.device)
        owner = roots(hosts(clusters, clusters.mean).where(small, own))[owner]


def within_bounds(
    components: Components,
    mass: Tensor,
    fixed: Tensor,
    bounds: Bounds,
    noise: bool,
    score: Callable[[Tensor], float],
    generator: Generator,
) -> Hierarchy:
    """Regroup components of this ``mass`` [M] to meet the bounds, at the level of best ``score``.

    Clusters that are ``fixed`` [K] may be small, and are the last to be split or joined.
    """
    fixed = fixed[components.owner]

    def grown(components: Components) -> Hierarchy:
        marked = tally(components.owner, fixed, len(components)) > 0
        weight = mass * (components.reach > 0) if noise else mass
        return Hierarchy(components, *grow_atlas_tree(components, weight, marked, generator))

    def large(owner: Tensor) -> Components:
        regrouped = replace(components, owner=owner)
        return _without_small(regrouped, mass, fixed, bounds.smallest, noise)

    def informative(owner: Tensor) -> float:
        # Whoever caps many clusters wants an overview, and not one clear cluster beside the rest.
        entropy = torch.special.entr(tally(owner, mass, len(owner)) / mass.sum()).sum()
        return max(score(owner), 1e-9) * float(entropy) ** 0.5

    def best_first(
        found: Hierarchy, low: int, high: int, bound: int, worth: Callable[[Tensor], float]
    ) -> list[int]:
        counts = {k for k in (bound, *level_counts(found.costs)) if low <= k <= high}
        if len(counts) < 2:
            return list(counts)
        return sorted(counts, key=lambda k: -worth(found.tree.cut(k)))

    def count(components: Components) -> int:
        return int(components.owner.max()) + 1

    chosen, found = large(components.owner), None
    most = max(bounds.most or len(components), len(components.owner[fixed].unique()))
    if count(chosen) < bounds.fewest:
        whole, size = grown(components), int((mass > 0).sum())
        # Small clusters drop out of a level, so a finer one may be needed to leave enough.
        finer = range(bounds.fewest + 1, size + 1, size // 100 + 1)
        levels = best_first(whole, bounds.fewest, min(most, size), bounds.fewest, score)
        for level in [*levels, *finer]:
            if count(chosen := large(whole.tree.cut(level))) >= bounds.fewest:
                found = replace(whole, components=chosen) if count(chosen) == level else None
                break
        else:
            raise ValueError(
                f"no level has enough clusters for {bounds.names}; the rows that can be told apart "
                f"make at most {size} clusters, of any size"
            )
    found = found or grown(chosen)
    if count(chosen) <= most:
        return found
    fewest = max(bounds.fewest, len(chosen.owner[fixed].unique()))
    level = best_first(found, min(fewest, most), most, most, informative)[0]
    return replace(found, components=replace(chosen, owner=found.tree.cut(level)))
