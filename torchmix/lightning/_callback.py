"""Split and merge for any LightningModule."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_swa_avg_fn

from .._core.arguments import check_integer
from .._storage.registry import pickled_as
from ..heads import ENDLESS_STEPS, ClusteringHead, copy_heads, heads_in
from ._optimizers import with_companions

_SAMPLES = "torchmix_samples"  # The entry of a checkpoint.


class EncoderTrainer(LightningModule, ABC):
    """A module whose encoder, a child of that name, learns from its head's clusters.

    This is all that :class:`SplitMerge` asks of such a module.
    """

    @property
    @abstractmethod
    def _trains_encoder(self) -> bool:
        """Whether it has an encoder that isn't frozen."""

    @property
    @abstractmethod
    def _follows_clusters(self) -> bool:
        """Whether updates should keep the clusters that it has, and only redraw their borders."""

    @abstractmethod
    def _after_update(self) -> None:
        """Take note that the head has been updated."""

    @abstractmethod
    def _show(self, batch: object, encoder: nn.Module, head: ClusteringHead) -> None:
        """Show another head what this module would embed if it had another encoder's weights."""


def _averaged_model(trainer: Trainer) -> nn.Module | None:
    """Return the copy of the module that a callback averages the weights into."""
    found = (getattr(callback, "_average_model", None) for callback in trainer.callbacks)  # type: ignore[attr-defined]
    return next((model for model in found if model is not None), None)


@pickled_as("lightning.SplitMerge")
class SplitMerge(Callback):
    """Updates every :class:`~torchmix.heads.ClusteringHead` in the module, and logs its K.

    An update comes after an epoch's last batch, so validation and checkpoints see its result.
    Beside Lightning's weight averaging, it keeps the heads out of the average.

    Args:
        every_n_epochs: the epochs from one update to the next.
        start_epoch: the first epoch to end with one, counted from 0.
        every_n_steps: update after so many optimizer steps, and not at epochs' ends. By default a
            first epoch of unknown length, which may never end, has an update every 200 steps and
            before each validation.
        search: whether updates look for clusters anew, or only redraw their borders. By default
            they search, unless ``DeepClustering`` tunes a pretrained encoder on its own neighbours.
            That module searches once before training, whatever ``start_epoch`` is, and its encoder
            learns from those first clusters even if the head's change.

    >>> Trainer(callbacks=[SplitMerge()], logger=False)  # doctest: +ELLIPSIS
    <...Trainer object at ...>
    """

    def __init__(
        self,
        every_n_epochs: int = 1,
        start_epoch: int = 0,
        every_n_steps: int | None = None,
        search: bool | None = None,
    ) -> None:
        check_integer("every_n_steps", every_n_steps, optional=True)
        self.every_n_steps = every_n_steps
        self.search = search
        check_integer("every_n_epochs", every_n_epochs)
        check_integer("start_epoch", start_epoch, 0)
        self.every_n_epochs = every_n_epochs
        self.start_epoch = start_epoch
        # An averaged encoder lags behind, so where its rows can be had it gets a head of its own.
        self._lagging: ClusteringHead | None = None
        self._step = 0  # That of the last look at whether an update is due.

    def _update(self, trainer: Trainer, module: LightningModule) -> None:
        since = trainer.current_epoch - self.start_epoch
        follows = isinstance(module, EncoderTrainer) and module._follows_clusters
        search = not follows if self.search is None else self.search
        for head in filter(None, [*heads_in(module).values(), self._lagging]):
            if since >= 0 and (self.every_n_steps or since % self.every_n_epochs == 0):
                head.update(with_companions(trainer.optimizers), search)
            else:  # By the next update these rows would be stale.
                head._reservoir.clear()
        if isinstance(module, EncoderTrainer):
            module._after_update()

    def _endless(self, trainer: Trainer) -> bool:
        unknown = trainer.num_training_batches == math.inf
        return unknown and trainer.current_epoch == 0 and not self.every_n_steps

    def _restore_averaged_heads(self, trainer: Trainer, module: LightningModule) -> None:
        """Undo the averaging of heads. Callbacks come in any order, so this precedes every use."""
        if (average := _averaged_model(trainer)) is not None and trainer.state.fn == "fit":
            copy_heads(self._lagging or module, average)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not heads_in(pl_module):
            raise ValueError(f"SplitMerge found no ClusteringHead in {type(pl_module).__name__}")

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        heads = list(heads_in(pl_module).values())
        self._step = trainer.global_step
        for head in heads:
            head._check_whole()
        average = _averaged_model(trainer)
        self._lagging = None
        if not isinstance(average, AveragedModel):
            return
        if average.avg_fn is None and average.multi_avg_fn is None:
            average.avg_fn = get_swa_avg_fn()  # The default for a GPU fails on integer buffers.
        if isinstance(pl_module, EncoderTrainer) and pl_module._trains_encoder and len(heads) == 1:
            self._lagging = copy.deepcopy(heads[0])
            copy_heads(average, self._lagging)

    def on_train_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: object,
        batch: object,
        batch_idx: int,
    ) -> None:
        average = _averaged_model(trainer)
        if (
            self._lagging is not None
            and isinstance(pl_module, EncoderTrainer)
            and average is not None
        ):
            with torch.no_grad(), trainer.precision_plugin.forward_context():
                pl_module._show(batch, average.get_submodule("module.encoder"), self._lagging)
        period = self.every_n_steps or (ENDLESS_STEPS if self._endless(trainer) else 0)
        due = period and trainer.global_step // period > self._step // period
        last = trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches
        self._step = trainer.global_step
        if due or (last and not self.every_n_steps):
            self._update(trainer, pl_module)
        self._restore_averaged_heads(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.every_n_steps:  # For an epoch that stopped early; else there are no rows.
            self._update(trainer, pl_module)
        self._restore_averaged_heads(trainer, pl_module)
        heads = heads_in(pl_module)
        for name, head in heads.items():
            key = "n_clusters" if len(heads) == 1 else f"{name}/n_clusters"
            pl_module.log(key, float(head.n_clusters), prog_bar=True, sync_dist=True)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            if trainer.state.fn == "fit" and self._endless(trainer):
                self._update(trainer, pl_module)
            self._restore_averaged_heads(trainer, pl_module)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Keep the rows since the last update, but only where training can resume from them."""
        if trainer.state.status == "running":
            self._restore_averaged_heads(trainer, pl_module)
        if "optimizer_states" in checkpoint:
            reservoirs = {name: head._reservoir for name, head in heads_in(pl_module).items()}
            checkpoint[_SAMPLES] = {
                name: (*reservoir.sample(torch.device("cpu")), int(reservoir.seen))
                for name, reservoir in reservoirs.items()
            }

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        for name, sample in checkpoint.get(_SAMPLES, {}).items():
            heads_in(pl_module)[name]._reservoir.restore(*sample)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._restore_averaged_heads(trainer, pl_module)
        self._lagging = None
        for head in heads_in(pl_module).values():
            head._reservoir.clear()  # What gets shipped must hold no training rows.
