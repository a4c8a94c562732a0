"""Checking covariates, responses and predictions."""

import torch
from torch import Tensor

from .._core.aliases import Array, ArrayLike, Data, Device
from ..data import Covariances, Source, Table, Vectors, as_source, first_few, read_table
from ..manifolds import is_positive_definite, rounded_spd


def covariate_source(x: Data) -> Source:
    """Wrap covariates [N, d], or [N] for a single one."""
    source = as_source(x, Vectors())
    return Source(source.array[:, None], source.home) if len(source.shape) == 1 else source


def read_matrices(
    y: Data,
    name: str,
    shrinkage: float = 0.0,
    weight: ArrayLike | None = None,
    device: Device = None,
    shape: tuple[int, ...] | None = None,
) -> Table:
    """Check SPD matrices, none of which may be left out."""
    return read_table(
        y, Covariances(shrinkage, allow_zero=False), weight, device, name=name, shape=shape
    )


def read_pairs(
    x: Data, y: Data, weight: ArrayLike | None, shrinkage: float, device: Device
) -> tuple[Table, Table]:
    """Check covariates and their responses, and put both on one device."""
    source = covariate_source(x)
    responses = read_matrices(y, "y", shrinkage, device=device or source.home)
    if source.shape[:1] != (responses.size,):
        raise ValueError(
            f"expected one response for each row of x, got {(*source.shape, 0)[0]} rows "
            f"and {responses.size} responses"
        )
    return read_table(source, Vectors(), weight, responses.rows.device), responses


def export_matrices(table: Table, matrices: Tensor, dtype: torch.dtype) -> Array:
    """Return predictions [..., N, n, n] for a table's rows, positive definite in ``dtype`` too."""
    matrices = rounded_spd(matrices, dtype)
    lost = ~is_positive_definite(matrices.double(), dtype)
    if lost.any():
        raise ValueError(
            f"the rows {first_few(lost.nonzero()[:, -1].unique())} lie so far out that {dtype} "
            "can't hold their matrices as positive definite"
        )
    return table.export(matrices)


def mean_weights(table: Table) -> Tensor:
    """Return a table's weights, scaled to sum to 1."""
    weight = table.rows.weights()
    if not weight.sum() > 0:
        raise ValueError("expected at least one row with non-zero weight")
    return torch.div(weight, weight.sum())
