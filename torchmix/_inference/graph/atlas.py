"""What a fit leaves: components, each in a cluster, and the tree whose levels regroup them."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..._core.groups import count_labels, renumber, tally
from ..._core.indices import arange_like, largest_first
from ..._storage.registry import storable
from ...data import Rows
from ...families import VMFFamily
from .components import Components, fit_components
from .flat import FlatModel
from .known import commonest
from .partition import THRESHOLD, Partition
from .tree import Branches, Ranges, Tree

# Budgets for speed: the rows, and pairs of a row and a cluster, that calibrate probabilities.
_CALIBRATION_ROWS = 400
_CALIBRATION_PAIRS = 2**17
# Budgets for speed: a component has up to so many rows or, if that is more, this share of all.
_COMPONENT_ROWS = 8
_COMPONENT_SHARE = 1 / 200
_APART = -3.0  # Under this logit, two rows are surely of different clusters.
# More than any two logits differ by. Adding it puts one kind of join before another.
_TIER = 1000.0


def _cluster_logits(owner: Tensor, logits: Tensor, count: int) -> Tensor:
    """Return each row's log joint density with each cluster's best component."""
    best = logits.new_full((len(logits), count), -math.inf)
    return best.scatter_reduce_(1, owner.expand_as(logits), logits, "amax")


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

    def probabilities(self, rows: Rows, count: int) -> Tensor:
        """Return each cluster's probability [n, count]. A row far from all gets equal ones."""
        scores = self.scorer(rows.like)

        def chunk(_: slice, x: Tensor) -> Tensor:
            top, component = (logits := scores(x)).max(1)
            logits = _cluster_logits(self.owner, logits, count)
            # The floor keeps the likeliest cluster ahead, so that it can still be told.
            familiar = self.familiarity(component, self.distance(component, top)).clamp_min(1e-3)
            even = normalize(logits.isfinite().to(logits.dtype), 1)
            shares = (self.power * logits).softmax(1)
            return even.lerp(shares, familiar[:, None].to(logits.dtype)).to(x.dtype)

        return rows.collect(chunk, len(self))


