"""Split and merge for any LightningModule."""

from lightning.pytorch import Callback, LightningModule, Trainer

from .._core.arguments import check_integer
from .._storage.registry import pickled_as
from ..heads import ClusteringHead


@pickled_as("lightning.SplitMerge")
class SplitMerge(Callback):
    """Updates every :class:`~torchmix.heads.ClusteringHead` in the module, and logs its K.

    An update comes after an epoch's last batch, so validation and checkpoints see its result.

    Args:
        every_n_epochs: the epochs from one update to the next.
        start_epoch: the first epoch to end with one, counted from 0.

    >>> Trainer(callbacks=[SplitMerge()], logger=False)  # doctest: +ELLIPSIS
    <...Trainer object at ...>
    """

    def __init__(self, every_n_epochs: int = 1, start_epoch: int = 0) -> None:
        check_integer("every_n_epochs", every_n_epochs)
        check_integer("start_epoch", start_epoch, 0)
        self.every_n_epochs, self.start_epoch = every_n_epochs, start_epoch

    def _heads(self, module: LightningModule) -> dict[str, ClusteringHead]:
        heads = {
            name: part for name, part in module.named_modules() if isinstance(part, ClusteringHead)
        }
        if not heads:
            raise ValueError(f"SplitMerge found no ClusteringHead in {type(module).__name__}")
        return heads

    def _update(self, trainer: Trainer, module: LightningModule) -> None:
        since = trainer.current_epoch - self.start_epoch
        for head in self._heads(module).values():
            if since >= 0 and since % self.every_n_epochs == 0:
                head.update(trainer.optimizers)
            else:  # By the next update these rows would be stale.
                head._reservoir.clear()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._heads(pl_module)

    def on_train_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: object,
        batch: object,
        batch_idx: int,
    ) -> None:
        if trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches:
            self._update(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._update(trainer, pl_module)  # For an epoch that stopped early; else there are no rows.
        heads = self._heads(pl_module)
        for name, head in heads.items():
            key = "n_clusters" if len(heads) == 1 else f"{name}/n_clusters"
            pl_module.log(key, float(head.n_clusters), prog_bar=True, sync_dist=True)
