"""Regression whose responses are SPD matrices (Kim, Xu, Vemuri and Singh 2015)."""

from ._dp_regression import DPGeodesicRegression
from ._dynamics import HMCInfo
from ._geodesic import GeodesicRegression
from ._hmc import HMCSamples, ManifoldHMC
from ._metrics import intrinsic_mse, intrinsic_r2
from ._pga import PrincipalGeodesicAnalysis

__all__ = [
    "DPGeodesicRegression",
    "GeodesicRegression",
    "HMCInfo",
    "HMCSamples",
    "ManifoldHMC",
    "PrincipalGeodesicAnalysis",
    "intrinsic_mse",
    "intrinsic_r2",
]

# For the project's other packages; only what is in __all__ is public.
from ._pairs import read_matrices
