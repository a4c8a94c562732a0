"""Algorithms, each written once against the cluster model and never asking which it has."""

__all__: list[str] = []