def calibrated_power(
    components: Components, x: Tensor, partition: Partition, component: Tensor
) -> float:
    """Return the power under which a partition's rows best predict their neighbours' labels.

    A small cluster's rows have other clusters' for neighbours too. Where the tree is sure that
    two are apart, the row's own label stands in.
    """
    count = int(components.owner.max()) + 1
    row = partition.row
    probes = min(_CALIBRATION_ROWS, max(_CALIBRATION_PAIRS // count, 32))
    some = slice(None, None, math.ceil(len(row) / probes))
    logits = _cluster_logits(components.owner, components.scorer(x)(x[row[some]]), count)
    logits = (logits - logits.amax(1, keepdim=True)).float()
    own = torch.arange(len(row), device=x.device)
    near = partition.links.index[some]
    joins = partition.ranges.meeting(partition.place[some, None], partition.place[near])
    near = near.where(partition.branches.logit[joins] > _APART, own[some, None])
    powers = 2 ** -torch.arange(15, device=x.device).float()
    # The floors keep clear of denormals, and forgive a stray link.
    shares = (powers[:, None, None] * logits).clamp_min_(-60).softmax(2)
    theirs = components.owner[component[row]][near].expand(len(powers), -1, -1)
    fits = (shares.gather(2, theirs).add(1e-3).log() * partition.links.weight[some]).sum((1, 2))
    return float(powers[fits.argmax()])


def describe(
    x: Tensor,
    weight: Tensor,
    partition: Partition,
    labels: Tensor,
    least: int = 0,
    free: Tensor | None = None,
    flat: FlatModel | None = None,
) -> tuple[Components, Tensor]:
    """Return components for the ``labels`` of a partition's rows, and each row's own or −1.

    The ``free`` rows get ``least`` components between them, if there are so many of those rows.
    """
    node = partition.graph.node
    nodes = len(partition.graph)
    most = max(_COMPONENT_ROWS, _COMPONENT_SHARE * nodes)
    free = torch.ones_like(labels, dtype=torch.bool) if free is None else free
    piece = partition.pieces(min(most, nodes / 2))[node]
    if least > 1:
        finer = partition.pieces(min(most, int(free[partition.row].sum()) / (2 * least)))[node]
        if len(finer[free].unique()) < least:  # Even near-copies must be told apart.
            finer = arange_like(x)
        piece = finer.where(free, piece)
    part, count = renumber(labels * len(x) + piece)
    # A part of one or two nodes would make outliers look typical, so it gets no component.
    sizes = count_labels(part[partition.row], count)
    owner = labels.new_zeros(count).scatter_(0, part, labels)
    largest = sizes.new_zeros(len(x)).scatter_reduce_(0, owner, sizes, "amax")
    kept = sizes >= largest[owner].clamp_max(3)
    room = (sizes + 1) * (tally(part, free, count) > 0)
    kept.index_fill_(0, room.topk(min(max(2 * least, 2), count)).indices, True)
    part = (kept.cumsum(0) - 1).where(kept, -1)[part]
    model = flat or VMFFamily().bind(Rows.of(x))
    return fit_components(model, x, weight, labels, part, partition), part


def level_tree(
    branches: Branches, components: Components, mass: Tensor, fixed: Tensor
) -> tuple[Tree, dict[int, float]]:
    """Return the rows' tree with the components for its leaves, and the scores of a few levels.

    Joins within a cluster come first, and otherwise the likeliest. ``fixed`` [K] clusters are the
    last to be cut, and the last to join each other.
    """
    owner = components.owner
    home = commonest(owner, components.place, mass + 1e-300, len(fixed))
    # Components with no rows join their cluster's heaviest first, so no level is spent on them.
    place = components.place.where(mass > 0, home[owner])
    order, joins, apart = branches.nested(place, owner, home)
    owner = owner[order]
    twins = (place[order].diff() == 0) & ~apart
    rank = branches.rank[joins].add(1).mul_(~twins).add_(apart, alpha=len(branches.rank))
    logit = branches.logit[joins].double()
    tier = ~apart * (1 + fixed[owner[1:]] + 2 * twins)
    urgency = Ranges(rank).highest_above(logit + _TIER * tier)
    turn = rank.argsort(stable=True)
    turn = turn[largest_first(urgency[turn])]
    # Between each two fixed clusters in the row, the join that would come last is put off.
    passed = (pad(apart, (1, 0), value=True) & fixed[owner]).cumsum(0)
    between = (passed[:-1] > 0) & (passed[:-1] < passed[-1])
    step = turn.argsort()
    last = torch.zeros_like(fixed, dtype=torch.long)
    last.scatter_reduce_(0, passed[:-1] % len(fixed), step * between, "amax")
    step = step.add(between & (step == last[passed[:-1] % len(fixed)]), alpha=len(step))
    ranges = Ranges(step)
    turn = step.argsort()
    tree = Tree(order[ranges.edges[:2, turn]].mT)

    gains = ((logit.sigmoid() - THRESHOLD) * ranges.over_leaves(mass[order]).prod(0))[turn]
    own = (1 - THRESHOLD) * mass.square().sum() / 2
    utmost = (own + gains.clamp_min(0).sum()).clamp_min(1e-300)
    scores = (own + pad(gains.cumsum(0), (1, 0))) / utmost
    clearness = pad(-urgency[turn].diff(), (1, 1))[: len(scores)]
    scores, clearness = torch.stack([scores, clearness]).flip(1).tolist()
    return tree, {k: scores[k - 1] for k in _offered(int(apart.sum()) + 1, clearness)}


def _offered(count: int, clearness: list[float]) -> list[int]:
    """Return the chosen number of clusters, and the clearest in two ranges on either side."""
    bounds = count // 8, count // 3, count, 2 * count, 4 * count
    ranges = [
        [k for k in range(max(low, 1) + 1, min(high, len(clearness)) + 1) if k != count]
        for low, high in itertools.pairwise(bounds)
    ]
    others = [max(some, key=lambda k: clearness[k - 1]) for some in ranges if some and count > 1]
    return sorted([count, *others])
