"""Names for the kinds of value that users pass and get."""

import os
from collections.abc import Iterable, Sized
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import torch
from numpy import typing as npt
from torch import Tensor
from torch.utils.data import Dataset

#: A result: a tensor if the user gave tensors, and else a NumPy array.
Array: TypeAlias = Tensor | npt.NDArray[Any]
#: Values held in memory: a tensor, an array, nested lists, or a pandas object.
ArrayLike: TypeAlias = Tensor | npt.ArrayLike
#: Rows in any form: values in memory, a sparse matrix, or a loader.
Data: TypeAlias = (
    ArrayLike
    | scipy.sparse.sparray
    | scipy.sparse.spmatrix
    | Iterable[Any]
    | Dataset[Any]
    | Sized
    | os.PathLike[str]
)
Seed: TypeAlias = int | torch.Generator | np.random.RandomState | np.random.Generator | None
Device: TypeAlias = torch.device | str | int | None
FilePath: TypeAlias = str | os.PathLike[str]
