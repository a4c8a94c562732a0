"""All that a fit leaves, and that later batches, answers and edits change."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..._core.groups import tally
from ..._core.indices import arange_like, flatnonzero
from ..._storage.registry import storable
from ...data import first_few
from ..graph.background import Background
from ..graph.components import Components
from ..graph.known import commonest
from ..graph.tree import Branches
from .lineage import Lineage
from .names import Given
from .record import Decisions, Kind, Step, standing
from .sample import KeptRows
from .tracked import FREE, Tracked

# Each revision has so many numbers of its own for the clusters that it finds.
_FOUND_EACH_REVISION = 2**24


@storable("Clustering", apart=True)
@dataclass(frozen=True)
class Clustering:
    """The clusters of all rows so far, by ids that ``lineage`` describes.

    A row's *region* is the cluster of the kept rows around it. That is its label, unless it is
    background or a decision in the ``record`` *pins* it elsewhere.

    Attributes:
        components, power: the mixture, and what calibrates its probabilities.
        noise: whether background is labelled −1.
        tolerance: the share of a component's radius within which rows are copies.
        branches: the tree of the rows that were clustered, with a probability for each join.
        background: where background begins, unless an early release fitted the model.
        counts: the number of clusters in each run of a consensus.
        sample, tracked: the kept rows, and all the rows that can still be named, by position.
        record, steps: the user's decisions, and how to undo them.
        latest: the first position of the latest batch on this rank, and the one after its last.
        seen, clustered: the number of rows so far, and when they were last clustered.
        revision: the number of changes since the fit.
        names: those that ids have been given.
    """

    components: Components
    power: float
    noise: bool
    tolerance: float
    branches: Branches
    background: Background | None
    counts: list[int]
    sample: KeptRows
    tracked: Tracked
    lineage: Lineage
    record: Decisions
    steps: list[Step]
    latest: tuple[int, int]
    seen: int
    clustered: int
    revision: int = 0
    names: Given = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lineage)

    def may_follow(self, other: "Clustering") -> bool:
        """Tell whether the other could be this state at an earlier time."""
        return other.revision <= self.revision and other.seen <= self.seen

    def at(self, position: Tensor) -> Tensor:
        """Return where tracked rows are among the tracked."""
        index = torch.searchsorted(self.tracked.position, position.contiguous())
        return index.clamp_max_(len(self.tracked) - 1)

    def located(self, position: Tensor) -> Tensor:
        """Do as :meth:`at` for positions from the user, which may not be tracked."""
        index = self.at(position)
        if (lost := self.tracked.position[index] != position).any():
            raise ValueError(
                f"the rows {first_few(position[lost].unique())} are all zero, or the model no "
                "longer keeps them; give such a row to partial_fit, and name its new position"
            )
        return index

    def pair_keys(self, pairs: Tensor) -> Tensor:
        """Return a number for each two tracked positions [P, 2], the same in either order."""
        low, high = self.at(pairs).sort(1).values.unbind(1)
        return low * len(self.tracked) + high

    def kept_at(self) -> Tensor:
        """Return where the kept rows are among the tracked."""
        anchor = self.tracked.anchor
        if len(anchor) > len(self.sample):
            return self.at(self.sample.position)
        own = arange_like(anchor)
        return torch.empty_like(anchor).index_copy_(0, anchor, own)

    def is_latest(self) -> Tensor:
        position = self.tracked.position
        return (position >= self.latest[0]) & (position < self.latest[1])

    def of_latest(self, values: Tensor, missing: float) -> Tensor:
        """Return the tracked rows' ``values`` for each row of the latest batch, usable or not."""
        start, stop = self.latest
        own = flatnonzero(self.is_latest())
        spread = values.new_full((stop - start,), missing)
        return spread.index_copy_(0, self.tracked.position[own] - start, values[own])

    def owners(self) -> Tensor:
        """Return each component's cluster: the region of most of its kept rows."""
        owner = self.lineage.successor[self.components.owner]
        component = self.tracked.component[self.kept_at()]
        if torch.equal(owner[component], self.sample.region):
            return owner
        most = commonest(component, self.sample.region, self.sample.weight, len(owner))
        return most.where(most >= 0, owner)

    def regions(self) -> Tensor:
        """Return each tracked row's region."""
        anchor = self.tracked.anchor
        region = self.sample.region[anchor]
        if anchor.min() >= 0:
            return region
        return region.where(anchor >= 0, self.owners()[self.tracked.component])

    def pins(self) -> Tensor:
        """Return the label that decisions give each tracked row, or ``FREE``."""
        tracked = self.tracked
        if not len(self.record):
            return tracked.pin
        return tracked.pin[self.at(tracked.subject)].where(tracked.subject != -1, FREE)

    def clusters(self) -> Tensor:
        """Return each tracked row's cluster; for noise, its region."""
        pin = self.pins()
        return pin.where(pin >= 0, self.regions())

    def insides(self) -> Tensor:
        """Mark the tracked rows that are no background, by the mixture or by a decision."""
        pin = self.pins()
        return self.tracked.inside.where(pin == FREE, pin >= 0)

    def labels(self) -> Tensor:
        """Return each tracked row's label."""
        return self.clusters().where(self.insides(), -1) if self.noise else self.clusters()

    def sizes(self) -> Tensor:
        """Return the weight [1 + ids] of all rows so far, in noise and in each cluster."""
        return tally(self.labels() + 1, self.tracked.weight, len(self) + 1)

    def classes(self) -> Tensor:
        """Return each id's known class, or −1."""
        homes = standing(self.record, Kind.HOME)
        if not len(homes):
            return torch.full_like(self.lineage.successor, -1)
        turn = torch.arange(len(homes), device=homes.first.device)
        kinds, kind = homes.second.unique(return_inverse=True)
        last = torch.zeros_like(kinds).scatter_reduce_(0, kind, turn, "amax")
        return commonest(self.lineage.successor[homes.first[last]], kinds, last + 1, len(self))

    def homes(self, known: Tensor) -> Tensor:
        """Return the id of each of these classes, or −1."""
        classes, ids = self.classes().sort()
        at = torch.searchsorted(classes, known).clamp_max_(len(ids) - 1)
        return ids[at].where((classes[at] == known) & (known >= 0), -1)

    def known(self) -> Tensor:
        """Return each tracked row's known class, or −1."""
        told = standing(self.record, Kind.CLASS)
        subject = self.tracked.subject
        known = torch.full_like(subject, -1).index_copy_(0, self.at(told.first), told.second)
        return known[self.at(subject)].where(subject != -1, -1)

    def edited(self) -> Tensor:
        """Mark the ids that the user has merged or split."""
        return tally(self.sample.region, self.sample.in_edit, len(self)) > 0

    def with_children(self, parents: Tensor) -> tuple["Clustering", Tensor]:
        """Return the state with a new id for each parent, and those ids."""
        lineage, ids = self.lineage.with_children(parents)
        return replace(self, lineage=lineage), ids

    def with_sample(self, **fields: Tensor) -> "Clustering":
        return replace(self, sample=self.sample.replace(**fields))

    def with_tracked(self, **fields: Tensor) -> "Clustering":
        return replace(self, tracked=self.tracked.replace(**fields))

    def with_decisions(self, added: Decisions) -> "Clustering":
        return replace(self, record=self.record.cat(added))

    def found_anew(self, rows: Tensor, labels: Tensor) -> "Clustering":
        """Let answers start from these ``labels`` [n] for the marked kept ``rows`` [n]."""
        numbered = labels + _FOUND_EACH_REVISION * self.revision
        return self.with_sample(found=numbered.where(rows, self.sample.found))

    def joined(self, into: Tensor) -> "Clustering":
        """Give each id's rows to the id that it goes ``into`` [ids]."""
        pin = self.tracked.pin
        lineage = self.lineage.replace(successor=into[self.lineage.successor])
        state = replace(self, lineage=lineage).with_sample(region=into[self.sample.region])
        return state.with_tracked(pin=into[pin.clamp_min(0)].where(pin >= 0, pin))
