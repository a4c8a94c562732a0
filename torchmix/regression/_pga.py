"""Principal geodesic analysis (Fletcher et al. 2004)."""

from typing import Self

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._core.aliases import Array, ArrayLike, Data
from .._core.arguments import check_integer
from .._core.linalg import congruence, frame, principal_axes, symmetrize
from .._core.precision import numerical
from .._estimator.either_x import EitherX
from .._storage.registry import storable
from ..data import Vectors, read_table
from ..families import entries
from ..manifolds import POSITIVE_DEFINITE, expm, karcher_mean, logm
from ._pairs import covariate_source, export_matrices, mean_weights, read_matrices


@storable("PrincipalGeodesicAnalysis")
class PrincipalGeodesicAnalysis(
    EitherX, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator
):
    """PCA of SPD matrices in the tangent space at their Fréchet mean, for plotting a fit.

    Args:
        n_components: r, the number of geodesics.

    Attributes:
        mean_: [n, n].
        components_: [r, n, n], tangents at the mean, orthonormal under the metric.
        explained_variance_ratio_: [r].

    >>> PrincipalGeodesicAnalysis(1).fit_transform([[[1.0]], [[4.0]]]).round(3)
    array([[-0.693],
           [ 0.693]])
    """

    def __init__(self, n_components: int = 1) -> None:
        self.n_components = n_components

    @property
    def _n_features_out(self) -> int:
        return self._axes.shape[1]

    @numerical
    def fit(self, x: Data, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Find the mean and the principal geodesics of matrices [N, n, n].

        Args:
            x: matrices [N, n, n].
            y: ignored.
            sample_weight: [N]; a row of weight w counts as w copies.

        Returns:
            The estimator.
        """
        check_integer("n_components", self.n_components)
        table = read_matrices(x, "x", weight=sample_weight)
        matrices = table.all_rows()
        weight = mean_weights(table)
        most = entries(table.rows.shape[0])
        if self.n_components > most:
            raise ValueError(f"n_components must be at most {most}, got {self.n_components}")
        mean = karcher_mean(POSITIVE_DEFINITE, matrices, weight)
        self._root, self._inverse = frame(mean)
        tangents = weight.sqrt()[:, None] * logm(congruence(self._inverse, matrices)).flatten(1)
        values, axes = principal_axes(tangents, self.n_components)
        self._axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
        self.mean_ = table.export(mean.to(table.dtype))
        components = congruence(self._root, self._axes.mT.unflatten(1, mean.shape))
        self.components_ = table.export(components.to(table.dtype))
        total = tangents.square().sum().clamp_min(1e-300)
        self.explained_variance_ratio_ = table.export(values / total)
        return self

    @numerical
    def transform(self, x: Data) -> Array:
        """Return each matrix's coordinates along the principal geodesics.

        Args:
            x: matrices [N, n, n].

        Returns:
            [N, n_components].
        """
        check_is_fitted(self)
        table = read_matrices(x, "x", device=self._root.device, shape=tuple(self._root.shape))
        tangents = logm(congruence(self._inverse, table.all_rows()))
        return table.export((tangents.flatten(1) @ self._axes).to(table.dtype))

    def fit_transform(
        self, x: Data, y: object = None, sample_weight: ArrayLike | None = None
    ) -> Array:
        """Fit, and return the coordinates of ``x``.

        Args:
            x: matrices [N, n, n].
            y: ignored.
            sample_weight: [N]; a row of weight w counts as w copies.

        Returns:
            [N, n_components].
        """
        return self.fit(x, y, sample_weight).transform(x)

    @numerical
    def inverse_transform(self, coordinates: Data) -> Array:
        """Return the matrices with these coordinates.

        Args:
            coordinates: [N, n_components].

        Returns:
            [N, n, n].
        """
        check_is_fitted(self)
        table = read_table(
            covariate_source(coordinates),
            Vectors(),
            None,
            self._root.device,
            shape=(self.n_components,),
        )
        tangents = (table.all_rows() @ self._axes.mT).unflatten(1, self._root.shape)
        matrices = symmetrize(congruence(self._root, expm(tangents)))
        return export_matrices(table, matrices, table.dtype)
