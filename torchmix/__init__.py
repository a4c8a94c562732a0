"""Differentiable mixture models on manifolds."""

from . import distributions, families, manifolds, nn, special
from .cluster import DPMixture, FiniteMixture
from .serialization import load, save
