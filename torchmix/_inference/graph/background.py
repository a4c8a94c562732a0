"""Telling background from clusters, by how far rows are from their nearest neighbours."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.groups import count_labels, tally
from ..._storage.registry import storable
from .components import Components
from .partition import Partition

# Background begins this part of the way from a typical row's distance to its neighbours to that
# between two random rows. The typical row is at this quantile, which lies in a cluster even if
# most rows don't.
_WAY = 0.44
_TYPICAL = 0.1
# In few dimensions all neighbours are near, so it also begins at this ratio of squared distances.
_SPARSER = 30.0
# A loose cluster that stands apart is no background until this part of the way. It stands apart
# if under this share of its links leave it.
_WAY_APART = 0.8
_APART = 0.02
# A small cluster's rows have few neighbours of their own. Chance brings a few nearer, so their
# distance counts so many times.
_FEW_NEIGHBOURS = 1.2


def _remoteness(partition: Partition) -> Tensor:
    """Return half of each node's mean squared distance to its neighbours, in the rows' units."""
    graph = partition.graph
    labels = partition.labels
    distance = graph.neighbours.distance * (graph.variance / 2)
    own = count_labels(labels, len(labels))[labels, None] - 1
    counted = torch.arange(distance.shape[1], device=own.device) < own.where(own > 0, math.inf)
    within = _FEW_NEIGHBOURS * (distance * counted).sum(1) / counted.sum(1)
    remoteness = distance.mean(1).minimum(within)
    # A stock phrase is like no other row, but its copies are its neighbours.
    copied = (graph.weight >= 2 * graph.weight.median()) | (graph.members > 2)
    return remoteness * ((own[:, 0] > 0) | ~copied)


@storable("Background")
@dataclass(frozen=True)
class Background:
    """Half the squared distances between a ``typical`` row and its neighbours, and a ``random``."""

    typical: float
    random: float

    @classmethod
    def of(cls, partition: Partition) -> "Background":
        remoteness = _remoteness(partition)
        typical = remoteness.where(remoteness > 0, math.nan).nanquantile(_TYPICAL)
        return cls(float(typical.nan_to_num()), float(partition.graph.variance))

    def _at(self, way: float) -> float:
        return self.typical + way * max(self.random - self.typical, 0)

    def marked(self, components: Components, partition: Partition, component: Tensor) -> Components:
        """Give components their reach, from the ``component`` [n] of each of a partition's rows."""
        node = partition.graph.node
        owner = components.owner

        def mean(values: Tensor, groups: Tensor) -> Tensor:
            rows = count_labels(groups, len(components)).clamp_min(1)
            return tally(groups, values[node], len(components)) / rows

        remoteness = _remoteness(partition)
        remoteness = (mean(remoteness, component) + mean(remoteness, owner[component])[owner]) / 2
        leaving = mean(1 - partition.links.share_inside(partition.labels), owner[component])[owner]
        apart = (-leaving / _APART).exp()
        limit = self._at(_WAY) + apart * (self._at(_WAY_APART) - self._at(_WAY))
        sparse = remoteness * (1 - apart) > _SPARSER * self.typical
        # A row that is so far from the nearest component is about as far from its neighbours.
        reach = (components.usual / 2 + limit).masked_fill(sparse | (remoteness > limit), 0)
        return replace(components, reach=reach)
