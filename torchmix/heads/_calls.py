"""What a call of a head takes beside its rows, and what it returns."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.torch_internals import exportable
from .._storage.registry import pickled_as

# Half of uint64's values would turn negative, and so pass for unknown.
_NO_CLASSES = torch.bool, torch.uint64


@exportable("torchmix.HeadOutput")
@pickled_as("HeadOutput")
class HeadOutput(NamedTuple):
    """``responsibilities`` and ``log_joint`` are [..., max_clusters], and ``labels`` [...].

    ``loss`` is the mean of −logsumexp(``log_joint``), divided by the numbers in a row. It keeps the
    components that label on their rows; for a likelihood, use ``ClusteringHead.distribution``. A
    row that is left out has the label −1, no responsibilities, and no part in the loss.
    """

    responsibilities: Tensor
    loss: Tensor
    labels: Tensor
    log_joint: Tensor


def read_mask(mask: Tensor, shape: torch.Size) -> Tensor:
    """Return which rows of a batch of this ``shape`` aren't padding."""
    if mask.shape != shape:
        raise ValueError(f"expected a mask of shape {list(shape)}, got {list(mask.shape)}")
    return mask != 0


def check_known(known: Tensor, shape: torch.Size, name: str = "known") -> None:
    """Raise unless ``known`` has a class for each row of a batch of this ``shape``."""
    if known.shape != shape or known.is_floating_point() or known.dtype in _NO_CLASSES:
        raise ValueError(
            f"expected {name} to hold an integer for each row that fits int64, shape "
            f"{list(shape)}, got {known.dtype} of shape {list(known.shape)}"
        )
