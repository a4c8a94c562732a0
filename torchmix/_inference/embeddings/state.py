"""All that a fit leaves, and that later batches and edits change."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.groups import tally
from ..._storage.registry import storable
from ...data import Rows
from ..graph.atlas import Atlas, level_tree
from ..graph.background import Background
from ..graph.components import Components
from ..graph.known import cluster_classes
from ..graph.tree import Branches
from .labelling import Exceptions, Placed, labels_of, place
from .lineage import Lineage, carry_sizes
from .sample import Sample


@storable("Clustering")
@dataclass(frozen=True)
class Clustering:
    """The clusters of all rows so far. The atlas's owners are ids, which ``lineage`` describes.

    Attributes:
        atlas, exceptions, noise: how any row is labelled.
        branches: the tree of the rows that were clustered, with a probability for each join.
        mass: [M], the weight of each component's rows when it was found.
        levels: the scores of a few levels of the atlas's tree.
        sample: the rows that are kept.
        latest, weight: the placings and the weights [n] of the latest batch.
        start: the number of rows before that batch.
        earlier: [1 + ids], their weight in noise and in each cluster.
        background: where background begins, unless an earlier release fitted the model.
        counts: the number of clusters in each run of a consensus.
        allowance: how many more rows may come before the clusters are found again.
        after: the number of rows on later ranks. ``earlier`` counts their weight too.
    """

    atlas: Atlas
    exceptions: Exceptions
    noise: bool
    branches: Branches
    mass: Tensor
    levels: dict[int, float]
    sample: Sample
    lineage: Lineage
    latest: Placed
    weight: Tensor
    start: int
    earlier: Tensor
    background: Background | None
    counts: list[int]
    allowance: float
    after: int = 0

    def __len__(self) -> int:
        return len(self.lineage)

    @property
    def seen(self) -> int:
        return self.start + len(self.latest) + self.after

    def is_latest(self, position: Tensor) -> Tensor:
        """Tell which positions are those of the latest batch, on this rank."""
        return (position >= self.start) & (position < self.start + len(self.latest))

    def place(self, rows: Rows) -> Placed:
        return place(self.atlas, self.exceptions, rows)

    def labels(self, placed: Placed | Exceptions) -> Tensor:
        return labels_of(self.atlas.owner, placed, self.noise)

    def sizes(self) -> Tensor:
        """Return the weight [1 + ids] of all rows so far, in noise and in each cluster."""
        return self.earlier + tally(self.labels(self.latest) + 1, self.weight, len(self.earlier))

    def classes(self) -> Tensor:
        """Return each id's known class, or −1."""
        return cluster_classes(self.sample.label, self.sample.known, len(self))

    def edited(self) -> Tensor:
        """Mark the ids that the user has merged or split."""
        sample = self.sample
        return tally(sample.label + 1, sample.held >= 0, len(self) + 1)[1:] > 0

    def with_children(self, parents: Tensor) -> tuple["Clustering", Tensor]:
        """Return the state with a new id for each parent, and those ids."""
        lineage, ids = self.lineage.with_children(parents)
        earlier = torch.nn.functional.pad(self.earlier, (0, len(lineage) - len(self)))
        return replace(self, lineage=lineage, earlier=earlier), ids

    def relabelled(self, rows: Tensor) -> "Clustering":
        """Label these kept rows again, and let the sizes follow."""
        sample = self.sample
        label = sample.label.index_copy(0, rows, self.labels(self.place(Rows.of(sample.x[rows]))))
        at = (~self.is_latest(sample.position)).nonzero()[:, 0]
        moves = sample.label[at] + 1, label[at] + 1, sample.weight[at]
        earlier = carry_sizes(self.earlier, *moves, len(self.earlier))
        return replace(self, sample=sample.replace(label=label), earlier=earlier)

    def with_components(self, components: Components, mass: Tensor) -> "Clustering":
        """Return the state with components that were added to or regrouped, and their tree."""
        fixed = (self.classes() >= 0) | self.edited()
        tree, levels = level_tree(self.branches, components, mass, fixed)
        atlas = Atlas.of(components, tree, self.atlas.power)
        return replace(self, atlas=atlas, mass=mass, levels=levels)
