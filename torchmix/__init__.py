"""Differentiable mixture models on manifolds."""

from . import distributions, families, manifolds, nn, special
from .cluster import (
    DDPVMFMeans,
    DPMixture,
    DPVMFMeans,
    EmbeddingClustering,
    FiniteMixture,
    SphericalKMeans,
    SubspaceClustering,
)
from .serialization import load, save
