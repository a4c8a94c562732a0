"""Users' arrays as checked chunks on a device, and sums over them across ranks."""

from .._storage.registry import storable
from ._batch import Batch
from ._files import Files
from ._loaders import Keyed
from ._points import Points
from ._rows import Rows
from ._spaces import Covariances, Directions, Space, Vectors

__all__ = [
    "Batch",
    "Covariances",
    "Directions",
    "Files",
    "Keyed",
    "Points",
    "Rows",
    "Space",
    "Vectors",
    "storable",
]

# For the project's other packages; only what is in __all__ is public.
from ._arrays import array_source
from ._batch_forms import LABEL_KEYS, BatchReader, fields_of
from ._batch_forms import describe as describe_batch
from ._labels import is_missing, on_all_ranks, read_classes, read_groups
from ._loaders import as_source
from ._resolution import too_fine_for_float32
from ._rounded import rounding_steps, within_cells
from ._sources import LONG_INTEGERS, Source
from ._spaces import COMPLAINTS, EMPTY, row_status
from ._table import (
    Table,
    choose_device,
    export,
    first_few,
    read_few,
    read_table,
    weighted_rows,
)
