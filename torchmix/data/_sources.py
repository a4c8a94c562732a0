"""An array of a user's rows, dense or sparse, in memory or on disk."""

import hashlib
import math
import mmap
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._core.devices import chunk_length
from .._core.geoopt import Manifold
from .._core.vectors import sparse_rows

LONG_INTEGERS = torch.int32, torch.int64, torch.uint32, torch.uint64


class Source:
    """A dense or sparse array of rows, left as it is until a part is read."""

    manifold: Manifold | None = None  # That of a geoopt tensor.

    def __init__(
        self, array: Any, home: torch.device | None = None, names: list[str] | None = None
    ) -> None:
        self.array = array
        self.names = names
        self.home = home  # The device of the user's tensors; None if they gave something else.
        self.shape: tuple[int, ...] = tuple(array.shape)
        self.sparse = not isinstance(array, np.ndarray | Tensor) and scipy.sparse.issparse(array)
        wide = array.dtype == torch.float64 if isinstance(array, Tensor) else _is_wide(array.dtype)
        self.dtype = torch.float64 if wide else torch.float32

    @property
    def holds_long_integers(self) -> bool:
        """Whether the values may have more digits than float32 keeps, as timestamps do."""
        if isinstance(self.array, Tensor):
            return self.array.dtype in LONG_INTEGERS
        return self.array.dtype.kind in "iu" and self.array.dtype.itemsize >= 4

    @property
    def on_disk(self) -> bool:
        base = self.array
        while isinstance(base, np.ndarray):
            base = base.base
        return isinstance(base, mmap.mmap)

    def read(self, index: slice | Tensor, device: torch.device) -> Tensor:
        """Return some rows as floats on ``device``; they may share the user's memory."""
        if isinstance(self.array, Tensor):
            index = index.to(self.array.device) if isinstance(index, Tensor) else index
            return self.array[index].to(device).to(self.dtype).contiguous()
        part = self.array[index.cpu().numpy() if isinstance(index, Tensor) else index]
        kind = np.float64 if self.dtype == torch.float64 else np.float32
        if self.sparse:
            part = part.tocoo()
            indices = torch.from_numpy(np.stack([part.row, part.col]).astype(np.int64))
            values = torch.from_numpy(part.data.astype(kind))
            return sparse_rows(indices.to(device), values.to(device), part.shape)
        part = np.asarray(part, kind, order="C")
        usable = part.flags.writeable and part.flags.aligned
        # NumPy calls one reversed row contiguous, but torch refuses its stride.
        x = torch.from_numpy(part if usable and min(part.strides) >= 0 else part.copy())
        return x if device.type == "cpu" else x.to(device)

    def digest(self) -> str:
        """Return a checksum of every value, in one pass. It is the same on any device."""
        checksum = hashlib.sha256(repr(self.shape).encode())
        host = torch.device("cpu")
        step = 4096 if self.sparse else chunk_length(host, math.prod(self.shape[1:]))
        for start in range(0, self.shape[0], step):
            x = self.read(slice(start, start + step), host)
            for part in (x.indices(), x.values()) if self.sparse else (x,):
                checksum.update(part.contiguous().numpy().data)
        return checksum.hexdigest()


def _is_wide(dtype: np.dtype[Any]) -> bool:
    return dtype.kind == "f" and dtype.itemsize >= 8


def from_tensor(x: Tensor) -> Source:
    """Wrap a tensor of any layout."""
    manifold = getattr(x, "manifold", None)
    x = x.detach()
    if x.is_complex():
        raise ValueError("Complex data not supported: expected real numbers")
    if x.layout == torch.strided:
        source = Source(x.as_subclass(Tensor), x.device)
        source.manifold = manifold
        return source
    entries = x.to_sparse().coalesce().cpu()
    if entries.sparse_dim() != 2 or entries.ndim != 2:
        return Source(x.to_dense(), x.device)
    values = entries.values() if x.dtype == torch.float64 else entries.values().float()
    matrix = scipy.sparse.csr_array((values.numpy(), entries.indices().numpy()), tuple(x.shape))
    return Source(matrix, x.device)
