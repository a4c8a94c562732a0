"""Calling an encoder of any library, and pooling what it returns into one row for each input."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeGuard

import torch
from torch import Tensor, nn

from .._core.indices import arange_like
from .._core.vectors import along_first

#: An encoder's one argument, or its keyword arguments.
View: TypeAlias = Tensor | dict[str, Any]
Pooling: TypeAlias = str | Callable[[Any], Tensor]
POOLINGS = "auto", "mean", "cls", "last"
# The entries of an output that hold a model's own embedding, and then those of its tokens.
_EMBEDDINGS = "sentence_embedding", "text_embeds", "image_embeds"
_TOKENS = "last_hidden_state"
_POOLED = "pooler_output"


def _comes_from(module: nn.Module | None, *packages: str) -> bool:
    return any(kind.__module__.split(".")[0] in packages for kind in type(module).__mro__)


def takes_a_dict(encoder: nn.Module | None) -> bool:
    """Tell whether its one argument is the tokenizer's whole batch."""
    return _comes_from(encoder, "sentence_transformers")


def _padded_on_the_right(x: dict[str, Any]) -> dict[str, Any]:
    """Move each text to the start of its row, where a model with absolute positions expects it."""
    mask = x.get("attention_mask")
    if not isinstance(mask, Tensor) or mask.ndim != 2:
        return x
    length = mask.shape[1]
    place = (torch.arange(length, device=mask.device) + _first_token(mask)[:, None]) % length
    row = arange_like(mask)[:, None]
    return {
        name: value[row, place] if getattr(value, "shape", ())[:2] == mask.shape else value
        for name, value in x.items()
    }


@torch.compiler.disable
def _prompted(encoder: Any, x: dict[str, Any]) -> dict[str, Any]:
    """Give a SentenceTransformer's texts its default prompt, which only its ``encode`` adds."""
    prompt = encoder.prompts.get(encoder.default_prompt_name)
    if not prompt or "input_ids" not in x or "prompt_length" in x:
        return x
    tokenizer = encoder.tokenizer
    added = set(tokenizer.all_special_ids) - {tokenizer.unk_token_id}

    def text(ids: list[int]) -> str:
        words = [token for token in ids if token not in added]
        return tokenizer.decode(words, clean_up_tokenization_spaces=False)

    texts = [*map(text, x["input_ids"].tolist())]
    for some in filter(None, encoder.prompts.values()):
        opening = text(tokenizer(some.rstrip())["input_ids"])
        if all(one.startswith(opening) for one in texts):
            prompt = some  # The user has written one in, but its pooling must know how long it is.
            space = some[len(some.rstrip()) :]
            texts = [one.removeprefix(opening).removeprefix(space) for one in texts]
            break
    batch = encoder.preprocess(texts, prompt=prompt)
    device = x["input_ids"].device
    return {k: v.to(device) if isinstance(v, Tensor) else v for k, v in batch.items()}


def _first_token(mask: Tensor) -> Tensor:
    return (mask != 0).long().argmax(1)


def _has_trained_pooler(encoder: nn.Module) -> bool:
    """BERT's kind of pooler is a dense layer for one training task, or was never trained at all."""
    linear = [name for name, layer in encoder.named_modules() if isinstance(layer, nn.Linear)]
    return not any("pooler" in name.split(".") for name in linear)


def _chosen_output(output: object, encoder: nn.Module, pooling: str) -> Tensor:
    if isinstance(output, Mapping):
        own = (_POOLED,) if pooling == "auto" and _has_trained_pooler(encoder) else ()
        keys = *_EMBEDDINGS, *own, _TOKENS, _POOLED
        output = next((output[key] for key in keys if output.get(key) is not None), output)
    elif isinstance(output, tuple | list):
        output = output[0]
    if not isinstance(output, Tensor):
        found = list(output) if isinstance(output, Mapping) else type(output).__name__
        raise ValueError(
            f"expected the encoder to return a tensor or one of {(*_EMBEDDINGS, _TOKENS)}, got "
            f"{found}; give pooling a function that takes the rows out of its output"
        )
    return output


def _pooled(tokens: Tensor, mask: object, pooling: str) -> Tensor:
    """Return one row [N, D] for each input's ``tokens`` [N, T, D]."""
    if not isinstance(mask, Tensor) or mask.shape != tokens.shape[:2]:
        mask = torch.ones_like(tokens[:, :, 0])
    if pooling == "mean":
        real = (mask != 0).unsqueeze(2)
        return tokens.float().where(real, 0).sum(1) / real.sum(1).clamp_min(1)
    if pooling == "cls":
        place = _first_token(mask)
    else:
        place = mask.shape[1] - 1 - _first_token(mask.flip(1))
    return tokens.take_along_dim(along_first(place, tokens), 1)[:, 0]


def encoded(
    encoder: nn.Module, x: View, pooling: Pooling, row_axes: int, call: Callable[..., Any]
) -> Tensor:
    """Return rows of so many axes, from a ``call`` that stands for the encoder's own."""
    if isinstance(x, Tensor):
        output = call(x)
    elif takes_a_dict(encoder):
        output = call(dict(_prompted(encoder, x)))
    else:
        # A user's own module or pooling may count on where the padding is.
        if _comes_from(encoder, "transformers", "peft") and not callable(pooling):
            x = _padded_on_the_right(x)
        output = call(**x)
    if callable(pooling):
        return pooling(output)
    output = _chosen_output(output, encoder, pooling)
    if output.ndim <= 2 or row_axes > 1:
        return output
    if output.ndim > 3:  # A convolutional network's maps, [N, channels, height, width].
        return output.flatten(2).mean(2)
    if pooling == "auto":  # Only a decoder's last token has seen the whole text.
        decoder = any(getattr(layer, "is_causal", False) is True for layer in encoder.modules())
        pooling = "last" if decoder else "mean"
    return _pooled(output, None if isinstance(x, Tensor) else x.get("attention_mask"), pooling)


def is_measurable(view: View) -> TypeGuard[Tensor]:
    """Tell whether distances between inputs mean something, as those between token ids don't."""
    return isinstance(view, Tensor) and (view.is_floating_point() or view.dtype == torch.uint8)
