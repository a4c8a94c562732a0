"""From rows to the graph that is clustered: near-copies merged, and neighbours linked."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor

from ..._core import linalg
from ..._core.groups import count_labels, group_means, renumber, tally
from ...data import Rows
from ...families import leading_axes
from .links import Links, connected, link_neighbours
from .neighbours import Neighbours, merged_neighbours, nearest_rows

_AXES, _AXES_ROWS = 64, 8192
# Squared distances between near-copies, as shares of that between two random rows: up to the
# first if they look like noise about one row, and up to the second whatever they look like.
_NEAR, _SAME = 0.025, 1e-6
# Near-copies are this many times nearer to each other, squared, than to any other row. Under so
# many dimensions chance brings rows closer, and both tests grow stricter.
_NEAR_GAP, _NEAR_DIM = 8.0, 16
# In a group that is no noise but a small shape, the nearest row is nearer than this share of most.
_EVEN = 0.4
# Up to so many axes may each have this many times the variance of the next by being noisy.
_LOUD_AXES, _LOUD, _AXES_TO_SWAMP = 3, 5.0, 16
# An axis with less entropy than a Gaussian's, by this many nats, has gaps in it.
_GAPS, _ROWS_FOR_GAPS = 0.35, 100
# Two axes are dependent if their values or squares correlate this much.
_TIED = 0.25


@dataclass(frozen=True)
class Graph:
    """N nodes, each a row or a group of near-copies.

    ``x`` [N, D] is centred, with a mean squared length of 1, and ``coordinates`` [N, ≤ 64] are
    along its principal axes. The rows lie on a surface of ``dim`` dimensions. A node stands for
    ``members`` [N] distinct rows, of a total ``weight`` [N]. The ``noisy`` axes [D, few] were
    taken out of them.
    """

    x: Tensor
    coordinates: Tensor
    neighbours: Neighbours
    weight: Tensor
    members: Tensor
    dim: int
    noisy: Tensor

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def links(self) -> Links:
        return link_neighbours(self.neighbours)


def standardised(x: Tensor) -> Tensor:
    """Return rows centred, with a mean squared length of 1, in float32."""
    x = x - x.mean(0)
    return x.div_((torch.linalg.vector_norm(x) / len(x) ** 0.5).clamp_min(1e-30)).float()


def widest_axes(x: Tensor) -> Tensor:
    """Return roughly the leading axes [D, ≤ 64] of centred rows, from the widest."""
    some = x[:: math.ceil(len(x) / _AXES_ROWS)]
    axes = leading_axes(Rows.of(some), min(_AXES, *x.shape)).to(x.dtype)
    return axes @ linalg.principal_axes((some @ axes).double(), axes.shape[1])[1].to(x.dtype)


def quiet_scales(variance: Tensor) -> Tensor:
    """Return factors for principal axes that bring the few that swamp the rest down to the next."""
    if len(variance) < _AXES_TO_SWAMP:
        return torch.ones_like(variance)
    drops = variance[:_LOUD_AXES] > _LOUD * variance[1 : _LOUD_AXES + 1]
    loud = (drops.flip(0).cumsum(0) > 0).sum(0, keepdim=True)
    return (variance[loud].clamp_min(1e-30) / variance.clamp_min(1e-30)).clamp_max(1).sqrt()


def _entangled(along: Tensor, loud: Tensor) -> Tensor:
    """Tell which ``loud`` columns of centred rows depend on another, as noise would not.

    Three clusters in a plane can overlap along both of its axes.
    """
    size, count = along.shape
    terms = torch.cat([along, along.square()], 1)
    terms = torch.nn.functional.normalize(terms - terms.mean(0), dim=0)
    ties = (terms.mT @ terms).abs().view(2, count, 2, count).amax((0, 2)).fill_diagonal_(0)
    return ((ties > max(_TIED, 4 / size**0.5)) & loud).any(1)


def _noisy_axes(x: Tensor, axes: Tensor) -> Tensor:
    """Return the axes [D, few] that swamp the rest but part no rows, as a noisy feature does."""
    along = x[:: math.ceil(len(x) / _AXES_ROWS)] @ axes
    variance = along.square().mean(0)
    loud = (quiet_scales(variance)[:_LOUD_AXES] < 1) & (len(along) >= _ROWS_FOR_GAPS)
    # Vasicek's (1976) estimate of the entropy, from spacings.
    ordered, lag = along[:, :_LOUD_AXES].sort(0).values, math.ceil(len(along) ** 0.5 / 2)
    entropy = ((ordered[lag:] - ordered[:-lag]) * len(along) / lag).log().mean(0)
    gaps = (2 * math.pi * math.e * variance[:_LOUD_AXES]).log() / 2 - entropy > _GAPS
    return axes[:, :_LOUD_AXES][:, loud & ~gaps & ~_entangled(along[:, :_LOUD_AXES], loud)]


def _near_copies(x: Tensor, neighbours: Neighbours, dim: int) -> tuple[Tensor, int]:
    """Return each row's group of near-copies, and the number of groups."""
    size, distance = len(x), neighbours.distance
    gap = _NEAR_GAP ** max(_NEAR_DIM / max(dim, 1), 1)
    near = max(_NEAR * _NEAR_GAP / gap, _SAME)
    # Two random rows are a squared distance of 2 apart.
    close = distance < (_NEAR_GAP / 2 * distance[:, :1]).clamp(2 * _SAME, 2 * near)
    row, place = close.nonzero().unbind(1)
    group, count = renumber(connected(row, neighbours.index[row, place], size))
    members = count_labels(group, count)
    some = (members > 1)[group].nonzero()[:, 0]
    if not len(some):
        return group, count
    pack, packs = renumber(group[some])
    deviation = (x[some] - group_means(x[some], pack, packs)[0][pack]).square().sum(1)
    inner = 2 * tally(group[some], deviation, count) / (members - 1).clamp_min(1)
    foreign = distance.masked_fill(group[neighbours.index] == group[:, None], math.inf).amin(1)
    outer = torch.full_like(inner, math.inf).scatter_reduce_(0, group, foreign.double(), "amin")
    nearest = tally(group, distance[:, 0], count) / members
    noise = (inner < 2 * near) & (outer > gap * inner) & (nearest > _EVEN * inner)
    merged = (noise | (inner < 2 * _SAME))[group]
    return renumber(torch.where(merged, group, count + torch.arange(size, device=x.device)))


