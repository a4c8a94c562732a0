"""What a fit leaves: components, each in a cluster, and the tree whose levels regroup them."""

import itertools
import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from ..._core.groups import renumber
from ..._storage.registry import storable
from ...data import Rows
from ...families import VMFFamily
from .components import Components, fit_components, split_clusters
from .flat import FlatModel
from .graph import standardised
from .known import commonest
from .linkage import Groups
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

    @classmethod
    def of(cls, components: Components, tree: Tree, power: float = 1.0) -> "Atlas":
        return cls(**{**vars(components), "tree": tree, "power": power})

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

    def calibrated(self, x: Tensor, partition: Partition, component: Tensor) -> "Atlas":
        """Set the power under which a partition's rows best predict their neighbours' labels."""
        row, links = partition.row, partition.views.links
        probes = min(_CALIBRATION_ROWS, max(_CALIBRATION_PAIRS // len(self), 32))
        some = slice(None, None, math.ceil(len(row) / probes))
        logits = self._cluster_logits(self.scorer(x)(x[row[some]]), int(self.owner.max()) + 1)
        theirs, strength = self.owner[component[row]][links.index[some]], links.weight[some]
        logits = (logits - logits.amax(1, keepdim=True)).float()
        powers = [2 ** (-step / 1.5) for step in range(22)]
        # The floors keep clear of denormals, and forgive a stray link.
        shares = ((logits * power).clamp_min_(-60).softmax(1) for power in powers)
        fits = [(share.gather(1, theirs).add(1e-3).log() * strength).sum() for share in shares]
        return replace(self, power=powers[int(torch.stack(fits).argmax())])


def describe(
    x: Tensor,
    weight: Tensor,
    partition: Partition,
    labels: Tensor,
    least: int = 1,
    flat: FlatModel | None = None,
) -> Components:
    """Return components for the ``labels`` of a partition's rows, ``least`` if they allow."""
    rows, node, views = Rows.of(x), partition.node, partition.views
    model, damping = flat or VMFFamily().bind(rows), views.graph.damping
    straying = (1 - views.links.held(labels[partition.row]))[node]
    # Near-copies count as one row, unless their labels differ.
    units, unit = (labels * len(x) + node).unique(return_inverse=True)
    levels = [level[units % len(x)] for level in partition.levels]
    part = split_clusters(units // len(x), levels, least)[unit]
    components = fit_components(model, x, weight, labels, part, damping, straying)
    if least > 1 and renumber(components.nearest(rows)[0])[1] < least:
        # Only a component on each row, all alike, is sure to win every row for a different one.
        components = fit_components(
            model, x, weight, labels, rows.arange(len(x)), damping, straying
        )
        params = model.params(x.double(), components.params.concentration.amax().expand(len(x)))
        even = torch.zeros_like(components.log_weights).log_softmax(0)
        components = replace(components, params=params, log_weights=even)
    return components


def component_groups(components: Components, mass: Tensor) -> Groups:
    """Return the components as points, each with the ``mass`` [M] of its rows."""
    size = (mass / mass.sum().clamp_min(1e-300)).clamp_min(1e-12).float()
    return Groups(standardised(components.params.loc), torch.zeros_like(size), size)


def grow_atlas_tree(
    components: Components, mass: Tensor, fixed: Tensor, generator: Generator
) -> tuple[Tree, Tensor]:
    """Return the components' tree and its costs. ``fixed`` [K] clusters stay whole and apart."""
    owner, own = components.owner, torch.arange(len(components), device=mass.device)
    # Components with no rows join their cluster's heaviest first, so no level is spent on them.
    heaviest = commonest(owner, own, mass + 1e-300, len(fixed))[owner]
    empty = (mass == 0) & (heaviest != own)
    rest, empty = (~empty).nonzero()[:, 0], empty.nonzero()[:, 0]
    classes = owner.where(fixed[owner], -1)[rest]
    tree, costs = grow_tree(
        component_groups(components, mass)[rest], owner[rest], classes, generator
    )
    joins = torch.cat([torch.stack([heaviest[empty], empty], 1), rest[tree.joins]])
    return Tree(joins), torch.cat([costs[:1].sum().expand(len(empty)), costs])


def offered_levels(count: int, costs: Tensor) -> list[int]:
    """Return the chosen number of clusters, and the clearest in two ranges on either side."""
    gaps, size = level_gaps(costs), len(costs) + 1
    bounds = count // 8, count // 3, count, 2 * count, 4 * count
    ranges = [
        [k for k in range(max(low, 1) + 1, min(high, size) + 1) if k != count]
        for low, high in itertools.pairwise(bounds)
    ]
    others = [max(some, key=gaps.__getitem__) for some in ranges if some and count > 1]
    return sorted([count, *others])
