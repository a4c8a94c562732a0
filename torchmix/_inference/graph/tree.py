"""Joining components into a tree, by the links between them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._storage.migrations import Fields, migration
from ..._storage.registry import storable
from .graph import standardised
from .links import Links, best_offer, sum_pairs
from .neighbours import nearest_rows

# Each component has faint links to so many near ones, which order the joins that no link decides.
_FAINT_LINKS, _FAINT = 5, 1e-9
# Added to the log affinity of two components of one group, this outweighs any other term.
_SAME_GROUP = 1e3


@storable("Tree")
@dataclass(frozen=True)
class Tree:
    """``joins`` [M − 1, 2] each put the group of a second component into that of a first."""

    joins: Tensor

    def __len__(self) -> int:
        return len(self.joins) + 1

    def cut(self, count: int) -> Tensor:
        """Return each component's cluster at the level with ``count`` clusters."""
        first, second = self.joins[: len(self) - count].unbind(1)
        parent = torch.arange(len(self), device=self.joins.device).index_copy_(0, second, first)
        for _ in range(len(self).bit_length()):
            parent = parent[parent]
        return parent.unique(return_inverse=True)[1]


@migration("Tree", 1)
def _without_scores(fields: Fields) -> Fields:
    return {"joins": fields["joins"]}


def _faint_links(centres: Tensor, groups: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return links between near centres, and a chain that connects each group and them all."""
    near = nearest_rows(standardised(centres), None, _FAINT_LINKS)
    order = groups.argsort(stable=True)
    own = torch.arange(len(order), device=order.device).repeat_interleave(near.index.shape[1])
    weight = _FAINT / (near.distance.flatten().double() + 1e-6) ** 0.5
    # Equal weights along the chain would let only one pair join in a round.
    chain = _FAINT**2 * (2 + order[1:].double().sin())
    return (
        torch.cat([own, order[:-1]]),
        torch.cat([near.index.flatten(), order[1:]]),
        torch.cat([weight, chain]),
    )


def grow_tree(links: Links, centres: Tensor, groups: Tensor, classes: Tensor) -> Tree:
    """Join components bottom-up: first within ``groups``, and last across known ``classes``.

    The pair with most links for its degrees goes first (Bonald, Charpentier, Galland and Hollocou,
    2018). No join can change the choice of two that prefer each other, so all those join at once.
    """
    size = len(groups)
    own = torch.arange(size, device=groups.device)
    if size == 1:
        return Tree(own.new_zeros(0, 2))
    given = links.source, links.target, links.weight.double()
    first, second, weight = map(torch.cat, zip(given, _faint_links(centres, groups), strict=True))
    degree = links.degree.double().clamp_min(1)
    into, height = own, torch.full_like(degree, math.inf)
    joins, heights = [], []
    while True:
        first, second = into[first], into[second]
        apart = (first != second).nonzero()[:, 0]
        if not len(apart):
            break
        ends = first.minimum(second)[apart], first.maximum(second)[apart]
        first, second, weight = sum_pairs(*ends, weight[apart], size)
        affinity = (weight / (degree[first] * degree[second])).log()
        affinity += _SAME_GROUP * (groups[first] == groups[second])
        two_classes = (classes[first] != classes[second]) & (
            classes[first].minimum(classes[second]) >= 0
        )
        affinity -= _SAME_GROUP * two_classes
        both = torch.cat([first, second]), torch.cat([second, first]), affinity.repeat(2)
        choice = best_offer(own, torch.full_like(degree, -math.inf), *both)
        mutual = ((choice[first] == second) & (choice[second] == first)).nonzero()[:, 0]
        kept, gone = first[mutual], second[mutual]
        # A join never comes before those that it builds on, whatever rounding says.
        height[kept] = affinity[mutual].minimum(height[kept]).minimum(height[gone])
        degree[kept] += degree[gone]
        classes = classes.index_copy(0, kept, classes[kept].maximum(classes[gone]))
        into = own.index_copy(0, gone, kept)
        joins.append(torch.stack([kept, gone], 1))
        heights.append(height[kept])
    return Tree(torch.cat(joins)[torch.cat(heights).argsort(descending=True, stable=True)])
