"""Clustering layers for deep networks."""

from ._head import ClusteringHead, HeadOutput

__all__ = ["ClusteringHead", "HeadOutput"]
