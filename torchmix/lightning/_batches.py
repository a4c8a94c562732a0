"""Finding the views and the labels in a batch."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from ..data import describe_batch
from ._encoders import View, takes_a_dict

_LABEL_KEYS = "y", "label", "labels", "target", "targets"


def _refuse(batch: object, why: str) -> ValueError:
    return ValueError(
        "expected a batch x, (x, y), (view, view), (view, view, y) or a dict of such tensors, got "
        f"a {describe_batch(batch)}: {why}"
    )


def _keywords(batch: Mapping[str, Any], encoder: nn.Module | None) -> dict[str, Any]:
    """Return the entries that the encoder names as its arguments, if they are all that it needs."""
    arguments = inspect.signature(encoder.forward).parameters.values() if encoder else ()
    named = [p for p in arguments if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    if takes_a_dict(encoder) or (not named and any(p.kind == p.VAR_KEYWORD for p in arguments)):
        return {name: value for name, value in batch.items() if isinstance(value, Tensor)}
    if any(p.default is p.empty and p.name not in batch for p in named):
        return {}
    return {p.name: batch[p.name] for p in named if p.name in batch}


def _dict_views(fields: Mapping[str, Any], encoder: nn.Module | None) -> list[View]:
    """Return the entries that can be inputs. Ids, texts and the like have no second axis."""
    tensors = [v for v in fields.values() if isinstance(v, Tensor) and v.shape[1:].numel() > 1]
    floats = [value for value in tensors if value.is_floating_point()]
    keywords = _keywords(fields, encoder)
    if len(keywords) > 1 or (keywords and len(floats) != 2):
        return [keywords]
    found = floats or tensors
    twins = len(floats) == 2 and floats[0].shape == floats[1].shape
    return [*found] if len(found) == 1 or twins else [*keywords.values()]


def _unwrapped(view: View, encoder: nn.Module | None) -> View:
    """Return an encoder's first argument as a plain tensor, if it is the only one."""
    if isinstance(view, dict) and len(view) == 1 and not takes_a_dict(encoder):
        names = inspect.signature(encoder.forward).parameters if encoder else view
        return view.get(next(iter(names)), view)
    return view


def _split_dict(
    batch: Mapping[str, Any],
    encoder: nn.Module | None,
    keys: Sequence[str] | None,
    label: str | None,
) -> tuple[list[View], Tensor | None]:
    if missing := [key for key in keys or () if key not in batch]:
        raise _refuse(batch, f"it has no entry {missing[0]!r}")
    label = label or next((k for k in _LABEL_KEYS if isinstance(batch.get(k), Tensor)), None)
    others = {key: value for key, value in batch.items() if key != label}
    chosen = {key: batch[key] for key in keys or ()}
    # Entries that the encoder takes together are one view, and a mask is never a view of its own.
    together = len(_keywords(chosen, encoder)) == len(chosen) or "attention_mask" in chosen
    views = ([chosen] if together else [*chosen.values()]) if keys else _dict_views(others, encoder)
    views = [_unwrapped(view, encoder) for view in views]
    if not views:
        raise _refuse(batch, "name the entry that holds the inputs with input_key")
    return views, batch.get(label or "")


def split_batch(
    batch: object, encoder: nn.Module | None, keys: Sequence[str] | None, label_key: str | None
) -> tuple[list[View], Tensor | None]:
    """Return a batch's one or two views, and its labels [N] if it has any."""
    parts: list[Any] = list(batch) if isinstance(batch, list | tuple) else [batch]
    if parts and isinstance(parts[0], list | tuple):
        parts = [*parts[0], *parts[1:]]
    views: list[View] = []
    labels = None
    while parts and isinstance(parts[0], Mapping) and len(views) < 2:
        found, labels = _split_dict(parts.pop(0), encoder, keys, label_key)
        views += found
    if not all(isinstance(part, Tensor) for part in parts) or not (parts or views):
        raise _refuse(batch, "not all of it is tensors")
    if not views:
        twins = len(parts) > 1 and parts[1].ndim == parts[0].ndim and parts[1].shape[1:] != (1,)
        views, parts = parts[: 1 + twins], parts[1 + twins :]
    if len(parts) > 1 or len(views) > 2:
        raise _refuse(batch, "it has too many parts")
    labels = parts[0] if parts else labels
    return views, None if labels is None else labels.flatten()
