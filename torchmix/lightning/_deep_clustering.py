"""A LightningModule that clusters embeddings, and can learn them too."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard, cast

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from .._core.arguments import check_number
from .._core.geoopt import geoopt
from .._core.precision import full_precision, promote
from .._core.team import Team
from .._storage.migrations import Fields, migration
from .._storage.registry import pickled_as
from ..data import Directions
from ..families import Family, family_from_settings, family_settings
from ..heads import Adapter, ClusteringHead
from ._batches import View, split_batch
from ._callback import SplitMerge
from ._objective import agreement, contrast, contrast_across_clusters
from ._optimizers import OptimizerFactory, accompany, make_optimizer
from ._partners import Partners, can_be_read_again, nearest_in_batch, sample_inputs

# Embeddings that are adapted have only their nearest rivals left to be told from.
_TEMPERATURE, _ADAPTING_TEMPERATURE = 0.5, 0.05


def _is_measurable(view: View) -> TypeGuard[Tensor]:
    """Tell whether distances between inputs mean something, as those between token ids don't."""
    return isinstance(view, Tensor) and (view.is_floating_point() or view.dtype == torch.uint8)


@pickled_as("lightning.DeepClustering")
class DeepClustering(LightningModule):
    """Trains a :class:`~torchmix.heads.ClusteringHead`, on its own or with an ``encoder``.

    A batch is ``x``, ``(x, y)``, two views with or without ``y``, or a dict of those. Labels serve
    to log AMI and ARI. An encoder learns to tell each row's other view from the rest of the batch,
    and to put both in one cluster; with one view, a near input from the whole loader stands in.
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
        contrast_temperature: divides the cosines in the contrastive term; by default by 0.5, or by
            0.05 for an encoder that adapts embeddings.
        cluster_weight: the weight of the term that puts two views in one cluster; by default 1, or
            0 for such an encoder.
        optimizer: makes the encoder's optimizer from its parameters, as ``torch.optim.AdamW``
            does; by default Adam. It is given ``lr`` if it takes one and has none of its own.
        scheduler: makes a scheduler from that optimizer, or Lightning's dict that holds one.
        known: whether the labels, which are −1 where unknown, guide the clusters.
        input_key: the entry of a dict batch that holds the inputs, or two for two views.
        label_key: the entry that holds the labels, if not "y", "label(s)" or "target(s)".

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
        contrast_temperature: float | None = None,
        cluster_weight: float | None = None,
        temperature: float | None = None,
        memory: int = 16384,
        random_state: int = 0,
        optimizer: OptimizerFactory | None = None,
        scheduler: Callable[[Optimizer], Any] | None = None,
        known: bool = False,
        input_key: str | Sequence[str] | None = None,
        label_key: str | None = None,
    ) -> None:
        super().__init__()
        check_number("lr", lr)
        check_number("contrast_temperature", contrast_temperature, optional=True)
        check_number("cluster_weight", cluster_weight, zero=True, optional=True)
        for name, factory in (("optimizer", optimizer), ("scheduler", scheduler)):
            if factory is not None and not callable(factory):
                raise TypeError(
                    f"{name} must be a class or function that makes one, got {factory!r}"
                )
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
        self._make_optimizer, self._make_scheduler, self._known = optimizer, scheduler, bool(known)
        self._input_keys = [input_key] if isinstance(input_key, str) else list(input_key or ())
        self._label_key = label_key
        self._partners: Partners | None = None
        # Plain values only, so that a checkpoint loads with weights_only=True.
        options |= {
            "dim": dim,
            "family": family_settings(family),
            "max_clusters": max_clusters,
            "lr": lr,
        }
        options |= {"contrast_temperature": contrast_temperature, "cluster_weight": cluster_weight}
        options |= {"known": self._known, "input_key": self._input_keys, "label_key": label_key}
        self.save_hyperparameters(
            {k: v.item() if isinstance(v, np.generic) else v for k, v in options.items()}
        )
        self._labels: dict[str, list[Tensor]] = {}

    def embed(self, x: View) -> Tensor:
        """Return what the head sees of ``x``, which may be the encoder's keyword arguments."""
        if self.encoder is None:
            return promote(cast(Tensor, x))
        return promote(self.encoder(x) if isinstance(x, Tensor) else self.encoder(**x))

    def forward(self, x: View) -> Tensor:
        """Return each row's cluster."""
        return self.head(self.embed(x), observe=False).labels

    @property
    def _trains_encoder(self) -> bool:
        return self.encoder is not None and any(p.requires_grad for p in self.encoder.parameters())

    def _split(self, batch: Any) -> tuple[list[View], Tensor | None]:
        return split_batch(batch, self.encoder, self._input_keys, self._label_key)

    def _classes(self, labels: Tensor | None) -> Tensor | None:
        """Return a training batch's labels if they are to guide the clusters."""
        if self._known and labels is None:
            raise ValueError("known=True needs training batches with labels, −1 where unknown")
        return labels if self._known else None

    def _show(self, batch: Any, encoder: nn.Module, head: ClusteringHead) -> None:
        """Show another head what this module would embed if it had another encoder's weights."""
        views, labels = self._split(batch)
        weights = {name: value.to(self.device) for name, value in encoder.named_parameters()}
        weights |= {name: v.to(self.device, copy=True) for name, v in encoder.named_buffers()}
        inputs = ((views[0],), {}) if isinstance(views[0], Tensor) else ((), views[0])
        z = torch.func.functional_call(cast(nn.Module, self.encoder), weights, *inputs)
        head(z, True, self._classes(labels))

    def _encoder_loss(
        self, views: list[View], z: Tensor, known: Tensor | None, batch_idx: int
    ) -> Tensor:
        """Return the terms that move the encoder, given the first view's embedding ``z``."""
        x, size, graph, clusters = views[0], len(z), self._partners, None
        if graph and len(views) == 1 and _is_measurable(x) and graph.fits(x):
            seed = hash((self.head.random_state, self.global_rank, self.current_epoch, batch_idx))
            other, clusters = graph.draw(x, known, abs(seed))
            views = [x, other]
            # Only rows that come in the shape that they leave in are embeddings already.
            clusters = clusters if x.shape == z.shape else None
        z, temperature, weight = (
            torch.cat([z, *map(self.embed, views[1:])]),
            self.contrast_temperature,
            self.cluster_weight,
        )
        with full_precision(z):
            if len(views) > 1:
                partner = torch.arange(len(z), device=z.device).roll(size)
            else:
                partner = nearest_in_batch(x if _is_measurable(x) else z)
            if clusters is None:
                loss = contrast(z, partner, temperature or _TEMPERATURE)
                weight = 1.0 if weight is None else weight
            else:
                sharp, centred = (
                    temperature or _ADAPTING_TEMPERATURE,
                    isinstance(self.encoder, Adapter),
                )
                loss = contrast_across_clusters(z, clusters, sharp, centred)
            if not weight:
                return loss
            # The head follows the likelihood alone; this term moves only the encoder.
            frozen = {name: value.detach() for name, value in self.head.named_parameters()}
            log_joint = torch.func.functional_call(self.head, frozen, (z, False)).log_joint
            return loss + weight * agreement(log_joint, self.head.active, partner)

    def _step(self, batch: Any, batch_idx: int, stage: str) -> Tensor:
        views, truth = self._split(batch)
        z, known = self.embed(views[0]), self._classes(truth) if stage == "train" else None
        output = self.head(z.detach(), stage == "train", known)
        loss = output.loss
        if self._trains_encoder:
            loss = loss + self._encoder_loss(views, z, known, batch_idx)
        self._record(stage, loss, truth, output.labels)
        return loss

    @torch.compiler.disable
    def _record(self, stage: str, loss: Tensor, truth: Tensor | None, labels: Tensor) -> None:
        size = len(labels)
        self.log(
            f"{stage}_loss", loss, on_step=False, on_epoch=True, batch_size=size, sync_dist=True
        )
        if truth is not None:
            self._labels.setdefault(stage, []).append(torch.stack([truth.long(), labels], 1))

    def on_train_start(self) -> None:
        """Link a sample of the inputs, if they come with one view and train an encoder."""
        trainer, loader = self.trainer, self.trainer.train_dataloader
        if not (self._trains_encoder and can_be_read_again(loader)):
            return

        def read(batch: Any) -> tuple[Tensor | None, Tensor | None]:
            batch = self.on_before_batch_transfer(trainer.precision_plugin.convert_input(batch), 0)
            views, labels = self._split(trainer.strategy.batch_to_device(batch))
            x = views[0] if len(views) == 1 and _is_measurable(views[0]) else None
            return x, self._classes(labels)

        batches, team = trainer.num_training_batches, Team(trainer.world_size > 1)
        batches = len(loader) if batches == math.inf else int(batches)  # type: ignore[arg-type]
        sample = sample_inputs(loader, batches, read, self.head._reservoir.capacity, team)
        if sample is not None:
            inputs, classes = (part.to(self.device) for part in sample)
            spherical = isinstance(self.head._space, Directions)
            self._partners = Partners.among(
                inputs, classes, spherical and inputs.shape[1:] == (self.head.dim,)
            )

    def on_train_end(self) -> None:
        self._partners = None

    def _log_agreement(self, stage: str) -> None:
        mine = [part.cpu() for part in self._labels.pop(stage, [])]
        parts = [part for rank in Team(self.trainer.world_size > 1).gather(mine) for part in rank]
        pairs = [part[part[:, 0] >= 0] if self._known else part for part in parts]
        if sum(map(len, pairs)):
            truth, labels = torch.cat(pairs).mT.numpy()
            scores = {
                "ami": adjusted_mutual_info_score(truth, labels),
                "ari": adjusted_rand_score(truth, labels),
            }
            self.log_dict(
                {f"{stage}_{name}": value for name, value in scores.items()}, sync_dist=True
            )

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self._step(batch, batch_idx, "train")

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self._step(batch, batch_idx, "val")

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self._step(batch, batch_idx, "test")

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self(self._split(batch)[0][0])

    def on_train_epoch_end(self) -> None:
        self._log_agreement("train")

    def on_validation_epoch_end(self) -> None:
        self._log_agreement("val")

    def on_test_epoch_end(self) -> None:
        self._log_agreement("test")

    def configure_callbacks(self) -> list[Callback]:
        given = any(isinstance(callback, SplitMerge) for callback in self.trainer.callbacks)  # type: ignore[attr-defined]
        return [] if given else [SplitMerge()]

    def configure_optimizers(self) -> Any:
        """Return the encoder's optimizer, which the head's follows, and any scheduler."""
        own = [p for p in self.head.parameters() if p.requires_grad]
        in_head = set(map(id, own))
        others = [p for p in self.parameters() if p.requires_grad and id(p) not in in_head]
        optimizer = make_optimizer(self._make_optimizer, others or own, self.lr)
        if others and own:
            accompany(optimizer, geoopt.optim.RiemannianAdam(own, lr=self.lr))
        if self._make_scheduler is None:
            return optimizer
        schedule = self._make_scheduler(optimizer)
        if isinstance(schedule, ReduceLROnPlateau):
            schedule = {"scheduler": schedule, "monitor": "train_loss"}
        return {"optimizer": optimizer, "lr_scheduler": schedule}


@migration("lightning.DeepClustering", 1)
def _with_default_settings(fields: Fields) -> Fields:
    unset = dict.fromkeys(["_make_optimizer", "_make_scheduler", "_label_key", "_partners"])
    return {**fields, **unset, "_known": False, "_input_keys": []}
