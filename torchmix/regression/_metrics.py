"""Errors measured along the manifold."""

from torch import Tensor

from .._core.aliases import ArrayLike, Data
from ..manifolds import POSITIVE_DEFINITE, karcher_mean
from ._pairs import mean_weights, read_matrices


def _read(
    y_true: Data, y_pred: Data, sample_weight: ArrayLike | None
) -> tuple[Tensor, Tensor, Tensor]:
    truth = read_matrices(y_true, "y_true", weight=sample_weight)
    predicted = read_matrices(y_pred, "y_pred", device=truth.rows.device).all_rows()
    y = truth.all_rows()
    if predicted.shape != y.shape:
        raise ValueError(
            f"expected predictions of shape {list(y.shape)}, got {list(predicted.shape)}"
        )
    return y, predicted, mean_weights(truth)


def r_squared(y: Tensor, predicted: Tensor, weight: Tensor) -> float:
    """Return the intrinsic R² for checked matrices, and weights that sum to 1."""
    error = float(weight @ POSITIVE_DEFINITE.dist2(predicted, y))
    mean = karcher_mean(POSITIVE_DEFINITE, y, weight, tol=1e-7)
    variance = float(weight @ POSITIVE_DEFINITE.dist2(mean, y))
    return 1 - error / variance if variance > 1e-20 else float(error < 1e-10)


def intrinsic_mse(y_true: Data, y_pred: Data, sample_weight: ArrayLike | None = None) -> float:
    """Return the mean squared affine-invariant distance between two sets of SPD matrices.

    Args:
        y_true: [N, n, n].
        y_pred: [N, n, n].
        sample_weight: [N]; a row of weight w counts as w copies.

    >>> round(intrinsic_mse([[[1.0]]], [[[2.718282]]]), 3)
    1.0
    """
    y, predicted, weight = _read(y_true, y_pred, sample_weight)
    return float(weight @ POSITIVE_DEFINITE.dist2(predicted, y))


def intrinsic_r2(y_true: Data, y_pred: Data, sample_weight: ArrayLike | None = None) -> float:
    """Return 1 − :func:`intrinsic_mse` / (the variance of ``y_true`` about its Fréchet mean).

    Args:
        y_true: [N, n, n].
        y_pred: [N, n, n].
        sample_weight: [N]; a row of weight w counts as w copies.

    >>> round(intrinsic_r2([[[1.0]], [[16.0]]], [[[2.0]], [[8.0]]]), 3)
    0.75
    """
    return r_squared(*_read(y_true, y_pred, sample_weight))
