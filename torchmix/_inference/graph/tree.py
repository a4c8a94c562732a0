"""A tree of joins, its levels, and the tree of a fit's components."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ..._storage.registry import storable
from .linkage import Groups, Linkage, candidates, listed_pairs
from .links import roots

# A budget for speed: of the levels within this ratio of each other, only one is scored.
_LEVEL_STEP = 1.35


@storable("Tree")
@dataclass(frozen=True)
class Tree:
    """``joins`` [M − 1, 2] each put the group of a second leaf into that of a first."""

    joins: Tensor

    def __len__(self) -> int:
        return len(self.joins) + 1

    def cut(self, count: int) -> Tensor:
        """Return each leaf's cluster at the level with ``count`` clusters."""
        first, second = self.joins[: len(self) - count].unbind(1)
        own = torch.arange(len(self), device=self.joins.device)
        root = roots(own.index_copy(0, second, first))
        return (root == own).cumsum(0).sub_(1)[root]


def level_gaps(costs: Tensor) -> list[float]:
    """Return, for each number of clusters, how much the joins' log cost jumps at that level."""
    return [0.0, 0.0, *costs.clamp_min(1e-30).log().diff().flip(0).tolist(), 0.0]


def level_counts(costs: Tensor) -> Iterator[int]:
    """Yield numbers of clusters from all the leaves down to 2, each the best of about its size."""
    count, gaps = len(costs) + 1, level_gaps(costs)
    yield count
    while count > 2:
        lowest = max(math.floor((count - 1) / _LEVEL_STEP) + 1, 2)
        yield max(range(lowest, count), key=gaps.__getitem__)
        count = lowest


def grow_tree(
    parts: Groups, owner: Tensor, classes: Tensor, generator: Generator
) -> tuple[Tree, Tensor]:
    """Join parts by Ward's criterion: first within an ``owner``, and last across known ``classes``.

    Average linkage would spend the coarsest levels on outliers, which Ward's criterion joins early.
    Also return the joins' costs.
    """
    linkage = Linkage(parts)
    if len(parts) > 1:
        # A chain through each cluster connects the parts that have no near one in it.
        order = owner.argsort(stable=True)
        first, second = listed_pairs(candidates(parts, generator))
        first, second = torch.cat([first, order[:-1]]), torch.cat([second, order[1:]])
        inside = (owner[first] == owner[second]).nonzero()[:, 0]
        first, second = first[inside], second[inside]
        while len(first):
            label = linkage.join(first, second, linkage.groups.ward(first, second))
            first, second = linkage.pairs(label[first], label[second])
    joins, costs = linkage.finish()
    # A class is the last to be cut apart, too.
    order = (classes[joins[:, 0]] < 0).byte().argsort(stable=True)
    stages, classes = [(joins[order], costs[order])], classes[linkage.name]
    while len(linkage) > 1:
        first, second = listed_pairs(candidates(linkage.groups, generator))
        free = (classes[first].minimum(classes[second]) < 0).nonzero()[:, 0]
        if not len(free):
            stages.append(linkage.finish())
            classes = torch.full_like(classes, -1)
            continue
        first, second = first[free], second[free]
        # A known class only receives others, or one round could chain two classes together.
        label = linkage.join(first, second, linkage.groups.ward(first, second), fixed=classes >= 0)
        classes = classes.new_full((len(linkage),), -1).scatter_reduce_(0, label, classes, "amax")
    joins, costs = map(torch.cat, zip(*stages, linkage.finish(), strict=True))
    return Tree(joins), costs
