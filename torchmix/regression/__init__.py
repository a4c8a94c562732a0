"""Regression whose responses are SPD matrices (Kim, Xu, Vemuri and Singh 2015)."""

from ..inference._hmc import HMCInfo
from ._dp_regression import DPGeodesicRegression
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
