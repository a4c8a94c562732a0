"""Users' arrays as checked chunks on a device, sums across ranks, and the saved format."""

from ._archive import storable
from ._batch import Batch
from ._rows import Rows
from ._spaces import Covariances, Directions, Space, Vectors

__all__ = ["Batch", "Covariances", "Directions", "Rows", "Space", "Vectors", "storable"]
