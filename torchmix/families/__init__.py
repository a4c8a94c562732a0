"""Families of clusters: a distribution, its prior and its statistics."""

from ._base import ClusterModel, Family, Posterior
from ._gaussian import GaussianFamily
from ._spd import SPDFamily
from ._tangent_gaussian import TangentGaussianFamily
from ._vmf import VMFFamily
from ._watson import WatsonFamily

__all__ = [
    "ClusterModel",
    "Family",
    "GaussianFamily",
    "Posterior",
    "SPDFamily",
    "TangentGaussianFamily",
    "VMFFamily",
    "WatsonFamily",
]
