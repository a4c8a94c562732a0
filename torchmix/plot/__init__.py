"""Pictures of clusters and fits. Each function takes an optional Axes, and returns it."""

try:
    import matplotlib
except ImportError as error:
    raise ImportError("torchmix.plot needs matplotlib: install torchmix's 'plot' extra") from error

from ._charts import angle_pair, poincare_disc
from ._ellipses import spd_ellipses
from ._embeddings import embeddings
from ._sphere import sphere_clusters, sphere_density
from ._trace import trace
from ._tree import cluster_tree

__all__ = [
    "angle_pair",
    "cluster_tree",
    "embeddings",
    "poincare_disc",
    "spd_ellipses",
    "sphere_clusters",
    "sphere_density",
    "trace",
]
