"""geoopt, imported without the deprecation warnings that its TorchScript functions emit."""

import warnings

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import geoopt
    from geoopt.manifolds import Manifold

__all__ = ["Manifold", "geoopt"]
