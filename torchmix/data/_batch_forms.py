"""Finding the rows in whatever a loader gives, by its contents.

A batch may be an array, a list of rows, a list of samples, or a tuple or dict of fields of which
one holds the rows. Where that is in doubt the answer is an error, never a guess.
"""

import itertools
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

Key = str | int | None
LABEL_KEYS = "y", "label", "labels", "target", "targets"


def shape_of(value: object) -> tuple[int, ...] | None:
    """Return the shape of an array or of evenly nested lists of numbers, and else None."""
    if isinstance(value, list | tuple):
        kinds = set(map(type, value))
        if all(issubclass(kind, numbers.Number) for kind in kinds):
            return (len(value),)
        shapes = set(map(shape_of, value))
        inner = shapes.pop()
        return None if shapes or inner is None else (len(value), *inner)
    if isinstance(value, numbers.Number):
        return ()
    if not hasattr(value, "shape"):
        return None
    if getattr(getattr(value, "dtype", None), "kind", "f") in "OSUT":
        cells = np.asarray(value)
        return shape_of(cells.tolist()) if cells.ndim else None
    return tuple(value.shape)


def describe(value: object, depth: int = 0) -> str:
    """Show a batch's form in a few words."""
    kind = type(value).__name__
    if isinstance(value, Mapping) and depth < 3:
        entries = (f"{key!r}: {describe(item, depth + 1)}" for key, item in value.items())
        return f"{kind} {{{', '.join(itertools.islice(entries, 12))}}}"
    if isinstance(value, list | tuple) and depth < 3:
        forms = [describe(item, depth + 1) for item in value[:6]]
        alike = len(set(forms)) == 1
        return f"{kind} of {len(value)} " + (f"× {forms[0]}" if alike else f"({', '.join(forms)})")
    return f"{kind} {list(value.shape)}" if hasattr(value, "shape") else kind


def _is_empty(value: object) -> bool:
    if isinstance(value, Mapping | list | tuple):
        return all(map(_is_empty, value.values() if isinstance(value, Mapping) else value))
    return tuple(getattr(value, "shape", ()))[:1] == (0,)


def _first_leaf(value: Any) -> Any:
    while isinstance(value, list | tuple) and value:
        value = value[0]
    return value


def _holds_integers(value: Any) -> bool:
    leaf = _first_leaf(value)
    if isinstance(leaf, Tensor):
        return not leaf.is_floating_point()
    if isinstance(leaf, numbers.Number):  # A row of floats may well start with a plain 0.
        return np.asarray(value).dtype.kind in "biu"
    return getattr(getattr(leaf, "dtype", None), "kind", "f") in "biu"


def _is_list_of_vectors(value: object) -> bool:
    if not isinstance(value, list | tuple):
        return False
    leaf = _first_leaf(value)
    return isinstance(leaf, Tensor) and leaf.ndim == 1


def _uncollate(value: Any) -> Tensor:
    """Undo the default collation of rows that were lists: it gives a tensor for each position."""
    return value if isinstance(value, Tensor) else torch.stack(list(map(_uncollate, value)), 1)


def _may_be_collated(value: Any) -> bool:
    """Tell whether these could be columns that collation has made of Python's floats."""
    return _first_leaf(value).dtype == torch.float64 and isinstance(value, list) and len(value) > 1


def _is_indicator(value: Any) -> bool:
    """Tell whether a table holds only zeros and ones, as one-hot labels and masks do."""
    if len(shape_of(value) or ()) != 2 or _is_list_of_vectors(value):
        return False
    values = value if isinstance(value, Tensor) else np.asarray(value)
    return bool(((values == 0) | (values == 1)).all())


def _is_view_of(first: Any, other: Any) -> bool:
    """Tell whether a field can be another view of the same inputs. Crops and texts vary in size."""
    shape = shape_of(first) or ()
    theirs = shape_of(other) or ()
    integers = _holds_integers(first)
    if len(shape) != len(theirs) or integers != _holds_integers(other):
        return False
    if len(shape) == 2 and not integers and shape != theirs:
        return False
    return not _is_indicator(other) or _is_indicator(first)


