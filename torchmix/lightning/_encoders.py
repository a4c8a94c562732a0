"""Calling an encoder of any library, and pooling what it returns into one row for each input."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from torch import Tensor, nn

#: An encoder's one argument, or its keyword arguments.
View: TypeAlias = Tensor | dict[str, Any]
Pooling: TypeAlias = str | Callable[[Any], Tensor]
# The entries of an output that may hold the embedding, best first.
_OUTPUTS = "sentence_embedding", "text_embeds", "image_embeds", "last_hidden_state", "pooler_output"


def _comes_from(module: nn.Module | None, *packages: str) -> bool:
    return any(kind.__module__.split(".")[0] in packages for kind in type(module).__mro__)


def takes_a_dict(encoder: nn.Module | None) -> bool:
    """Tell whether its one argument is the tokenizer's whole batch."""
    return _comes_from(encoder, "sentence_transformers")


def is_pretrained(encoder: nn.Module | None) -> bool:
    """Tell whether any part of it is from a library of pretrained models."""
    libraries = "transformers", "sentence_transformers", "timm", "open_clip"
    return encoder is not None and any(_comes_from(part, *libraries) for part in encoder.modules())


def arguments(encoder: nn.Module, x: View) -> tuple[tuple[View, ...], dict[str, Any]]:
    """Return the positional and keyword arguments that give a view to an encoder."""
    if isinstance(x, Tensor):
        return (x,), {}
    return ((dict(x),), {}) if takes_a_dict(encoder) else ((), x)


def pooled(output: object, x: View, pooling: Pooling) -> Tensor:
    """Return rows from an encoder's output. A plain tensor is pooled only under a mask."""
    if callable(pooling):
        return pooling(output)
    mask = None if isinstance(x, Tensor) else x.get("attention_mask")
    if isinstance(output, Tensor) and (mask is None or output.shape[:-1] != mask.shape):
        return output
    if isinstance(output, Mapping):
        output = next((output[key] for key in _OUTPUTS if output.get(key) is not None), output)
    elif isinstance(output, tuple | list):
        output = output[0]
    if not isinstance(output, Tensor):
        found = list(output) if isinstance(output, Mapping) else type(output).__name__
        raise ValueError(
            f"expected the encoder to return a tensor or one of {_OUTPUTS}, got {found}; give "
            "pooling a function that takes the rows out of its output"
        )
    if output.ndim == 4:  # A convolutional network's maps, [N, channels, height, width].
        return output.mean((2, 3))
    if output.ndim == 2 or pooling == "cls":
        return output if output.ndim == 2 else output[:, 0]
    if mask is None or mask.shape != output.shape[:2]:
        return output.mean(1)
    real = (mask != 0).unsqueeze(2)
    return output.float().where(real, 0).sum(1) / real.sum(1).clamp_min(1)
