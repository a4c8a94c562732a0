"""What a fit leaves: components, each in a cluster, and the tree whose levels regroup them."""

import itertools
import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from ..._core.groups import renumber
from ..._storage.migrations import Fields, migration
from ..._storage.registry import storable
from ...data import Rows
from ...families import VMFFamily
from .components import Components, fit_components, split_clusters
from .flat import FlatModel
from .graph import standardised
from .linkage import Groups
from .links import Links
from .partition import Partition
from .tree import Tree, grow_tree, level_gaps

_CALIBRATION_ROWS, _CALIBRATION_PAIRS = 500, 2**21  # Budgets for speed.


@storable("Atlas")
@dataclass(frozen=True)
class Atlas(Components):
    """Components whose ``owner`` clusters are one level of ``tree``.

    ``power`` tempers the components' log-densities into calibrated cluster probabilities.
    """

    tree: Tree
    power: float = 1.0

    def _cluster_logits(self, logits: Tensor, count: int) -> Tensor:
        """Return each row's log joint density with each cluster's best component."""
        best = logits.new_full((len(logits), count), -math.inf)
        return best.scatter_reduce_(1, self.owner.expand_as(logits), logits, "amax")

    def probabilities(self, rows: Rows, count: int) -> Tensor:
        """Return each cluster's probability [n, count]. A row far from all gets equal ones."""
        scores = self.scorer(rows.like)

        def chunk(_: slice, x: Tensor) -> Tensor:
            top, component = (logits := scores(x)).max(1)
            logits = self._cluster_logits(logits, count)
            # The floor keeps the likeliest cluster ahead, so that it can still be told.
            familiar = self.familiarity(component, self.distance(component, top)).clamp_min(1e-3)
            even = normalize(logits.isfinite().to(logits.dtype), 1)
            shares = (self.power * logits).softmax(1)
            return even.lerp(shares, familiar[:, None].to(logits.dtype)).to(x.dtype)

        return rows.collect(chunk, len(self))

    def calibrated(self, x: Tensor, links: Links, labels: Tensor) -> "Atlas":
        """Set the power under which rows' probabilities best predict their neighbours' labels."""
        logits = self._cluster_logits(self.scorer(x)(x), int(self.owner.max()) + 1)
        theirs, strength = labels[links.index], links.weight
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


def describe(
    x: Tensor, weight: Tensor, partition: Partition, least: int, flat: FlatModel | None = None
) -> Components:
    """Return components for a partition of distinct rows, at least ``least`` if they allow."""
    rows, node, views, labels = Rows.of(x), partition.node, partition.views, partition.labels
    model, damping = flat or VMFFamily().bind(rows), views.graph.damping
    straying = (1 - views.links.held(labels))[node]
    part = split_clusters(labels, partition.levels, least)
    components = fit_components(model, x, weight, labels[node], part[node], damping, straying)
    if least > 1 and renumber(components.nearest(rows)[0])[1] < least:
        # Only a component on each row, all alike, is sure to win every row for a different one.
        components = fit_components(
            model, x, weight, labels[node], rows.arange(len(x)), damping, straying
        )
        params = model.params(x.double(), components.params.concentration.amax().expand(len(x)))
        even = torch.zeros_like(components.log_weights).log_softmax(0)
        components = replace(components, params=params, log_weights=even)
    return components


def _offered_levels(count: int, costs: Tensor) -> list[int]:
    """Return the chosen number of clusters, and the clearest in two ranges on either side."""
    gaps, size = level_gaps(costs), len(costs) + 1
    bounds = count // 8, count // 3, count, 2 * count, 4 * count
    ranges = [
        [k for k in range(max(low, 1) + 1, min(high, size) + 1) if k != count]
        for low, high in itertools.pairwise(bounds)
    ]
    others = [max(some, key=gaps.__getitem__) for some in ranges if some and count > 1]
    return sorted([count, *others])


def build_atlas(
    components: Components,
    x: Tensor,
    partition: Partition,
    component: Tensor,
    mass: Tensor,
    classes: Tensor,
    generator: Generator,
) -> tuple[Atlas, dict[int, float]]:
    """Add the tree, given the partition's rows' ``component`` [n] and the clusters' ``classes``.

    ``mass`` [M] is the weight of each component's rows. Also return a few good numbers of
    clusters, with the scores of those levels of the tree.
    """
    row, owner = partition.row, components.owner
    centres = standardised(components.params.loc)
    size = (mass / mass.sum()).clamp_min(1e-12).float()
    parts = Groups(mean=centres, spread=torch.zeros_like(size), size=size)
    tree, costs = grow_tree(parts, owner, classes[owner], generator)
    probes = min(_CALIBRATION_ROWS, max(_CALIBRATION_PAIRS // len(components), 32))
    some = slice(None, None, math.ceil(len(row) / probes))
    links = Links(partition.views.links.index[some], partition.views.links.weight[some])
    atlas = Atlas(**vars(components), tree=tree)
    atlas = atlas.calibrated(x[row[some]], links, owner[component[row]])
    offered = _offered_levels(int(owner.max()) + 1, costs)
    return atlas, {k: partition.score(tree.cut(k)[component]) for k in offered}
