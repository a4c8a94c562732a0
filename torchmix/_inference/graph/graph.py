"""From rows to the graph that is clustered: near-copies merged, and neighbours found."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ..._core.groups import count_labels, renumber, tally
from ..._core.indices import arange_like
from ..._core.team import Team
from .dominant_axes import Damping, find_damping
from .linkage import Groups
from .links import connected
from .neighbours import Neighbours, merged_neighbours, nearest_rows

# Links fall off as 1/rank, so more neighbours than this would add little but time.
_NEIGHBOURS = 15
# Near-copies are closer, in squared distance, than this share of that between two random rows,
_NEAR = 0.07
# and than this share of that to their farthest neighbour. Merging a small cluster by mistake costs
# little, since every node on its own is one of the levels to choose from.
_NEAR_LOCALLY = 0.25
# Under this share, float32 products can't order the neighbours, so such rows are always merged.
_UNRESOLVED = 8 * torch.finfo(torch.float32).eps
# In flat space, rows are drawn in from so many times the radius that holds 95% of them. Otherwise
# a few far rows would set the scale for all.
_FAR = 4.0


@dataclass(frozen=True)
class Graph:
    """N nodes, each a row or a group of near-copies.

    ``x`` [N, D] is centred, with a mean squared length of 1, after the ``damping`` of dominant
    axes. A node stands for ``members`` [N] distinct rows, of a total ``weight`` [N], at a root
    mean square ``radius`` [N] from it. ``common`` is the share of the rows' squared length that
    centring took away, and ``variance`` what it left. ``node`` [n] is that of each row.
    """

    x: Tensor
    neighbours: Neighbours
    weight: Tensor
    members: Tensor
    radius: Tensor
    damping: Damping
    common: Tensor
    variance: Tensor
    node: Tensor

    def __len__(self) -> int:
        return len(self.x)


def standardised(x: Tensor) -> Tensor:
    """Return rows centred, with a mean squared length of 1, in float32."""
    x = x - x.mean(0)
    return x.div_((torch.linalg.vector_norm(x) / len(x) ** 0.5).clamp_min(1e-30)).float()


def _drawn_in(x: Tensor) -> Tensor:
    """Return rows about their median, with distances beyond a limit growing only as logarithms."""
    x = x - x[:: math.ceil(len(x) / 1024)].quantile(0.5, 0)
    radius = torch.linalg.vector_norm(x, dim=1, keepdim=True)
    limit = _FAR * radius.flatten().sort().values[math.ceil(0.95 * len(x)) - 1].clamp_min(1e-30)
    excess = (radius / limit).clamp_min(1)
    return x.mul_((1 + excess.log()) / excess)


def inverse_dimension(neighbours: Neighbours) -> Tensor:
    """Return 1/d, if rows lie on a surface of d dimensions (Levina and Bickel, 2004).

    The log ratio of the distances to neighbours j + 1 and j is then exponential, with mean 1/(j·d).
    A median ignores the one long step that leads out of a small cluster.
    """
    log_distance = neighbours.distance.clamp_min(1e-30).log() / 2
    steps = log_distance.diff(dim=1) * torch.ones_like(log_distance[0, 1:]).cumsum(0)
    return (steps.median() / math.log(2)).clamp(0, 1) if steps.numel() else steps.new_zeros(())


def _near_copies(neighbours: Neighbours) -> tuple[Tensor, int]:
    """Return each row's group of near-copies, and the number of groups."""
    index = neighbours.index
    distance = neighbours.distance
    # In few dimensions chance brings rows close. Within this ratio it puts one in a row's k.
    chance = (index.shape[1] + 1) ** (-4 * inverse_dimension(neighbours))
    farthest = distance[:, -1:].minimum(distance[index, -1])
    # Two random rows are a squared distance of 2 apart.
    limit = (farthest * chance.clamp_max(_NEAR_LOCALLY)).clamp(2 * _UNRESOLVED, 2 * _NEAR)
    row, place = (distance < limit).nonzero().unbind(1)
    return renumber(connected(row, index[row, place], len(index)))


def build_graph(
    x: Tensor, weight: Tensor, spherical: bool, generator: Generator, team: Team | None = None
) -> Graph:
    """Return the graph of distinct rows [n, D], of which only directions count if ``spherical``.

    A ``team`` whose ranks all have these rows shares the neighbour search.
    """
    if len(x) == 1:  # A lone row is its own neighbour.
        node = x.new_zeros(1, dtype=torch.long)
        zero = x.new_zeros(1, 1, dtype=torch.float32)
        alone = Neighbours(index=node[None], distance=zero)
        damping = Damping(x.mT[:, :0], x[0, :0])
        none = zero[0, 0]
        members = torch.ones_like(weight)
        radius = torch.zeros_like(weight)
        return Graph(standardised(x), alone, weight, members, radius, damping, none, none, node)
    x = x if spherical else _drawn_in(x)
    damping = find_damping(x, spherical)
    x = torch.nn.functional.normalize(damping(x)) if spherical else damping(x)
    common = (x.mean(0).square().sum() - 1 / len(x)).clamp_min(0).float() * spherical
    whole = damping, common, (torch.linalg.vector_norm(x - x.mean(0)).square() / len(x)).float()
    x = standardised(x)
    neighbours = nearest_rows(x, generator, _NEIGHBOURS, team=team)
    node, count = _near_copies(neighbours)
    if not 1 < count < len(x):
        node = arange_like(x)
        members = torch.ones_like(weight)
        radius = torch.zeros_like(weight)
        return Graph(x, neighbours, weight, members, radius, *whole, node)
    members = count_labels(node, count)
    groups = Groups.single(x).pooled(node, count)
    means = groups.mean
    radius = groups.spread.double().sqrt()
    spread = means.square().sum(1).mean() - means.mean(0).square().sum()
    x = standardised(means)
    neighbours = neighbours.replace(distance=neighbours.distance / spread)
    neighbours = merged_neighbours(neighbours, node, x, generator)
    return Graph(x, neighbours, tally(node, weight, count), members, radius, *whole, node)
