"""Prediction from centres on the sphere."""

from sklearn.utils import Tags
from torch import Tensor

from .. import nn
from .._core.aliases import Array, ArrayLike, Data
from .._core.groups import similarities
from .._core.precision import numerical
from .._inference.centres.nearest import nearest
from ..data import Directions, Table
from ..families import DirectionSums, Family
from ..special import vmf_concentration
from .base import Clusterer

SPACE = Directions(takes_sparse=True)


def vmf_mixture(centres: Tensor, stats: DirectionSums) -> nn.Mixture:
    """Return equal vMFs at the centres, so that each row's likeliest is its nearest."""
    resultant = (stats.sum * centres).sum() / stats.weight.sum()
    concentration = vmf_concentration(centres.shape[1], resultant, 1e6)
    return nn.Mixture(nn.VonMisesFisher(centres, concentration))


class CentreEstimator(Clusterer):
    """Labels each row by the centre with which it has the highest cosine."""

    _stats: DirectionSums

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _as_mixture(self) -> tuple[str | Family, nn.Mixture]:
        return "vmf", vmf_mixture(self._centres, self._stats)

    def _keep(self, table: Table, centres: Tensor) -> None:
        self._centres = centres
        self.cluster_centers_ = table.export(centres.to(table.dtype, copy=True))
        self.n_clusters_ = len(centres)
        self._remember(table)

    @numerical
    def predict(self, x: Data) -> Array:
        """Return each row's nearest centre, or −1 for an all-zero row.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.

        Returns:
            Labels [N].
        """
        table = self._read_new(x)
        return table.report(nearest(table.rows, self._centres)[0], -1)

    @numerical
    def score(self, x: Data, y: object = None, sample_weight: ArrayLike | None = None) -> float:
        """Return the mean cosine of the usable rows to their nearest centres.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
            y: ignored.
            sample_weight: [N]; a row of weight w counts as w copies.
        """
        rows = self._read_new(x, sample_weight).rows
        best = rows.collect(lambda _, x: similarities(x, self._centres).amax(1), self.n_clusters_)
        return float(rows.weights() @ best.double()) / rows.total