def fields_of(batch: Any) -> dict[Any, Any]:
    """Return a batch's fields by name or position. Those of ``((view, view), y)`` are three."""
    if isinstance(batch, Mapping):
        return dict(batch)
    nested = batch and isinstance(batch[0], list | tuple) and batch[0]
    if nested and all(isinstance(v, Mapping) or getattr(v, "ndim", 0) > 1 for v in nested):
        return dict(enumerate([*nested, *batch[1:]]))
    return dict(enumerate(batch))


@dataclass(frozen=True)
class BatchReader:
    """Finds rows of ``ndim`` axes, helped by what is known of where the batches come from.

    With no ``ndim`` it finds an encoder's inputs, which are tensors of any number of axes.
    """

    ndim: Any
    key: Key = None
    batch_size: int | None = None  # A DataLoader's.
    collated: bool = False  # By torch's default, which makes every sequence one of fields.
    samples: bool = False  # Whether each item is one sample, as a Dataset's is.
    remedy: str = "name one with torchmix.data.Keyed(loader, key)"

    def _refuse(self, batch: object, why: str) -> ValueError:
        return ValueError(f"expected batches of rows, got a {describe(batch)}: {why}")

    def blocks(self, batch: Any) -> list[Any]:
        """Return array-likes that hold a batch's rows, in order; each is one row or several."""
        if _is_empty(batch):
            return []
        if isinstance(batch, list | tuple) and not self.collated and self._lists_samples(batch):
            each = BatchReader(self.ndim, self.key, samples=True)
            return [block for sample in batch for block in each.blocks(sample)]
        rows = self._choose(batch) if self._has_fields(batch) else batch
        shape = shape_of(rows)
        if shape is None:  # Reading it will say which row or column is at fault.
            return [rows]
        if _is_empty(rows):
            return []
        if _is_list_of_vectors(rows):
            if self.collated:
                rows = _uncollate(rows)
            elif _may_be_collated(rows) and not len(rows) <= (self.batch_size or 0) != shape[-1]:
                raise self._refuse(batch, "these may be rows or collated columns; stack the rows")
        single = len(shape) == self.ndim and (self.batch_size or 1) == 1
        if len(shape) != self.ndim + 1 and not single:
            raise self._refuse(batch, f"a batch of these rows has {self.ndim + 1} axes")
        return [rows]

    def _lists_samples(self, batch: Sequence[Any]) -> bool:
        """Tell whether a batch is a list of dicts, or of tuples of one form that aren't rows."""
        if batch and all(isinstance(item, Mapping) for item in batch):
            return True
        if not batch or not all(isinstance(item, list | tuple) and item for item in batch):
            return False
        shape = shape_of(batch[0])
        if shape is not None and (
            len(shape) != self.ndim + 1 or isinstance(batch[0], list) or isinstance(batch, tuple)
        ):
            return False
        axes = {tuple(len(shape_of(part) or ()) for part in item) for item in batch}
        return len(axes) == 1 and self.ndim in axes.pop()

    def _has_fields(self, batch: object) -> bool:
        if not isinstance(batch, list | tuple) or not batch:
            return isinstance(batch, Mapping)
        if self.key is not None or hasattr(batch, "_fields"):
            return True
        shape = shape_of(batch)
        if shape is None:
            # Mostly rows of one shape: a list of rows, of which some are missing or ragged.
            shapes = [shape_of(item) for item in batch]
            rows = [found for found in shapes if found and len(found) == self.ndim]
            return len(batch) < 4 or len(rows) <= len(batch) / 2 or self.collated
        if len(shape) <= self.ndim and not self.collated:
            return False
        if len(shape) > self.ndim + 1 or (self.samples and isinstance(batch, tuple)):
            return True
        arrays = [item for item in batch if hasattr(item, "shape")]
        return len(set(map(_holds_integers, arrays))) > 1

    def _choose(self, batch: Any) -> Any:
        """Return the field that holds the rows."""
        if hasattr(batch, "_asdict") and isinstance(self.key, str):
            batch = batch._asdict()
        if self.key is not None:
            fields = dict(batch if isinstance(batch, Mapping) else enumerate(batch))
            if self.key not in fields:
                raise self._refuse(batch, f"it has no entry {self.key!r}")
            return fields[self.key]
        keys = self.views(batch)
        if isinstance(batch, Mapping) and len(keys) > 1:  # Neither comes first.
            raise self._in_doubt(batch, keys)
        return self._fields(batch)[keys[0]]

    def _fields(self, batch: Any) -> dict[Any, Any]:
        """Unless a batch was collated, a list of matrices in it is one field of rows."""
        plain = self.collated or isinstance(batch, Mapping)
        return fields_of(batch) if plain else dict(enumerate(batch))

    def _in_doubt(self, batch: object, keys: list[Key]) -> ValueError:
        why = f"any of {keys} could be the rows" if keys else "no entry can be the rows"
        return self._refuse(batch, f"{why}; {self.remedy}")

    def views(self, batch: Any) -> list[Any]:
        """Return the key of the field that holds the rows, then those of their other views."""
        fields = self._fields(batch)
        shapes = self._candidates(fields)
        keys = [key for key in shapes if shapes[key][-1] > 1] or list(shapes)
        keys = [key for key in keys if key not in LABEL_KEYS] or keys
        if len(keys) == 1:
            return keys
        floats = [key for key in keys if not _holds_integers(fields[key])]
        if isinstance(batch, Mapping):
            keys = floats or keys
            twins = len(floats) == 2 and shapes[keys[0]] == shapes[keys[1]]
            if len(keys) == 1 or (twins and _is_view_of(*(fields[key] for key in keys))):
                return keys
        elif keys and self._first_holds_rows(batch, fields, shapes, keys):
            return [key for key in keys if _is_view_of(fields[keys[0]], fields[key])]
        raise self._in_doubt(batch, keys)

    def _first_holds_rows(
        self, batch: Any, fields: dict[Any, Any], shapes: dict[Any, Any], keys: list[Key]
    ) -> bool:
        """So it is in (x, y) and (view, view), unless it may be ids, labels, or one of blocks."""
        first = fields[keys[0]]
        rivals = [fields[key] for key in keys[1:] if not _is_indicator(fields[key])]
        ids = _holds_integers(first) and getattr(first, "itemsize", 8) > 1
        if (ids and not all(map(_holds_integers, rivals))) or (rivals and _is_indicator(first)):
            return False
        if self.collated:
            return True
        row = shapes[keys[0]][-self.ndim :]
        paired = isinstance(batch, tuple) and len(keys) == 2 and shapes[keys[0]] == shapes[keys[1]]
        return keys[0] == 0 and (paired or any(v[-self.ndim :] != row for v in shapes.values()))

    def _candidates(self, fields: dict[Any, Any]) -> dict[Any, tuple[int, ...]]:
        """Return the shapes of the fields that could be a block of rows, or a sample's row."""
        if self.ndim is None:
            tensors = {key: value for key, value in fields.items() if isinstance(value, Tensor)}
            return {k: (len(v), v[0].numel()) for k, v in tensors.items() if v.ndim > 1 and len(v)}
        shapes = {key: shape_of(value) or () for key, value in fields.items()}
        found = {key: shape for key, shape in shapes.items() if len(shape) == self.ndim + 1}
        if self.batch_size is not None:
            return found
        # A field as long as a block of rows, or as any other field of a batch, holds labels.
        lengths = {key: shape[0] for key, shape in found.items()}
        if not self.samples:
            listed = [k for k, v in fields.items() if shapes[k] or isinstance(v, list | tuple)]
            lengths |= {k: len(fields[k]) for k in listed}
        for key, shape in shapes.items():
            others = [length for k, length in lengths.items() if k != key]
            if len(shape) == self.ndim and all(length != shape[0] for length in others):
                found[key] = shape
        found = {key: found[key] for key in fields if key in found}
        return found
