"""Clustering heads under ``transformers.Trainer``."""

import inspect
from collections.abc import Sized
from typing import Any

try:
    from transformers import Trainer, TrainerCallback, TrainerControl, TrainerState
except ImportError as error:
    raise ImportError(
        "torchmix.huggingface needs transformers: install torchmix's 'huggingface' extra"
    ) from error

from torch import nn

from ._core.arguments import check_integer
from .heads import ENDLESS_STEPS, ClusteringHead, heads_in

__all__ = ["SplitMergeCallback"]


def _heads(model: nn.Module) -> dict[str, ClusteringHead]:
    """Return a model's heads, without the idle originals of those that PEFT has copied to save."""
    found = heads_in(model)
    return {name: head for name, head in found.items() if "original_module" not in name.split(".")}


def _log(record: dict[str, float], control: TrainerControl) -> None:
    """Log through the Trainer that is calling, so that its reporters get the record too."""
    # A callback is handed no Trainer, and what it adds in on_log comes after the reporters' turn.
    frame = inspect.currentframe()
    while frame and not isinstance(frame.f_locals.get("self"), Trainer):
        frame = frame.f_back
    if frame:
        due = control.should_log  # Logging clears it, and this step's loss would be lost.
        frame.f_locals["self"].log(record)
        control.should_log = due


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
        self.every_n_steps = every_n_steps
        self._endless = False

    def _update(self, control: TrainerControl, model: nn.Module, optimizer: Any) -> None:
        heads = _heads(model)
        record: dict[str, float] = {}
        for name, head in heads.items():
            key = "n_clusters" if len(heads) == 1 else f"{name}/n_clusters"
            record[key] = head.update([optimizer] if optimizer else [])
        _log(record, control)

    def on_train_begin(
        self, args: object, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        if not (heads := _heads(kwargs["model"])):
            name = type(kwargs["model"]).__name__
            raise ValueError(f"SplitMergeCallback found no ClusteringHead in {name}")
        for name, head in heads.items():
            head._check_whole()
            if hasattr(kwargs["model"], "peft_config") and "modules_to_save" not in name.split("."):
                raise ValueError(
                    f"PEFT would neither train nor save the head {name}; give its config "
                    f"modules_to_save=[{name.rpartition('.')[2]!r}]"
                )
        self._endless = not isinstance(getattr(kwargs["train_dataloader"], "dataset", ()), Sized)

    def on_step_end(
        self, args: object, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        period = self.every_n_steps or (ENDLESS_STEPS if self._endless else 0)
        # The Trainer evaluates and saves before it ends an epoch.
        last = control.should_training_stop or (not period and float(state.epoch or 0).is_integer())
        evaluating = self._endless and not self.every_n_steps and control.should_evaluate
        if last or evaluating or (period and state.global_step % period == 0):
            self._update(control, kwargs["model"], kwargs.get("optimizer"))

    def on_train_end(
        self, args: object, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        for head in heads_in(kwargs["model"]).values():
            head._reservoir.clear()  # What gets shipped must hold no training rows.
