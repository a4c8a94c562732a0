"""A LightningModule that clusters embeddings, and can learn them too."""

from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score
from torch import Tensor, nn

from .._core.arguments import check_number
from .._core.geoopt import geoopt
from .._core.precision import full_precision, promote
from .._core.team import Team
from .._storage.registry import pickled_as
from ..families import Family, family_from_settings, family_settings
from ..heads import ClusteringHead
from ._callback import SplitMerge
from ._objective import agreement, contrast, nearest_in_batch, split_batch


@pickled_as("lightning.DeepClustering")
class DeepClustering(LightningModule):
    """Trains a :class:`~torchmix.heads.ClusteringHead`, on its own or with an ``encoder``.

    A batch is ``x``, ``(x, y)``, or two views with or without ``y``. Labels only serve to log
    AMI and ARI. An encoder learns to tell each row's other view from the rest of the batch,
    and to put both in one cluster; with one view, the nearest input in the batch stands in.
    ``predict`` gives labels. Pass the encoder again to ``load_from_checkpoint``.

    Args:
        dim: the length of a row or, for the SPD family, the size of a matrix.
        family: a :class:`~torchmix.families.Family` or its name.
        max_clusters: the number of slots.
        temperature: None finds clusters as ``EmbeddingClustering`` does. A number runs the
            split/merge moves of ``DPMixture`` at that temperature.
        memory: the rows in the sample, on each rank.
        random_state: the seed of the first parameters, and of every update.
        encoder: maps a batch of inputs to rows [N, dim]; None takes the inputs as they are.
        lr: the learning rate.
        contrast_temperature: divides the cosines in the contrastive term.
        cluster_weight: the weight of the term that puts two views in one cluster.

    Attributes:
        head: the :class:`~torchmix.heads.ClusteringHead`.

    >>> DeepClustering(384).head.n_clusters
    1
    """

    def __init__(
        self,
        dim: int,
        encoder: nn.Module | None = None,
        family: str | Family | dict[str, Any] = "vmf",
        max_clusters: int = 256,
        *,
        lr: float = 1e-3,
        contrast_temperature: float = 0.5,
        cluster_weight: float = 1.0,
        temperature: float | None = None,
        memory: int = 16384,
        random_state: int = 0,
    ) -> None:
        super().__init__()
        check_number("lr", lr)
        check_number("contrast_temperature", contrast_temperature)
        check_number("cluster_weight", cluster_weight, zero=True)
        family = family_from_settings(family) if isinstance(family, dict) else family
        options: dict[str, Any] = {
            "temperature": temperature,
            "memory": memory,
            "random_state": random_state,
        }
        self.head = ClusteringHead(dim, family, max_clusters, **options)
        self.encoder = encoder
        self.lr, self.contrast_temperature, self.cluster_weight = (
            lr,
            contrast_temperature,
            cluster_weight,
        )
        # Plain values only, so that a checkpoint loads with weights_only=True.
        options |= {
            "dim": dim,
            "family": family_settings(family),
            "max_clusters": max_clusters,
            "lr": lr,
        }
        options |= {"contrast_temperature": contrast_temperature, "cluster_weight": cluster_weight}
        self.save_hyperparameters(
            {k: v.item() if isinstance(v, np.generic) else v for k, v in options.items()}
        )
        self._labels: dict[str, list[Tensor]] = {}

    def embed(self, x: Tensor) -> Tensor:
        """Return what the head sees of ``x``."""
        return promote(x if self.encoder is None else self.encoder(x))

    def forward(self, x: Tensor) -> Tensor:
        """Return each row's cluster."""
        return self.head(self.embed(x), observe=False).labels

    def _step(self, batch: Any, stage: str) -> Tensor:
        views, truth = split_batch(batch)
        embedded = [self.embed(view) for view in views]
        output = self.head(embedded[0].detach(), observe=stage == "train")
        loss, size, z = output.loss, len(views[0]), torch.cat(embedded)
        if self.encoder is not None and any(p.requires_grad for p in self.encoder.parameters()):
            with full_precision(z):
                partner = (
                    torch.arange(len(z), device=z.device).roll(size)
                    if len(views) > 1
                    else nearest_in_batch(views[0])
                )
                # The head follows the likelihood alone; this term moves only the encoder.
                frozen = {name: value.detach() for name, value in self.head.named_parameters()}
                log_joint = torch.func.functional_call(self.head, frozen, (z, False)).log_joint[
                    :, self.head.active
                ]
                loss = loss + contrast(z, partner, self.contrast_temperature)
                loss = loss + self.cluster_weight * agreement(log_joint, partner)
        self.log(
            f"{stage}_loss", loss, on_step=False, on_epoch=True, batch_size=size, sync_dist=True
        )
        if truth is not None:
            self._labels.setdefault(stage, []).append(torch.stack([truth.long(), output.labels], 1))
        return loss

    def _log_agreement(self, stage: str) -> None:
        mine = [part.cpu() for part in self._labels.pop(stage, [])]
        parts = [part for rank in Team(self.trainer.world_size > 1).gather(mine) for part in rank]
        if parts:
            truth, labels = torch.cat(parts).mT.numpy()
            scores = {
                "ami": adjusted_mutual_info_score(truth, labels),
                "ari": adjusted_rand_score(truth, labels),
            }
            self.log_dict(
                {f"{stage}_{name}": value for name, value in scores.items()}, sync_dist=True
            )

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self._step(batch, "train")

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self._step(batch, "val")

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self._step(batch, "test")

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self(split_batch(batch)[0][0])

    def on_train_epoch_end(self) -> None:
        self._log_agreement("train")

    def on_validation_epoch_end(self) -> None:
        self._log_agreement("val")

    def on_test_epoch_end(self) -> None:
        self._log_agreement("test")

    def configure_callbacks(self) -> list[Callback]:
        given = any(isinstance(callback, SplitMerge) for callback in self.trainer.callbacks)  # type: ignore[attr-defined]
        return [] if given else [SplitMerge()]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return geoopt.optim.RiemannianAdam(
            [p for p in self.parameters() if p.requires_grad], lr=self.lr
        )
