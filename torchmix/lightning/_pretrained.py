"""Telling a pretrained encoder from a fresh one, by its weights."""

import torch
from torch import Tensor, nn

from ..heads import Adapter

_LINEAR = nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose2d
# Half precision can round a weight past its bound.
_ROUNDING = 1.01


def _normalises(layer: nn.Module) -> bool:
    return "Norm" in type(layer).__name__ and bool(_own_weights(layer))


def _own_weights(layer: nn.Module) -> list[Tensor]:
    statistics = getattr(layer, "running_mean", None), getattr(layer, "running_var", None)
    return [v for v in (*layer.parameters(recurse=False), *statistics) if v is not None]


def _is_constant(value: Tensor) -> bool:
    return bool((value == value.flatten()[:1]).all())


def _is_fresh(layer: nn.Module, beside_norms: bool) -> bool:
    """Tell whether a layer's own weights surely are as they were initialised.

    ``beside_norms`` says that the encoder has normalisation layers. No training leaves those as
    they were, so they vouch for layers whose own start could have been anything.
    """
    weights = _own_weights(layer)
    if all(map(_is_constant, weights)) or isinstance(layer, Adapter):
        return True
    if _normalises(layer):
        return False
    if isinstance(layer, _LINEAR):
        bound = layer.weight[0].numel() ** -0.5
        unbiased = beside_norms if layer.bias is None else _is_constant(layer.bias)
        return unbiased or bool(layer.weight.abs().max() <= _ROUNDING * bound)
    if isinstance(layer, nn.RNNBase):
        return all(value.abs().max() <= _ROUNDING * layer.hidden_size**-0.5 for value in weights)
    if isinstance(layer, nn.Embedding | nn.EmbeddingBag) and not beside_norms:
        rows = layer.weight[layer.weight.any(1)].double()  # The padding's row is zero.
        # They start as standard normal draws, whose mean square has a standard error of √(2/n).
        return bool((rows.square().mean() - 1).abs() < 5 * (2 / rows.numel()) ** 0.5)
    return beside_norms


@torch.no_grad()
def looks_pretrained(encoder: nn.Module | None) -> bool:
    """Tell whether any of its weights may have been trained. Doubt counts as yes."""
    if encoder is None:
        return False
    if any(map(nn.parameter.is_lazy, encoder.parameters())):
        return False
    if any(parameter.is_meta for parameter in encoder.parameters()):
        return True
    beside_norms = any(map(_normalises, encoder.modules()))
    return not all(_is_fresh(layer, beside_norms) for layer in encoder.modules())
