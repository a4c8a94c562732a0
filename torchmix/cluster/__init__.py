"""Estimators in scikit-learn's style: they check arguments, call inference and keep the result."""

from ._dp_mixture import DPMixture
from ._finite_mixture import FiniteMixture

__all__ = ["DPMixture", "FiniteMixture"]
