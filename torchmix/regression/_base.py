"""What the two regressors share."""

import torch
from sklearn.base import RegressorMixin
from torch import Tensor

from .._core.aliases import Array, ArrayLike, Data
from .._core.arguments import check_number
from .._core.linalg import compose, eigh, symmetrize
from .._core.precision import numerical
from .._estimator.base import Estimator
from ..data import Table
from ._metrics import r_squared
from ._pairs import covariate_source, export_matrices, mean_weights, read_matrices, read_pairs


def follow(root: Tensor, tangent: Tensor, limit: float = 12.0) -> Tensor:
    """Return Exp at root·rootᵀ of whitened tangents, stopped before it can turn singular."""
    values, vectors = eigh(tangent)
    level = values.mean(-1, keepdim=True)
    logs = level.clamp(-50, 50) + (values - level).clamp(-limit, limit)
    return symmetrize(compose(logs.exp(), root @ vectors))


class Regressor(RegressorMixin, Estimator):
    """Predicts SPD matrices [N, n, n] from covariates [N, d]."""

    shrinkage: float
    _dtype: torch.dtype

    def _read_pairs(self, x: Data, y: Data, weight: ArrayLike | None) -> tuple[Table, Table]:
        check_number("shrinkage", self.shrinkage, zero=True, most=1)
        return read_pairs(x, y, weight, float(self.shrinkage), self.device)

    def _predict(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _predictions(self, table: Table) -> Tensor:
        return table.rows.collect(lambda _, x: self._predict(x.double()), 256)

    @numerical
    def predict(self, x: Data) -> Array:
        """Return the predicted matrix for each row of covariates.

        Args:
            x: covariates [N, d].

        Returns:
            [N, n, n].
        """
        table = self._read_new(covariate_source(x))
        return export_matrices(table, self._predictions(table), self._dtype)

    @numerical
    def score(self, x: Data, y: Data, sample_weight: ArrayLike | None = None) -> float:
        """Return the intrinsic R² of the predictions.

        Args:
            x: covariates [N, d].
            y: responses [N, n, n].
            sample_weight: [N]; a row of weight w counts as w copies.
        """
        table = self._read_new(covariate_source(x), sample_weight)
        predicted = self._predictions(table)
        truth = read_matrices(y, "y", float(self.shrinkage), device=predicted.device).all_rows()
        if truth.shape != predicted.shape:
            raise ValueError(
                f"expected y of shape {list(predicted.shape)}, got {list(truth.shape)}"
            )
        return r_squared(truth, predicted, mean_weights(table))
