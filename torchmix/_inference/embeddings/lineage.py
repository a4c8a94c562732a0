"""Ids that last while clusters split, merge and appear. None is ever used again."""

import torch
from torch import Tensor

from ..._core.groups import tally
from ..._core.indices import flatnonzero, largest_first
from ..._storage.registry import storable
from ...data import Batch
from ..graph.known import commonest

# A cluster with under this part of the usual share of earlier rows is a new topic, with no parent.
_NEW_TOPIC = 0.2


@storable("Lineage")
class Lineage(Batch):
    parent: Tensor  # [ids], the id that each split from, or −1
    successor: Tensor  # [ids], the id in use that took each one's rows; its own while it is in use

    @classmethod
    def start(cls, count: int, device: torch.device) -> "Lineage":
        """Return the lineage of clusters that have no past."""
        ids = torch.arange(count, device=device)
        return cls(parent=torch.full_like(ids, -1), successor=ids)

    def ids(self) -> Tensor:
        return torch.arange(len(self), device=self.parent.device)

    def in_use(self) -> Tensor:
        return self.successor == self.ids()

    def with_children(self, parents: Tensor) -> tuple["Lineage", Tensor]:
        """Return the lineage with a new id for each parent, which may be −1, and those ids."""
        ids = torch.arange(len(self), len(self) + len(parents), device=parents.device)
        return self.cat(Lineage(parent=parents, successor=ids)), ids


def hand_down_ids(
    lineage: Lineage, old: Tensor, new: Tensor, weight: Tensor, say: Tensor
) -> tuple[Tensor, Tensor, Lineage]:
    """Return an id for each ``new`` cluster, the id that each id goes into, and the grown lineage.

    An id follows most of its ``old`` rows, by their ``say``, which is 0 for rows that have only now
    come. Where several do so into one cluster, the one that brings most stays.
    """
    count = int(new.max()) + 1
    heir = commonest(old, new, say, len(lineage))
    given = commonest(new, old, say * (heir[old] == new), count)

    sizes = tally(new, weight, count)
    earlier = tally(new, weight * (say > 0), count)
    inherited = earlier >= _NEW_TOPIC * sizes * earlier.sum() / sizes.sum()
    parent = commonest(new, old, weight * (say > 0), count).where(inherited, -1)
    born = flatnonzero(given < 0)
    born = born[largest_first(sizes[born])]
    grown, given[born] = lineage.with_children(parent[born])
    into = grown.ids()
    into[: len(heir)] = given[heir].where(heir >= 0, lineage.successor)
    return given, into[into], grown
