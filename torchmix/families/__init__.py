"""Families of clusters: a distribution, its prior and its statistics."""

from ._base import ClusterModel, Posterior, Statistics
from ._elliptical.spd import SPDTangentFamily
from ._elliptical.sphere import TangentGaussianFamily
from ._elliptical.wrapped import WrappedNormalFamily
from ._family import Family
from ._gaussian import GaussianFamily
from ._maximiser import Maximiser
from ._spd import SPDFamily
from ._vmf import VMFFamily
from ._watson import WatsonFamily

__all__ = [
    "ClusterModel",
    "Family",
    "GaussianFamily",
    "Maximiser",
    "Posterior",
    "SPDFamily",
    "SPDTangentFamily",
    "Statistics",
    "TangentGaussianFamily",
    "VMFFamily",
    "WatsonFamily",
    "WrappedNormalFamily",
]

# For the project's other packages; only what is in __all__ is public.
from ._base import Params, Stats
from ._em_steps import ModelMaximiser
from ._family import bind_checked
from ._far_rows import without_far_values
from ._gaussian import GaussianModel, standardisation
from ._maximiser import RIDGE, Components
from ._names import as_family, family_from_settings, family_settings
from ._precision import Precision, PrecisionPosterior
from ._rounding import over_cells
from ._sketch import leading_axes
from ._spd_geometry import (
    centring,
    entries,
    log_spectrum,
    split_trace,
    square_norm,
    stiffness,
    without_far_matrices,
)
from ._vmf import DirectionSums, VMFModel, VMFParams
from ._watson import WatsonParams
