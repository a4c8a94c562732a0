"""Gaussian clusters in the tangent spaces of a manifold, with full or low-rank covariances."""
