"""What the two regressors share."""

from typing import Any

import torch
from sklearn.base import RegressorMixin
from torch import Tensor

from ..cluster._base import Estimator, numerical
from ..data._arguments import check_number
from ..data._table import Table
from ..manifolds._spectral import compose, eigh, symmetrize
from ._metrics import r_squared
from ._pairs import covariate_source, everything, mean_weights, read_matrices, read_pairs


def follow(root: Tensor, tangent: Tensor, limit: float = 12.0) -> Tensor:
    """Return Exp at root·rootᵀ of whitened tangents, stopped before it can turn singular."""
    values, vectors = eigh(tangent)
    level = values.mean(-1, keepdim=True)
    return symmetrize(
        compose(
            (level.clamp(-50, 50) + (values - level).clamp(-limit, limit)).exp(), root @ vectors
        )
    )


class Regressor(RegressorMixin, Estimator):
    """Predicts SPD matrices [N, n, n] from covariates [N, d]."""

    shrinkage: float
    _dtype: torch.dtype

    def _read_pairs(self, x: Any, y: Any, weight: Any) -> tuple[Table, Table]:
        check_number("shrinkage", self.shrinkage, zero=True, most=1)
        return read_pairs(x, y, weight, float(self.shrinkage), self.device)

    def _predict(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _predictions(self, table: Table) -> Tensor:
        return table.rows.collect(lambda _, x: self._predict(x.double()), 256)

    @numerical
    def predict(self, x: Any) -> Any:
        """Return the predicted matrix for each row of covariates."""
        table = self._read_new(covariate_source(x))
        return table.export(self._predictions(table).to(self._dtype))

    @numerical
    def score(self, x: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the intrinsic R² of the predictions."""
        table = self._read_new(covariate_source(x), sample_weight)
        predicted = self._predictions(table)
        truth = everything(read_matrices(y, "y", float(self.shrinkage), device=predicted.device))
        if truth.shape != predicted.shape:
            raise ValueError(
                f"expected y of shape {list(predicted.shape)}, got {list(truth.shape)}"
            )
        return r_squared(truth, predicted, mean_weights(table))
