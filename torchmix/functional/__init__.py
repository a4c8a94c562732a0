"""Batched fits on tensors. Rows are ``x`` [..., N, *event], a problem at each leading index."""

from ._dp_mixture import DPResult, dp_mixture
from ._draw_labels import draw_labels
from ._fit_mixture import MixtureResult, fit_mixture
from ._kmeans import KMeansResult, spherical_kmeans

__all__ = [
    "DPResult",
    "KMeansResult",
    "MixtureResult",
    "dp_mixture",
    "draw_labels",
    "fit_mixture",
    "spherical_kmeans",
]
