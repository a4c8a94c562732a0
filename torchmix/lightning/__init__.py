"""Lightning modules and callbacks around the clustering head."""

from ._callback import SplitMerge
from ._deep_clustering import DeepClustering

__all__ = ["DeepClustering", "SplitMerge"]
