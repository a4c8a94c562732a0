"""A LightningModule that clusters embeddings, and can learn them too."""

import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import torch
from lightning.pytorch import Callback
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from .._core.arguments import check_choice, check_number
from .._core.geoopt import geoopt
from .._core.precision import promote
from .._core.team import Team
from .._storage.registry import pickled_as
from ..families import Family, family_from_settings, family_settings
from ..heads import Adapter, ClusteringHead
from ._batches import split_batch
from ._callback import EncoderTrainer, SplitMerge
from ._encoders import POOLINGS, Pooling, View, encoded, is_measurable
from ._neighbourhoods import Neighbourhoods
from ._objectives import Lesson, encoder_loss
from ._optimizers import OptimizerFactory, accompany, make_optimizer, with_companions
from ._partners import LabelledRows, can_be_read_again, sample_inputs
from ._pretrained import looks_pretrained
from ._supply import PartnerSupply

# A pretrained encoder forgets what it knows at the rate that suits a new one, and sooner still if
# no labels hold it.
_LR = 1e-3
_PRETRAINED_LR = 5e-5
_UNGUIDED_LR = 1e-5


@pickled_as("lightning.DeepClustering")
class DeepClustering(EncoderTrainer):
    """Trains a :class:`~torchmix.heads.ClusteringHead`, on its own or with an ``encoder``.

    A batch is ``x``, ``(x, y)``, two views with or without ``y``, or a dict of those. Labels serve
    to log AMI, ARI and matched accuracy. An encoder learns to tell each row's other view from the
    rest of the batch; with one view, a neighbour from the whole loader stands in.
    ``predict`` gives labels. Pass the encoder again to ``load_from_checkpoint``.

    Args:
        dim: the length of a row or, for the SPD family, the size of a matrix.
        family: a :class:`~torchmix.families.Family` or its name.
        max_clusters: the number of slots.
        temperature: None finds clusters as ``EmbeddingClustering`` does. A number runs the
            split/merge moves of ``DPMixture`` at that temperature.
        memory: the rows in the sample, on each rank.
        random_state: the seed of the first parameters, and of every update.
        n_clusters, min_clusters, min_cluster_size, distance_threshold: the head's bounds.
        encoder: maps a batch of inputs to rows [N, dim]; None takes the inputs as they are. It may
            be a Hugging Face ``AutoModel`` or a ``SentenceTransformer``, on a tokenizer's batches.
        pooling: how tokens become a row: their masked "mean", the first ("cls"), the "last", or a
            function of the encoder's output. "auto" takes the model's own trained embedding if it
            has one, a decoder's last token, and otherwise the mean.
        pretrained: whether the encoder has been trained already. By default its weights tell, and
            any doubt counts as yes.
        lr: the learning rate; by default 1e-3, but for the weights of a pretrained encoder 1e-5,
            or 5e-5 with ``known`` labels.
        contrast_temperature: divides the cosines in the contrastive term; by default by 0.5, by 0.1
            for a pretrained encoder, or by 0.05 for one that adapts embeddings.
        cluster_weight: the weight of the term that puts two views in one cluster; by default 1, or
            0 for either of those.
        optimizer: makes the encoder's optimizer from its parameters, as ``torch.optim.AdamW``
            does; by default Adam. It is given ``lr`` if it takes one and has none of its own.
        scheduler: makes a scheduler from that optimizer, or Lightning's dict that holds one.
        known: whether the labels, which are −1 where unknown, guide the clusters.
        input_key: the entry of a dict batch that holds the inputs, several that the encoder takes
            together, or two for two views.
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
        n_clusters: int | None = None,
        min_clusters: int | None = None,
        min_cluster_size: int = 1,
        distance_threshold: float | None = None,
        pooling: Pooling = "auto",
        pretrained: bool | None = None,
        lr: float | None = None,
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
        check_number("lr", lr, optional=True)
        if not callable(pooling):
            check_choice("pooling", pooling, POOLINGS)
        if not isinstance(pretrained, bool | np.bool_ | None):
            raise ValueError(f"pretrained must be True, False or None, got {pretrained!r}")
        check_number("contrast_temperature", contrast_temperature, optional=True)
        check_number("cluster_weight", cluster_weight, zero=True, optional=True)
        for name, factory in (("optimizer", optimizer), ("scheduler", scheduler)):
            if factory is not None and not callable(factory):
                raise TypeError(
                    f"{name} must be a class or function that makes one, got {factory!r}"
                )
        family = family_from_settings(family) if isinstance(family, dict) else family
        options: dict[str, Any] = {
            "n_clusters": n_clusters,
            "min_clusters": min_clusters,
            "min_cluster_size": min_cluster_size,
            "distance_threshold": distance_threshold,
            "temperature": temperature,
            "memory": memory,
            "random_state": random_state,
        }
        self.head = ClusteringHead(dim, family, max_clusters, **options)
        self.encoder = encoder
        self.pooling = pooling
        self.contrast_temperature = contrast_temperature
        self.cluster_weight = cluster_weight
        self._make_optimizer = optimizer
        self._make_scheduler = scheduler
        self._known = bool(known)
        self._input_keys = [input_key] if isinstance(input_key, str) else list(input_key or ())
        self._label_key = label_key
        # Plain values only, so that a checkpoint loads with weights_only=True.
        options |= {
            "dim": dim,
            "family": family_settings(family),
            "max_clusters": max_clusters,
            "lr": lr,
        }
        options |= {"contrast_temperature": contrast_temperature, "cluster_weight": cluster_weight}
        options |= {"known": self._known, "input_key": self._input_keys, "label_key": label_key}
        options |= {} if callable(pooling) else {"pooling": pooling}
        plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in options.items()}
        self.save_hyperparameters(plain)
        self._labels: dict[str, list[Tensor]] = {}
        self._supply: PartnerSupply | None = None
        self._neighbourhoods: Neighbourhoods | None = None
        self._judges_encoder = pretrained is None
        self._set_rates(looks_pretrained(encoder) if pretrained is None else bool(pretrained))

    def _set_rates(self, pretrained: bool) -> None:
        given = self.hparams["lr"]
        cautious = _PRETRAINED_LR if self._known else _UNGUIDED_LR
        self.lr = given or (cautious if pretrained else _LR)
        self._head_lr = _LR if pretrained and given is None else None
        # A checkpoint records it, since by then every encoder's weights look trained.
        self._pretrained = self.hparams["pretrained"] = pretrained

    def setup(self, stage: str) -> None:
        """Judge a fresh encoder once more, as its weights may have been loaded since."""
        judges = stage == "fit" and self._judges_encoder and not self._pretrained
        if judges and looks_pretrained(self.encoder):
            self._set_rates(True)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Go on as the run began, wherever the choice was left to us."""
        began = checkpoint.get("hyper_parameters", {})
        if self.pooling == "auto":
            self.pooling = self.hparams["pooling"] = began.get("pooling", "mean")
        if self._judges_encoder and began.get("pretrained", self._pretrained) != self._pretrained:
            self._set_rates(began["pretrained"])

    def embed(self, x: View) -> Tensor:
        """Return what the head sees of ``x``, which may be the encoder's keyword arguments."""
        if self.encoder is None:
            return promote(cast(Tensor, x))
        return promote(encoded(self.encoder, x, self.pooling, self.head._space.ndim, self.encoder))

    @torch.no_grad()
    def _embed_quietly(self, x: View) -> Tensor:
        """Embed with no dropout, and leave the encoder's running statistics as they are."""
        modes = {module: module.training for module in self.modules()}
        try:
            with self.trainer.precision_plugin.forward_context():
                return self.eval().embed(x)
        finally:
            for module, training in modes.items():
                module.training = training

    def forward(self, x: View) -> Tensor:
        """Return each row's cluster.

        Args:
            x: a batch of the encoder's inputs, or its keyword arguments.

        Returns:
            Labels [N].
        """
        return self.head(self.embed(x), observe=False).labels

    @property
    def _trains_encoder(self) -> bool:
        return self.encoder is not None and any(p.requires_grad for p in self.encoder.parameters())

    @property
    def _follows_clusters(self) -> bool:
        """Whether a pretrained encoder learns from nothing but its own neighbours."""
        return self._supply is not None and self._supply.follows_clusters

    def _split(self, batch: object) -> tuple[list[View], Tensor | None]:
        return split_batch(batch, self.encoder, self._input_keys, self._label_key)

    def _classes(self, labels: Tensor | None) -> Tensor | None:
        """Return a training batch's labels if they are to guide the clusters."""
        if self._known and labels is None:
            raise ValueError("known=True needs training batches with labels, −1 where unknown")
        return labels if self._known else None

    def _show(self, batch: object, encoder: nn.Module, head: ClusteringHead) -> None:
        views, labels = self._split(batch)
        weights = {name: value.to(self.device) for name, value in encoder.named_parameters()}
        weights |= {name: v.to(self.device, copy=True) for name, v in encoder.named_buffers()}
        own = cast(nn.Module, self.encoder)

        def call(*arguments: object, **keywords: object) -> object:
            return torch.func.functional_call(own, weights, arguments, keywords)

        rows = encoded(own, views[0], self.pooling, head._space.ndim, call)
        head(rows, True, self._classes(labels))

    def _encoder_loss(
        self, views: list[View], z: Tensor, known: Tensor | None, batch_idx: int
    ) -> Tensor:
        """Return the terms that move the encoder, given the first view's embedding ``z``."""
        when = self.head.random_state, self.global_rank, self.current_epoch, batch_idx
        lesson = Lesson(
            views=views,
            z=z,
            known=known,
            seed=abs(hash(when)),
            embed=self.embed,
            head=self.head,
            temperature=self.contrast_temperature,
            cluster_weight=self.cluster_weight,
            shifts=not isinstance(self.encoder, Adapter),
            training=self.training,
        )
        return encoder_loss(lesson, self._supply)

    def _step(self, batch: object, batch_idx: int, stage: str) -> Tensor:
        views, truth = self._split(batch)
        z = self.embed(views[0])
        known = self._classes(truth) if stage == "train" else None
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

    def _first_sample(self, supply: PartnerSupply, team: Team) -> LabelledRows | None:
        """Read the loader once, for inputs that come with one view or for their embeddings."""
        trainer = self.trainer
        loader = self.trainer.train_dataloader
        pretrained = self._pretrained
        watch = Neighbourhoods()
        if not can_be_read_again(loader):
            return None

        def read(batch: object) -> tuple[Tensor | None, Tensor | None]:
            # This is how Lightning prepares a batch: a DataModule's hook comes before ours.
            batch = self._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
            views, labels = self._split(trainer.strategy.batch_to_device(batch))
            x = views[0]
            classes = self._classes(labels)
            if len(views) > 1:
                return None, classes
            if is_measurable(x) and not pretrained:
                if isinstance(self.encoder, Adapter):
                    watch.add(x, self._embed_quietly(x))
                return x, classes
            watch.add(x, z := self._embed_quietly(x))
            if not supply.among_embeddings:
                supply.expect_embeddings(z.shape[1:])
            return z, classes

        self._neighbourhoods = watch
        batches = trainer.num_training_batches
        batches = len(loader) if batches == math.inf else int(batches)  # type: ignore[arg-type]
        return sample_inputs(loader, batches, read, self.head._reservoir.capacity, team)  # type: ignore[arg-type]

    def on_train_start(self) -> None:
        """Find partners for inputs that come with one view."""
        self._judges_encoder = False  # From here on, it is our training that shows in its weights.
        if not self._trains_encoder:
            return
        team = Team(self.trainer.world_size > 1)
        pretrained = self._pretrained
        self._supply = supply = PartnerSupply(self.head, team, pretrained and not self._known)
        if pretrained:
            supply.expect_embeddings(self.head._reservoir.shape)
        if sample := self._first_sample(supply, team):
            supply.begin(sample, lambda: self.head.update(with_companions(self.trainer.optimizers)))

    def _after_update(self) -> None:
        if self._supply:
            self._supply.refresh()

    def on_train_end(self) -> None:
        self._supply = self._neighbourhoods = None

    def _log_agreement(self, stage: str) -> None:
        mine = [part.cpu() for part in self._labels.pop(stage, [])]
        parts = [part for rank in Team(self.trainer.world_size > 1).gather(mine) for part in rank]
        pairs = [part[part[:, 0] >= 0] if self._known else part for part in parts]
        if sum(map(len, pairs)):
            truth, labels = torch.cat(pairs).mT.numpy()
            table = contingency_matrix(truth, labels)
            scores = {
                "ami": adjusted_mutual_info_score(truth, labels),
                "ari": adjusted_rand_score(truth, labels),
                "accuracy": table[linear_sum_assignment(table, maximize=True)].sum() / len(truth),
            }
            self.log_dict(
                {f"{stage}_{name}": value for name, value in scores.items()}, sync_dist=True
            )

    def training_step(self, batch: object, batch_idx: int) -> Tensor:
        return self._step(batch, batch_idx, "train")

    def validation_step(self, batch: object, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self._step(batch, batch_idx, "val")

    def test_step(self, batch: object, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self._step(batch, batch_idx, "test")

    def predict_step(self, batch: object, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self(self._split(batch)[0][0])

    def on_train_epoch_end(self) -> None:
        self._log_agreement("train")
        if self._neighbourhoods:
            self._neighbourhoods.check(self._embed_quietly, self.lr)

    def on_validation_epoch_end(self) -> None:
        self._log_agreement("val")

    def on_test_epoch_end(self) -> None:
        self._log_agreement("test")

    def configure_callbacks(self) -> list[Callback]:
        given = any(isinstance(callback, SplitMerge) for callback in self.trainer.callbacks)  # type: ignore[attr-defined]
        return [] if given else [SplitMerge()]

    def configure_optimizers(self) -> OptimizerLRScheduler:
        """Return the encoder's optimizer, which the head's follows, and any scheduler."""
        own = [p for p in self.head.parameters() if p.requires_grad]
        in_head = set(map(id, own))
        others = [p for p in self.parameters() if p.requires_grad and id(p) not in in_head]
        optimizer = make_optimizer(
            self._make_optimizer, others or own, self.lr if others else self._head_lr or self.lr
        )
        if others and own:
            accompany(optimizer, geoopt.optim.RiemannianAdam(own, lr=self._head_lr or self.lr))
        if self._make_scheduler is None:
            return optimizer
        schedule = self._make_scheduler(optimizer)
        if isinstance(schedule, ReduceLROnPlateau):
            schedule = {"scheduler": schedule, "monitor": "train_loss"}
        return {"optimizer": optimizer, "lr_scheduler": schedule}
