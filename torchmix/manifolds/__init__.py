"""geoopt manifolds whose maps are accurate, with finite gradients, where points coincide."""

from ._grassmann import Grassmann
from ._means import OnlineFrechetMean, karcher_mean, recenter
from ._rotations import Rotations, from_quaternion, to_quaternion
from ._spd import SPD
from ._spectral import expm, logm, powm
from ._sphere import Sphere
from ._torus import Torus

__all__ = [
    "SPD",
    "Grassmann",
    "OnlineFrechetMean",
    "Rotations",
    "Sphere",
    "Torus",
    "expm",
    "from_quaternion",
    "karcher_mean",
    "logm",
    "powm",
    "recenter",
    "to_quaternion",
]

# For the project's other packages; only what is in __all__ is public.
from ._chart import Chart, FlatChart, Piece
from ._charts import OwnChart, chart_for, chart_of, check_manifold, point_axes
from ._descriptions import build_manifold, describe_manifold, fixed, hyperbolic, same_geometry
from ._spd import (
    POSITIVE_DEFINITE,
    LogSPDChart,
    coordinates,
    from_coordinates,
    is_positive_definite,
    log_exp_jacobian,
    resolution,
    rounded_spd,
    transported_frame,
)
from ._sphere import (
    SPHERE,
    AmbientSphereChart,
    SphereChart,
    angle_over_sine,
    any_tangent,
    decompose,
    tangent_frame,
)
from ._torus import wrap_angle
