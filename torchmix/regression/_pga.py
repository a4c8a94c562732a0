"""Principal geodesic analysis (Fletcher et al. 2004)."""

from typing import Any, Self

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ..cluster._base import numerical
from ..data import Vectors, storable
from ..data._arguments import check_integer
from ..data._table import read_table
from ..families._spd_geometry import entries
from ..manifolds import expm, karcher_mean, logm
from ..manifolds._grassmann import principal_axes
from ..manifolds._spd import POSITIVE_DEFINITE, congruence, frame
from ..manifolds._spectral import symmetrize
from ._pairs import covariate_source, everything, mean_weights, read_matrices


@storable("PrincipalGeodesicAnalysis")
class PrincipalGeodesicAnalysis(BaseEstimator):
    """PCA of SPD matrices in the tangent space at their Fréchet mean, for plotting a fit.

    >>> PrincipalGeodesicAnalysis(1).fit_transform([[[1.0]], [[4.0]]]).round(3)
    array([[-0.693],
           [ 0.693]])
    """

    def __init__(self, n_components: int = 1) -> None:
        self.n_components = n_components

    @numerical
    def fit(self, x: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the mean and the principal geodesics of matrices [N, n, n]; ``y`` is ignored."""
        check_integer("n_components", self.n_components)
        table = read_matrices(x, "x", weight=sample_weight)
        matrices, weight, most = (
            everything(table),
            mean_weights(table),
            entries(table.rows.shape[0]),
        )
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
        self.explained_variance_ratio_ = table.export(
            values / tangents.square().sum().clamp_min(1e-300)
        )
        return self

    @numerical
    def transform(self, x: Any) -> Any:
        """Return each matrix's coordinates along the principal geodesics."""
        check_is_fitted(self)
        table = read_matrices(x, "x", device=self._root.device, shape=tuple(self._root.shape))
        return table.export(
            (logm(congruence(self._inverse, everything(table))).flatten(1) @ self._axes).to(
                table.dtype
            )
        )

    def fit_transform(self, x: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Fit, and return the coordinates of ``x``."""
        return self.fit(x, y, sample_weight).transform(x)

    @numerical
    def inverse_transform(self, coordinates: Any) -> Any:
        """Return the matrices with these coordinates."""
        check_is_fitted(self)
        table = read_table(
            covariate_source(coordinates),
            Vectors(),
            None,
            self._root.device,
            shape=(self.n_components,),
        )
        tangents = (everything(table) @ self._axes.mT).unflatten(1, self._root.shape)
        return table.export(symmetrize(congruence(self._root, expm(tangents))).to(table.dtype))
