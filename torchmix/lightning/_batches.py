"""A training batch as views and labels, with the entries that an encoder takes together as one."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from ..data import LABEL_KEYS, BatchReader, describe_batch, fields_of
from ._encoders import View, takes_a_dict

_READER = BatchReader(ndim=None, collated=True, remedy="name the inputs with input_key, in a dict")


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
        return {k: v for k, v in batch.items() if isinstance(v, Tensor) or k == "prompt_length"}
    if any(p.default is p.empty and p.name not in batch for p in named):
        return {}
    return {p.name: batch[p.name] for p in named if p.name in batch}


def _dict_views(fields: Mapping[str, Any], encoder: nn.Module | None) -> list[View]:
    """Return the encoder's arguments, unless it names just one of two views."""
    keywords = _keywords(fields, encoder)
    if len(keywords) > 1:
        return [keywords]
    try:
        views = [fields[key] for key in _READER.views(fields)]
    except ValueError:
        if not keywords:
            raise
        views = []
    return [keywords] if keywords and len(views) < 2 else views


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
) -> tuple[list[View], list[Tensor]]:
    if missing := [key for key in keys or () if key not in batch]:
        raise _refuse(batch, f"it has no entry {missing[0]!r}")
    label = label or next((k for k in LABEL_KEYS if isinstance(batch.get(k), Tensor)), None)
    others = {key: value for key, value in batch.items() if key != label}
    chosen = {key: batch[key] for key in keys or ()}
    # Entries that the encoder takes together are one view, and a mask is never a view of its own.
    together = len(_keywords(chosen, encoder)) == len(chosen) or "attention_mask" in chosen
    views = ([chosen] if together else [*chosen.values()]) if keys else _dict_views(others, encoder)
    labels = [batch[label]] if label and label in batch else []
    return [_unwrapped(view, encoder) for view in views], labels


def _classes(labels: Tensor, batch: object) -> Tensor:
    """Return labels [N]. One-hot or soft ones give their likeliest class, and −1 if all zero."""
    if labels.shape[1:].numel() == 1:
        return labels.flatten()
    totals = labels.float().sum(-1)
    if labels.ndim > 2 or not ((labels >= 0).all() & (totals < 1.01).all()):
        raise _refuse(batch, f"its tensor {list(labels.shape)} is neither a view nor labels")
    return labels.float().argmax(1).where(totals > 0, -1)


def split_batch(
    batch: Any, encoder: nn.Module | None, keys: Sequence[str] | None, label_key: str | None
) -> tuple[list[View], Tensor | None]:
    """Return a batch's one or two views, and its labels [N] if it has any."""
    parts = [*fields_of(batch).values()] if isinstance(batch, list | tuple) else [batch]
    views: list[View] = []
    labels: list[Tensor] = []
    while parts and isinstance(parts[0], Mapping):
        found, labels = _split_dict(parts.pop(0), encoder, keys, label_key)
        views += found
    if not views and len(parts) == 1 and isinstance(parts[0], Tensor):
        return parts, None
    if not views:
        places = _READER.views(batch)
        views = [parts[place] for place in places]
        parts = parts[places[-1] + 1 :]  # What comes before the inputs is ids.
    labels = [part for part in parts if isinstance(part, Tensor)] or labels
    if len(labels) > 1 or len(views) > 2:
        raise _refuse(batch, "it has too many parts")
    return views, _classes(labels[0], batch) if labels else None
