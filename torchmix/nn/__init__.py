"""Distributions as trainable modules, their mixtures, and output layers for networks."""

from ._base import DistributionModule
from ._gaussian import Gaussian
from ._isotropic_gaussian import IsotropicGaussian
from ._mixture import Mixture
from ._outputs import (
    SPDNormalOutput,
    SPDTangentGaussianOutput,
    TangentGaussianOutput,
    VonMisesFisherOutput,
    WatsonOutput,
    WrappedNormalOutput,
)
from ._spd_normal import SPDNormal, SPDTangentGaussian
from ._spherical import GeneralizedWatson, TangentGaussian, VonMisesFisher
from ._wrapped_normal import WrappedNormal

__all__ = [
    "DistributionModule",
    "Gaussian",
    "GeneralizedWatson",
    "IsotropicGaussian",
    "Mixture",
    "SPDNormal",
    "SPDNormalOutput",
    "SPDTangentGaussian",
    "SPDTangentGaussianOutput",
    "TangentGaussian",
    "TangentGaussianOutput",
    "VonMisesFisher",
    "VonMisesFisherOutput",
    "WatsonOutput",
    "WrappedNormal",
    "WrappedNormalOutput",
]

# For the project's other packages; only what is in __all__ is public.
from ._base import PointParameter
from ._base import _restore_manifolds as restore_manifolds
from ._resettable import Resettable
