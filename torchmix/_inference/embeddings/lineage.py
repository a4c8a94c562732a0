"""Ids that last while clusters split, merge and appear."""

import torch
from torch import Tensor

from ..._core.groups import tally
from ...data import Batch
from ..graph.links import best_offer, sum_pairs

# Ids are used again, so that memory stays bounded, only once so many are out of use.
_RETIRED = 1024
# A cluster with under this part of the usual share of earlier rows is a new topic, with no parent.
_NEW_TOPIC = 0.2


class Lineage(Batch):
    parent: Tensor  # [ids], the id that each split from, or −1
    successor: Tensor  # [ids], the id in use that took each one's rows; its own while it is in use

    @classmethod
    def start(cls, count: int, device: torch.device) -> "Lineage":
        """Return the lineage of clusters that have no past."""
        ids = torch.arange(count, device=device)
        return cls(parent=torch.full_like(ids, -1), successor=ids)


def hand_down_ids(
    lineage: Lineage, old: Tensor, new: Tensor, count: int, weight: Tensor, earlier: Tensor
) -> tuple[Tensor, Lineage]:
    """Return an id for each ``new`` cluster, from the ``old`` ids of the ``earlier`` rows.

    An id follows most of its rows. Where several do so into one cluster, the one that brings most
    stays, and the others go out of use.
    """
    ids = len(lineage)
    was, now, shared = sum_pairs(old[earlier], new[earlier], weight[earlier], max(ids, count))

    def heaviest(size: int, node: Tensor, offer: Tensor, value: Tensor) -> Tensor:
        return best_offer(old.new_full((size,), -1), weight.new_zeros(size), node, offer, value)

    heir = heaviest(ids, was, now, shared)
    given = heaviest(count, now, was, shared * (heir[was] == now))
    sizes = tally(new, weight, count)
    parent = heaviest(count, now, was, shared).where(
        tally(now, shared, count) >= _NEW_TOPIC * sizes * shared.sum() / sizes.sum(), -1
    )

    born = (given < 0).nonzero()[:, 0]
    born = born[sizes[born].argsort(descending=True, stable=True)]
    own = torch.arange(ids + len(born), device=old.device)
    retired = (lineage.successor != own[:ids]).nonzero()[:, 0]
    free = torch.cat([retired[: max(len(retired) - _RETIRED, 0)], own[ids:]])[: len(born)]
    given[born] = free
    size = max(ids, int(given.max()) + 1)
    # An id with no earlier rows has no heir, and no successor.
    step = torch.cat([given[heir].where(heir >= 0, -1), given.new_full((1,), -1)])
    blank = given.new_full((size - ids,), -1)
    return given, Lineage(
        parent=torch.cat([lineage.parent, blank]).index_copy_(0, free, parent[born]),
        successor=torch.cat([step[lineage.successor], blank]).index_copy_(0, free, free),
    )


def carry_sizes(sizes: Tensor, old: Tensor, new: Tensor, weight: Tensor, count: int) -> Tensor:
    """Share each old id's size among ``count`` new ones, as its rows in a sample are shared."""
    share = weight / tally(old, weight, len(sizes))[old]
    return tally(new, sizes[old] * share, count)
