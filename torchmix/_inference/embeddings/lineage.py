"""Ids that last while clusters split, merge and appear."""

import torch
from torch import Tensor

from ..._core.groups import tally
from ..._storage.registry import storable
from ...data import Batch
from ..graph.links import best_offer, sum_pairs

# Ids are used again, so that memory stays bounded, only once so many are out of use.
_RETIRED = 1024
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

    def with_children(self, parents: Tensor) -> tuple["Lineage", Tensor]:
        """Return the lineage with a new id for each parent, which may be −1, and those ids."""
        own = torch.arange(len(self) + len(parents), device=parents.device)
        retired = (self.successor != own[: len(self)]).nonzero()[:, 0]
        ids = torch.cat([retired[: max(len(retired) - _RETIRED, 0)], own[len(self) :]])
        ids = ids[: len(parents)]
        blank = own[len(self) :][: int((ids >= len(self)).sum())]
        return Lineage(
            parent=torch.cat([self.parent, blank]).index_copy_(0, ids, parents),
            successor=torch.cat([self.successor, blank]).index_copy_(0, ids, ids),
        ), ids


def hand_down_ids(
    lineage: Lineage,
    old: Tensor,
    new: Tensor,
    count: int,
    weight: Tensor,
    earlier: Tensor,
    say: Tensor | None = None,
) -> tuple[Tensor, Lineage]:
    """Return an id for each ``new`` cluster, from the ``old`` ids of the ``earlier`` rows.

    An id follows most of its rows, by their weight or their ``say``. Where several do so into one
    cluster, the one that brings most stays. Every id in use must have an earlier row.
    """
    ids = len(lineage)
    was, now, shared = sum_pairs(old[earlier], new[earlier], weight[earlier], max(ids, count))
    votes = (
        shared
        if say is None
        else sum_pairs(old[earlier], new[earlier], say[earlier], max(ids, count))[2]
    )

    def heaviest(size: int, node: Tensor, offer: Tensor, value: Tensor) -> Tensor:
        return best_offer(old.new_full((size,), -1), weight.new_zeros(size), node, offer, value)

    heir = heaviest(ids, was, now, votes)
    given = heaviest(count, now, was, votes * (heir[was] == now))
    sizes = tally(new, weight, count)
    parent = heaviest(count, now, was, shared).where(
        tally(now, shared, count) >= _NEW_TOPIC * sizes * shared.sum() / sizes.sum(), -1
    )

    born = (given < 0).nonzero()[:, 0]
    born = born[sizes[born].argsort(descending=True, stable=True)]
    grown, given[born] = lineage.with_children(parent[born])
    successor = torch.cat([given[heir][lineage.successor], grown.successor[ids:]])
    return given, grown.replace(successor=successor.index_copy_(0, given, given))


def carry_sizes(sizes: Tensor, old: Tensor, new: Tensor, weight: Tensor, count: int) -> Tensor:
    """Share each old id's size among ``count`` new ones, as its rows in a sample are shared."""
    totals = tally(old, weight, len(sizes))
    unseen = torch.nn.functional.pad(sizes * (totals == 0), (0, count - len(sizes)))
    return tally(new, sizes[old] * weight / totals[old], count) + unseen
