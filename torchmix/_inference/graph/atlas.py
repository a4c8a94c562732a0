"""What a fit leaves: components, each in a cluster, and the tree whose levels regroup them."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.groups import renumber
from ..._storage.migrations import Fields, migration
from ..._storage.registry import storable
from ...data import Rows
from ...families import VMFFamily
from ..passes import log_joint
from .components import Components, fit_components, split_clusters
from .links import strengths
from .neighbours import Neighbours
from .partition import Partition
from .tree import Tree, grow_tree

_CALIBRATION_ROWS, _CALIBRATION_PAIRS = 500, 2**21
# Even for a stranger the likeliest cluster stays ahead by this much, so that it can be told.
_LEAST_FAMILIARITY = 1e-3
_OTHER_LEVELS = 4


@storable("Atlas")
@dataclass(frozen=True)
class Atlas(Components):
    """Components whose ``owner`` clusters are one level of ``tree``.

    ``power`` tempers the components' log-densities into calibrated cluster probabilities.
    ``grain`` is that of the partition that it describes.
    """

    tree: Tree
    power: float = 1.0
    grain: float = math.inf

    def _cluster_logits(self, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Return each row's log joint density with each cluster's best component, and the best."""
        logits = log_joint(self.model, x, self.params, self.log_weights)
        best = logits.new_full((len(x), count), -math.inf)
        best.scatter_reduce_(1, self.owner.expand_as(logits), logits, "amax")
        return best, logits.argmax(1)

    def probabilities(self, x: Tensor, count: int) -> Tensor:
        """Return each row's probability [n, count] of each cluster; even ones for a stranger."""
        logits, component = self._cluster_logits(x, count)
        distance = (1 - (x * self.params.loc[component]).sum(1)).clamp_min(1e-12)
        familiar = self.familiarity(component, distance).clamp_min(_LEAST_FAMILIARITY)
        even = logits.isfinite().to(logits.dtype)
        even = even / even.sum(1, keepdim=True)
        return even.lerp((self.power * logits).softmax(1), familiar[:, None].to(logits.dtype))

    def calibrated(self, x: Tensor, neighbours: Neighbours, labels: Tensor) -> "Atlas":
        """Set the power under which rows' probabilities best predict their neighbours' labels."""
        count = int(self.owner.max()) + 1
        logits = self._cluster_logits(x, count)[0]
        theirs, strength = labels[neighbours.index], strengths(neighbours.distance)
        logits = (logits - logits.amax(1, keepdim=True)).float()
        powers = [2 ** (-step / 1.5) for step in range(22)]
        # The floors keep clear of denormals, and forgive a stray link.
        shares = ((logits * power).clamp_min_(-60).softmax(1) for power in powers)
        fits = [(share.gather(1, theirs).add(1e-3).log() * strength).sum() for share in shares]
        return replace(self, power=powers[int(torch.stack(fits).argmax())])


@migration("Atlas", 1)
def _with_no_strangers(fields: Fields) -> Fields:
    """A model that was stored sure of every row gives the probabilities that it gave."""
    params = fields["params"]
    usual = ((params.loc.shape[1] - 1) / (2 * params.concentration)).clamp_max(1)
    return {**fields, "usual": usual, "edge": torch.full_like(usual, math.inf), "blur": 1.0}


def describe(x: Tensor, weight: Tensor, partition: Partition, least: int) -> Components:
    """Return components for a partition of distinct unit rows, at least ``least`` if they allow."""
    rows, node, noisy = Rows.of(x), partition.node, partition.judge.graph.noisy
    model, labels = VMFFamily().bind(rows), partition.labels
    links = partition.judge.links
    straying = (1 - links.held(labels) / links.degree)[node]
    part = split_clusters(labels, [level.labels for level in partition.levels], least)
    components = fit_components(model, x, weight, labels[node], part[node], noisy, straying)
    if least > 1 and renumber(components.nearest(rows)[0])[1] < least:
        # Only a component on each row, all alike, is sure to win every row for a different one.
        components = fit_components(
            model, x, weight, labels[node], rows.arange(len(x)), noisy, straying
        )
        params = model.params(x.double(), components.params.concentration.amax().expand(len(x)))
        even = torch.zeros_like(components.log_weights).log_softmax(0)
        components = replace(components, params=params, log_weights=even)
    return components


def build_atlas(
    components: Components, x: Tensor, partition: Partition, component: Tensor, classes: Tensor
) -> tuple[Atlas, dict[int, float]]:
    """Add the tree, given the partition's rows' ``component`` [n] and the clusters' ``classes``.

    Also return a few good numbers of clusters, with the scores of those levels of the tree.
    """
    judge, row, owner = partition.judge, partition.row, components.owner
    count = int(owner.max()) + 1
    links = judge.links.between(component[row], len(components))
    tree = grow_tree(links, components.params.loc, owner, classes[owner])
    probes = min(_CALIBRATION_ROWS, max(_CALIBRATION_PAIRS // len(components), 32))
    some = slice(None, None, math.ceil(len(row) / probes))
    atlas = Atlas(**vars(components), tree=tree, grain=partition.grain).calibrated(
        x[row[some]], judge.graph.neighbours[some], owner[component[row]]
    )
    ranked = sorted(
        zip(partition.scores, [level.count for level in partition.levels], strict=True),
        reverse=True,
    )
    others = dict.fromkeys(k for _, k in ranked if 1 < k <= len(tree) and k != count)
    offered = sorted([count, *list(others)[: _OTHER_LEVELS * (count > 1)]])
    return atlas, {k: partition.score(tree.cut(k)[component]) for k in offered}
