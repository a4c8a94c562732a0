"""Modules that survive being built on the meta device, and Hugging Face's ``from_pretrained``."""

from typing import Any

import torch
from torch import Tensor, nn

# transformers sets this on each tensor that it has loaded, and then on each module. In between it
# puts uninitialised memory in place of the tensors that the checkpoint lacks, and initialises only
# the kinds of layer that it knows.
_LOADED = "_is_hf_initialized"


def was_loaded(value: Tensor) -> bool:
    """Tell whether transformers filled this tensor from a checkpoint."""
    return getattr(value, _LOADED, False)


class Resettable(nn.Module):
    """A module with ``reset_parameters``, which it applies to whatever a checkpoint lacked."""

    def _initial_values(self) -> dict[str, Tensor]:
        """Return starting values for this module's own parameters and buffers, by name."""
        raise NotImplementedError

    def _after_loading(self) -> None:
        """Restore what a loader's plain tensors have lost."""

    @torch.no_grad()
    def _reset(self, names: set[str] | None = None) -> None:
        tensors = dict([*self.named_parameters(), *self.named_buffers()])
        with torch.device("cpu"):
            values = self._initial_values()
        for name, value in values.items():
            if names is None or name in names:
                tensors[name].copy_(value)

    def reset_parameters(self) -> None:
        """Give this module's own parameters valid starting values, as after ``to_empty``."""
        self._reset()

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        vars(self).pop("_replaced", None)
        self._after_loading()

    def __setattr__(self, name: str, value: Any) -> None:
        tensors = {**vars(self).get("_parameters", {}), **vars(self).get("_buffers", {})}
        super().__setattr__(name, value)
        if name == _LOADED and value:
            if replaced := vars(self).pop("_replaced", None):
                self._reset(set(replaced))
                self._after_loading()
        elif tensors.get(name) is not None and isinstance(value, Tensor):
            others = [other for other in vars(self).get("_replaced", ()) if other != name]
            if was_loaded(value):
                vars(self)["_replaced"] = others
                self._after_loading()
            elif type(value) in (Tensor, nn.Parameter):
                vars(self)["_replaced"] = [*others, name]
