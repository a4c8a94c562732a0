"""Differentiable mixture models on manifolds."""

import importlib
from types import ModuleType

from . import (
    _legacy,  # noqa: F401  (it registers the migrations)
    data,
    distributions,
    exceptions,
    families,
    functional,
    heads,
    manifolds,
    nn,
    regression,
    special,
)
from ._report import report
from ._storage.registry import _rebuild  # noqa: F401  (pickles name it)
from .cluster import (
    DDPVMFMeans,
    DPMixture,
    DPVMFMeans,
    EmbeddingClustering,
    FiniteMixture,
    SphericalKMeans,
    SubspaceClustering,
)
from .regression import DPGeodesicRegression, GeodesicRegression
from .serialization import load, save

__version__ = "0.4.0"
# ``huggingface``, ``lightning`` and ``plot`` are public too. They load on first use.
__all__ = [
    "DDPVMFMeans",
    "DPGeodesicRegression",
    "DPMixture",
    "DPVMFMeans",
    "EmbeddingClustering",
    "FiniteMixture",
    "GeodesicRegression",
    "SphericalKMeans",
    "SubspaceClustering",
    "data",
    "distributions",
    "exceptions",
    "families",
    "functional",
    "heads",
    "load",
    "manifolds",
    "nn",
    "regression",
    "report",
    "save",
    "special",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("huggingface", "lightning", "plot"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
