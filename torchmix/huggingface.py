"""Clustering heads under ``transformers.Trainer``."""

from collections.abc import Sized
from typing import Any

try:
    from transformers import TrainerCallback, TrainerControl, TrainerState
except ImportError as error:
    raise ImportError(
        "torchmix.huggingface needs transformers: install torchmix's 'huggingface' extra"
    ) from error

from torch import nn

from ._core.arguments import check_integer
from .heads import ENDLESS_STEPS, heads_in

__all__ = ["SplitMergeCallback"]


class SplitMergeCallback(TrainerCallback):
    """Updates every :class:`~torchmix.heads.ClusteringHead` in a Trainer's model, and logs its K.

    Args:
        every_n_steps: the optimizer steps from one update to the next. By default there is one
            after each epoch or, if the data has no length, every 200 steps and before evaluating.

    >>> SplitMergeCallback(500).every_n_steps
    500
    """

    def __init__(self, every_n_steps: int | None = None) -> None:
        check_integer("every_n_steps", every_n_steps, optional=True)
        self.every_n_steps, self._endless = every_n_steps, False

    def _update(self, state: TrainerState, model: nn.Module, optimizer: object) -> None:
        heads, record = heads_in(model), {"step": float(state.global_step)}
        for name, head in heads.items():
            key = "n_clusters" if len(heads) == 1 else f"{name}/n_clusters"
            record[key] = head.update([optimizer] if optimizer else [])  # type: ignore[list-item]
        state.log_history.append(record)

    def on_train_begin(
        self, args: object, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        if not (heads := heads_in(kwargs["model"])):
            name = type(kwargs["model"]).__name__
            raise ValueError(f"SplitMergeCallback found no ClusteringHead in {name}")
        for head in heads.values():
            head._check_whole()
        self._endless = not isinstance(getattr(kwargs["train_dataloader"], "dataset", ()), Sized)

    def on_step_end(
        self, args: object, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        period = self.every_n_steps or (ENDLESS_STEPS if self._endless else 0)
        # The Trainer evaluates and saves before it ends an epoch.
        last = control.should_training_stop or (not period and float(state.epoch or 0).is_integer())
        evaluating = self._endless and not self.every_n_steps and control.should_evaluate
        if last or evaluating or (period and state.global_step % period == 0):
            self._update(state, kwargs["model"], kwargs.get("optimizer"))

    def on_train_end(
        self, args: object, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        for head in heads_in(kwargs["model"]).values():
            head._reservoir.clear()  # What gets shipped must hold no training rows.
