"""Distributions on manifolds, normalised against each manifold's own volume."""

from ._spd_normal import SPDNormal
from ._spd_tangent_gaussian import SPDTangentGaussian
from ._symmetric_normal import SymmetricNormal
from ._tangent_gaussian import TangentGaussian
from ._von_mises_fisher import VonMisesFisher
from ._watson import GeneralizedWatson
from ._wrapped_normal import WrappedNormal

__all__ = [
    "GeneralizedWatson",
    "SPDNormal",
    "SPDTangentGaussian",
    "SymmetricNormal",
    "TangentGaussian",
    "VonMisesFisher",
    "WrappedNormal",
]

# For the project's other packages; only what is in __all__ is public.
from ._base import ManifoldDistribution, combine, positive_definite
from ._mixture import MixtureLaw, mixture_of, seeded_sample
from ._supports import OnManifold
from ._wrapping import BEAM
