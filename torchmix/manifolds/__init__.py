"""geoopt manifolds whose maps are accurate, with finite gradients, where points coincide."""

from ._grassmann import Grassmann
from ._means import OnlineFrechetMean, karcher_mean
from ._spd import SPD
from ._spectral import expm, logm, powm
from ._sphere import Sphere

__all__ = [
    "SPD",
    "Grassmann",
    "OnlineFrechetMean",
    "Sphere",
    "expm",
    "karcher_mean",
    "logm",
    "powm",
]

# For the project's other packages; only what is in __all__ is public.
from ._spd import (
    POSITIVE_DEFINITE,
    coordinates,
    from_coordinates,
    log_exp_jacobian,
    transported_frame,
)
from ._sphere import SPHERE, angle_over_sine, any_tangent, decompose, tangent_frame
