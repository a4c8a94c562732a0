"""From rows to clusters: one tree, a probability for each of its joins, and the best cut."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Generator, Tensor

from ..._core.groups import count_labels, group_means, renumber, tally
from ..._core.indices import arange_like, flatnonzero
from ...data import Rows
from . import network
from .graph import Graph
from .linkage import Groups, graph_linkage
from .links import Links, sum_pairs
from .measures import faded, measure_joins, smoothed
from .tree import Branches, Ranges, Tree, segments

#: A pair of rows is worth having in one cluster from this probability on.
THRESHOLD = 0.39
# In the tree, the rows count this much beside their smoothed forms. They keep outliers apart.
_RAW_SHARE = 0.8
_TREE_LINKS = 6  # A budget for speed: the tree is grown along so many of each row's links.
# A branch is a fragment above this logit.
_FRAGMENT = 1.3
# That falls by so much as a table grows from 10³ to 10⁴ rows, unless the branch's border is under a
# clear logit. Otherwise K would grow with the rows, which bring ever more doubtful branches.
_FRAGMENT_FALL = 3.5
_CLEAR = -2.2
_FRAGMENT_PAIRS = 0.002  # A fragment has under this share of the clustered pairs.
# Among more nodes than this, the search misses many neighbours, and a small cluster's links
# stray. So a fragment must then give this share of the links that leave it to one branch.
_MANY_NODES = 2**16
_LEANING = 0.25


@dataclass(frozen=True)
class Partition:
    """The ``labels`` [N] of a graph's nodes, which lie at ``place`` [N] among the ``branches``."""

    graph: Graph
    links: Links
    place: Tensor
    branches: Branches
    ranges: Ranges
    labels: Tensor

    @cached_property
    def row(self) -> Tensor:
        """One row [N] of each node."""
        node = self.graph.node
        rows = arange_like(node)
        return torch.zeros_like(self.place).scatter_reduce_(0, node, rows, "amax")

    def pieces(self, most: float) -> Tensor:
        """Return each node's largest branch [N] that has at most so many nodes."""
        return segments(self.ranges.stop - self.ranges.start > most)[self.place]

    def voted(self, labels: Tensor, homeless: Tensor, free: Tensor | bool = True) -> "Partition":
        """Return these labels, after ``homeless`` [N] nodes and ``free`` ones on a border vote.

        A node takes the cluster with the most of its links, less the log squared distance to it.
        A tree joins outliers last, so no cut could put them into a cluster.
        """
        labels, count = renumber(labels.masked_fill(homeless, -1))
        x = self.graph.x
        means, sizes = group_means(x, labels, count)
        # A node that is a cluster of its own has been judged to be no fragment, and stays.
        torn = (self.links.share_inside(labels) < 0.8) & (sizes[labels] > 1) & free
        torn = flatnonzero(torn | homeless)
        barred = tally(labels, homeless, count) > 0

        def best(_: slice, row: Tensor) -> Tensor:
            distance = torch.cdist(x[row], means, compute_mode="use_mm_for_euclid_dist")
            votes = distance.log_().mul_(-2).masked_fill_(barred, -math.inf)
            theirs = labels[self.links.index[row]]
            return votes.scatter_add_(1, theirs, self.links.weight[row]).argmax(1)

        chosen = Rows.of(torn).collect(best, max(count // 2, x.shape[1]))
        return replace(self, labels=renumber(labels.index_copy(0, torn, chosen))[0])


def grow(graph: Graph, links: Links, generator: Generator) -> tuple[Tensor, Ranges, Tensor]:
    """Return the nodes' places [N] in their tree, and its joins' ranges and measures [J, F]."""
    links = faded(graph, links)
    smooth = smoothed(graph.x, links)
    points = Groups.single(torch.cat([_RAW_SHARE * graph.x, smooth], 1))
    nearest = Links(links.index[:, :_TREE_LINKS], links.weight[:, :_TREE_LINKS])
    place, rank = Tree(graph_linkage(points, nearest, generator)).in_a_row()
    ranges = Ranges(rank)
    return place, ranges, measure_joins(graph, smooth, place, ranges)


def _best_cut(ranges: Ranges, logits: Tensor) -> tuple[Tensor, Tensor]:
    """Return the leaves' branches [N] in the best cut under the network's ``logits`` [J, 3].

    Also mark the leaves [N] whose branches are only fragments.
    """
    same = logits[:, 0]
    sizes = ranges.edges.diff(dim=0)
    borders = ranges.best_borders((same.double().sigmoid() - THRESHOLD) * sizes.prod(0))
    branch = segments(borders)
    count = len(branch)
    fall = _FRAGMENT_FALL * min(max(math.log10(count) - 3, 0), 1)
    flagged = logits[:, 1:].mT > _FRAGMENT - fall * (same > _CLEAR)
    flagged = flagged.where(sizes[0] <= sizes[1], flagged.flip(0))
    # A branch of the cut is one side of a border: that with no other border in it.
    first = branch[ranges.edges[:-1]]
    flagged &= borders & (branch[ranges.edges[1:] - 1] == first)
    pairs = count_labels(branch, count).square()
    small = (pairs <= (_FRAGMENT_PAIRS * pairs.sum()).clamp_min(4)) & (pairs < pairs.max())
    fragments = small & (tally(first.flatten(), flagged.flatten(), count) > 0)
    return branch, fragments[branch]


def _have_hosts(links: Links, labels: Tensor, homeless: Tensor) -> Tensor:
    """Mark the ``homeless`` nodes [N] whose branches lean towards some one other branch."""
    count = len(labels)
    node = flatnonzero(homeless)
    own = labels[node, None].expand(-1, links.index.shape[1]).flatten()
    pairs = own, labels[links.index[node]].flatten(), links.weight[node].flatten()
    branch, other, weight = sum_pairs(*pairs, count)
    weight = weight * (branch != other)
    most = weight.new_zeros(count).scatter_reduce_(0, branch, weight, "amax")
    return homeless & (most >= _LEANING * tally(branch, weight, count))[labels]


def partition_graph(graph: Graph, links: Links, generator: Generator) -> Partition:
    """Cluster a graph's nodes."""
    if len(graph) == 1:  # A second leaf that no node takes spares all others a special case.
        zero = graph.node[:1]
        branches = Branches(zero, graph.x.new_zeros(1))
        return Partition(graph, links, zero, branches, Ranges(zero), zero)
    place, ranges, measures = grow(graph, links, generator)
    logits = network.judge(measures, network.layers(place.device))
    branch, homeless = _best_cut(ranges, logits)
    branches = Branches(ranges.rank, logits[:, 0].clone())
    partition = Partition(graph, links, place, branches, ranges, branch[place])
    homeless = homeless[place]
    if len(graph) > _MANY_NODES:
        homeless = _have_hosts(links, partition.labels, homeless)
    return partition.voted(partition.labels, homeless)
