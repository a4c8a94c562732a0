"""Keeping the partners current while an encoder trains."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core.team import Team
from ..data import Directions
from ..heads import ClusteringHead, Reservoir
from ._partners import LabelledRows, Partners, gathered


class PartnerSupply:
    """The ``partners`` of one run of training, and the embeddings that the next are made from.

    An ``unguided`` encoder is pretrained and has no labels. It draws tight cores together and
    leaves other rows behind, which a search for clusters would take for evidence. So its clusters
    are found once, before it trains, and followed from then on.
    """

    def __init__(self, head: ClusteringHead, team: Team, unguided: bool) -> None:
        self._head = head
        self._team = team
        self._unguided = unguided
        self.partners: Partners | None = None
        self._seen: Reservoir | None = None  # The embeddings since the last linking.

    @property
    def among_embeddings(self) -> bool:
        """Whether partners are the encoder's outputs, which go stale, or else its inputs."""
        return self._seen is not None

    @property
    def follows_clusters(self) -> bool:
        return self.partners is not None and self.partners.clustered

    def expect_embeddings(self, shape: tuple[int, ...]) -> None:
        self._seen = Reservoir(self._head._reservoir.capacity, shape)

    def remember(self, z: Tensor, classes: Tensor | None) -> None:
        if self._seen is not None:
            self._seen.add(z.detach(), classes, z.detach().flatten(1).isfinite().all(1))

    @torch.no_grad()
    def begin(self, sample: LabelledRows, update_head: Callable[[], object]) -> None:
        """Link a sample from before training, and find its clusters if they are to be followed."""
        if self._unguided and self._head.n_clusters == 1:
            own_share = sample[0][self._team.rank :: self._team.size]
            self._head(own_share.to(self._head.owner.device), observe=True)
            update_head()
        self._link(sample)

    def refresh(self) -> None:
        """Link the embeddings since the last linking, so that partners follow what is learned."""
        if self._seen is None or (sample := gathered(self._seen, self._team)) is None:
            return
        if 2 * len(sample[0]) >= (len(self.partners.inputs) if self.partners else 1):
            self._link(sample)
            self._seen.clear()

    @torch.no_grad()
    def _link(self, sample: LabelledRows) -> None:
        head = self._head
        rows, classes = (part.to(head.owner.device) for part in sample)
        spherical = isinstance(head._space, Directions) and rows.shape[1:] == (head.dim,)
        if self._unguided and self.partners is None:
            classes = head(rows, observe=False).labels
        self.partners = Partners.among(
            rows, classes.clamp_min(-1), spherical, head._bounds(), self._unguided
        )
