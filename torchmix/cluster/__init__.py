"""Estimators in scikit-learn's style: they check arguments, call inference and keep the result."""

from ._dp_mixture import DPMixture
from ._dp_vmf_means import DDPVMFMeans, DPVMFMeans
from ._embedding import EmbeddingClustering
from ._finite_mixture import FiniteMixture
from ._spherical_kmeans import SphericalKMeans
from ._subspace import SubspaceClustering

__all__ = [
    "DDPVMFMeans",
    "DPMixture",
    "DPVMFMeans",
    "EmbeddingClustering",
    "FiniteMixture",
    "SphericalKMeans",
    "SubspaceClustering",
]

# For the project's other packages; only what is in __all__ is public.
from ._embedding_settings import LEVEL_SETTINGS, read_bounds
from ._keywords import Corpus, read_texts
from ._naming import names_at_level, read_names
from ._phrases import CANDIDATES, names_from
