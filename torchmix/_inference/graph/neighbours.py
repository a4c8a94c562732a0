"""A nearest-neighbour graph, searched through the components of a mixture."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.groups import count_labels, tally
from ..._core.vectors import unit

_NEIGHBOURS = 10
_PROBES = 12
# A link counts for this much, and for one more if it is returned.
_ONE_WAY = 0.5
# A cluster with fewer rows than neighbours must link to strangers. Links fade once their squared
# length passes this multiple of that to the few closest rows.
_JUMP, _CLOSE = 3.0, 4


@dataclass(frozen=True)
class Graph:
    """Each row's ``neighbours`` [N, k], and the ``strength`` [N, k] of its links to them."""

    neighbours: Tensor
    strength: Tensor

    def gather(self, values: Tensor) -> Tensor:
        """Return each row's strength-weighted sum of its neighbours' values [N, F]."""
        strength = self.strength.to(values.dtype)
        return torch.nn.functional.embedding_bag(
            self.neighbours, values, mode="sum", per_sample_weights=strength
        )

    def smooth(self, z: Tensor) -> Tensor:
        """Average unit rows with their neighbours, twice."""
        for _ in range(2):
            z = unit(z + self.gather(z))
        return z

    def links(self, labels: Tensor, count: int) -> Tensor:
        """Return the symmetric share [count, count] of all links that joins two labels."""
        pairs = labels[:, None] * count + labels[self.neighbours]
        links = tally(pairs.flatten(), self.strength.flatten(), count * count).view(count, count)
        return (links + links.mT) / (2 * links.sum())


def neighbour_graph(z: Tensor, centres: Tensor) -> Graph:
    """Link at least two unit rows to their nearest, looking only in the components near each."""
    size, count = len(z), len(centres)
    wanted, probes = min(_NEIGHBOURS, size - 1), min(_PROBES, count)
    near = torch.cat([(part @ centres.mT).topk(probes).indices for part in z.split(4096)])

    def by_component(labels: Tensor) -> tuple[Tensor, ...]:
        return labels.argsort(stable=True).split(count_labels(labels, count).long().tolist())

    similarity = z.new_full((size * probes, wanted), -math.inf)
    found = near.new_zeros(size * probes, wanted)
    # Components differ too much in size to be padded into one batch.
    for members, visits in zip(by_component(near[:, 0]), by_component(near.flatten()), strict=True):
        take = min(wanted, len(members))
        for some in visits.split(max(1, 2**21 // max(len(members), 1))) if take else ():
            asking = some // probes
            products = (z[asking] @ z[members].mT).masked_fill_(
                asking[:, None] == members, -math.inf
            )
            similarity[some, :take], position = products.topk(take, sorted=False)
            found[some, :take] = members[position]
    similarity, position = similarity.view(size, -1).topk(wanted)
    neighbours = found.view(size, -1).gather(1, position)
    returned = (neighbours[neighbours] == torch.arange(size, device=z.device)[:, None, None]).any(2)
    distance = (1 - similarity).clamp_min(1e-7)
    plausible = (_JUMP * distance[:, :_CLOSE].amax(1, keepdim=True) / distance).clamp_max(1) ** 4
    return Graph(neighbours, ((_ONE_WAY + returned) * plausible).nan_to_num(nan=0.0))
