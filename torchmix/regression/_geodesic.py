"""The multivariate general linear model on SPD matrices (MGLM)."""

from typing import Self

import torch
from torch import Tensor

from .._core.aliases import ArrayLike, Data, Device, Seed
from .._core.arguments import check_integer
from .._core.linalg import congruence, eigh, frame, symmetrize
from .._core.precision import numerical
from .._storage.registry import storable
from ..data import Rows
from ..families import standardisation
from ..manifolds import POSITIVE_DEFINITE, expm, karcher_mean, logm
from ._base import Regressor, follow
from ._pairs import mean_weights


def _whitening(design: Tensor, weight: Tensor) -> Tensor:
    """Return the matrix that makes a design's columns orthonormal, and drops dependent ones."""
    values, vectors = eigh(design.mT @ (weight[:, None] * design))
    return vectors * torch.where(values > 1e-12 * values[-1], values.rsqrt(), 0)


def _least_squares(
    x: Tensor, y: Tensor, weight: Tensor, root: Tensor, slopes: Tensor, max_iter: int
) -> tuple[Tensor, Tensor]:
    """Minimise the mean squared distance from a frame and slopes whitened by it."""
    basis = _whitening(torch.nn.functional.pad(x, (1, 0), value=1.0), weight)
    y = congruence(torch.linalg.inv(root), y)
    free = y.new_zeros(len(basis), *y.shape[1:]).requires_grad_()
    optimizer = torch.optim.LBFGS(
        [free],
        max_iter=max_iter,
        tolerance_grad=1e-9,
        tolerance_change=1e-13,
        line_search_fn="strong_wolfe",
    )

    def current() -> tuple[Tensor, Tensor]:
        change = symmetrize(torch.tensordot(basis, free, 1))
        return expm(change[0] / 2), slopes + change[1:]

    def loss() -> Tensor:
        optimizer.zero_grad()
        total = y.new_zeros(())
        for part, chunk in Rows.of(y).chunks(16 * y[0].numel()):
            turn, tangents = current()
            predicted = congruence(turn, expm(torch.tensordot(x[part], tangents, 1)))
            value = weight[part] @ POSITIVE_DEFINITE.dist2(predicted, chunk) / 2
            value.backward()
            total += value.detach()
        if not total.isfinite():  # A trial step overflowed: make the line search retreat.
            free.grad = torch.zeros_like(free)
        return total.nan_to_num(nan=1e12, posinf=1e12)

    optimizer.step(loss)
    turn, tangents = current()
    return root @ turn, tangents


@storable("GeodesicRegression")
class GeodesicRegression(Regressor):
    """Least squares for y ≈ Exp(base, Σ xⱼ·slopeⱼ), under the affine-invariant distance.

    Args:
        center: measure covariates from their mean, where ``base_`` then lies, and not from 0.
        shrinkage: as in :class:`~torchmix.families.SPDFamily`, for singular responses.
        max_iter: the most steps of L-BFGS.
        random_state, progress: unused; all estimators take them.
        device: where to compute; by default, where the data is.

    Attributes:
        base_: [n, n], the prediction at ``offset_``.
        slopes_: [d, n, n], tangents at the base.
        offset_: [d], from which covariates are measured.
        n_features_in_: d.
        feature_names_in_: [d], if the rows came with column names.

    >>> model = GeodesicRegression().fit([0, 1, 2], [[[1.0]], [[2.0]], [[4.0]]])
    >>> model.predict([3]).round(3)
    array([[[8.]]])
    """

    def __init__(
        self,
        center: bool = True,
        *,
        shrinkage: float = 0.0,
        max_iter: int = 200,
        random_state: Seed = None,
        device: Device = None,
        progress: bool | None = None,
    ) -> None:
        self.center = center
        self.shrinkage = shrinkage
        self.max_iter = max_iter
        self.random_state = random_state
        self.device = device
        self.progress = progress

    @torch.inference_mode(False)
    @numerical
    def fit(self, x: Data, y: Data, sample_weight: ArrayLike | None = None) -> Self:
        """Fit covariates [N, d] to responses [N, n, n].

        Args:
            x: covariates [N, d].
            y: responses [N, n, n].
            sample_weight: [N]; a row of weight w counts as w copies.

        Returns:
            The estimator.
        """
        check_integer("max_iter", self.max_iter)
        table, responses = self._read_pairs(x, y, sample_weight)
        weight = mean_weights(table)
        matrices = responses.all_rows()
        shift, scale = standardisation(table.rows)
        z = (table.all_rows() - shift) / scale

        # Start from linear regression in the tangent space at the mean.
        root, inverse = frame(karcher_mean(POSITIVE_DEFINITE, matrices, weight, tol=1e-6))
        basis = _whitening(z, weight)
        solver = basis @ basis.mT @ (weight[:, None] * z).mT
        slopes = torch.tensordot(solver, logm(congruence(inverse, matrices)), 1)
        root, slopes = _least_squares(z, matrices, weight, root, slopes, self.max_iter)
        if not self.center:
            origin = torch.tensordot(-shift / scale, slopes, 1)
            if origin.norm() > 20:
                raise ValueError(
                    "with center=False the base lies at x = 0, which is too far from these "
                    "covariates to represent; use center=True"
                )
            z = z + shift / scale
            shift = torch.zeros_like(shift)
            root, slopes = _least_squares(
                z, matrices, weight, root @ expm(origin / 2), slopes, self.max_iter
            )

        self._root = root
        self._slopes = slopes / scale[:, None, None]
        self._shift = shift
        self._dtype = responses.dtype
        self.base_ = responses.export(symmetrize(root @ root.mT).to(self._dtype))
        self.slopes_ = responses.export(symmetrize(congruence(root, self._slopes)).to(self._dtype))
        self.offset_ = table.export(shift.clone())
        self._remember(table)
        return self

    def _predict(self, x: Tensor) -> Tensor:
        return follow(self._root, torch.tensordot(x - self._shift, self._slopes, 1))