def build_graph(x: Tensor, weight: Tensor, dim: int, generator: Generator) -> tuple[Graph, Tensor]:
    """Return the graph of distinct rows, and each row's node."""
    x = standardised(x)
    if len(x) == 1:  # A lone row is its own neighbour.
        node = x.new_zeros(1, dtype=torch.long)
        alone = Neighbours(index=node[None], distance=x.new_zeros(1, 1))
        return Graph(x, x[:, :1], alone, weight, torch.ones_like(weight), dim, x.mT[:, :0]), node
    axes = widest_axes(x)
    if (noisy := _noisy_axes(x, axes)).numel():
        x = standardised(torch.nn.functional.normalize(x - x @ noisy @ noisy.mT))
        axes = widest_axes(x)
    neighbours = nearest_rows(x, generator)
    node, count = _near_copies(x, neighbours, dim)
    members = torch.ones_like(weight)
    if 1 < count < len(x):
        members = count_labels(node, count)
        means = x.new_zeros(count, x.shape[1]).index_add_(0, node, x).div_(members.float()[:, None])
        spread = means.square().sum(1).mean() - means.mean(0).square().sum()
        x, weight = standardised(means), tally(node, weight, count)
        neighbours = neighbours.replace(distance=neighbours.distance / spread)
        neighbours = merged_neighbours(neighbours, node, x, generator)
    else:
        node = torch.arange(len(x), device=x.device)
    return Graph(x, x @ axes, neighbours, weight, members, dim, noisy), node
