"""Checking covariates and responses."""

from typing import Any

import torch
from torch import Tensor

from ..data import Covariances, Vectors
from ..data._sources import Source, as_source
from ..data._table import Table, read_table


def everything(table: Table) -> Tensor:
    """Return all the rows of a table, in float64."""
    return table.rows.read(slice(None)).double()


def covariate_source(x: Any) -> Source:
    """Wrap covariates [N, d], or [N] for a single one."""
    source = as_source(x, 1)
    return Source(source.array[:, None], source.home) if len(source.shape) == 1 else source


def read_matrices(
    y: Any,
    name: str,
    shrinkage: float = 0.0,
    weight: Any = None,
    device: Any = None,
    shape: Any = None,
) -> Table:
    """Check SPD matrices, none of which may be left out."""
    return read_table(
        y, Covariances(shrinkage, allow_zero=False), weight, device, name=name, shape=shape
    )


def read_pairs(x: Any, y: Any, weight: Any, shrinkage: float, device: Any) -> tuple[Table, Table]:
    """Check covariates and their responses, and put both on one device."""
    source = covariate_source(x)
    responses = read_matrices(y, "y", shrinkage, device=device or source.home)
    if source.shape[:1] != (responses.size,):
        raise ValueError(
            f"expected one response for each row of x, got {(*source.shape, 0)[0]} rows "
            f"and {responses.size} responses"
        )
    return read_table(source, Vectors(), weight, responses.rows.device), responses


def mean_weights(table: Table) -> Tensor:
    """Return a table's weights, scaled to sum to 1."""
    weight = table.rows.weights()
    if not weight.sum() > 0:
        raise ValueError("expected at least one row with non-zero weight")
    return torch.div(weight, weight.sum())
