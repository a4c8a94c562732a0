"""Spherical k-means, DP-means and their streams."""
