"""Attributes that classes have gained, with values under which older objects act as before."""

from functools import partial
from typing import NamedTuple

from torch import Tensor

from .._core.migrations import Fields, migration
from .._storage.registry import pickled_as

_FULL_RANK = {"blur": None, "units": None}
# Objects of format 3, or of an earlier one, may lack these.
_ADDED: dict[str, Fields] = {
    "Atlas": {"power": 1.0},
    "ClusteringHead": {"_limits": {}},
    "DPMixture": {"n_chains": 1, "compile": False},
    "Directions": {"in_float64": False},
    "EmbeddingClustering": {"distributed": False},
    "GaussianModel": {"has_far_rows": False},
    "LowRankTangentModel": {"blur": None},
    "Reservoir": {"broken": 0},
    "SPDFullModel": _FULL_RANK,
    "SPDLowRankModel": {"blur": None},
    "SamplerState": {"goal": None, "verdict": None},
    "TangentGaussianModel": _FULL_RANK,
    "VMFModel": {"uniform": False},
    "WrappedFullModel": _FULL_RANK,
    "WrappedLowRankModel": {"blur": None},
    "lightning.DeepClustering": {"_supply": None, "_neighbourhoods": None},
    "lightning.SplitMerge": {"every_n_steps": None, "search": None, "_lagging": None, "_step": 0},
}

for _name, _values in _ADDED.items():
    migration(_name, 3)(partial(dict.__or__, _values))


class _ThreeResults(NamedTuple):
    labels: Tensor
    n_clusters: Tensor
    label_samples: Tensor | None


@pickled_as("DPResult")
class _DPResult(_ThreeResults):
    """What ``dp_mixture`` returned up to format 3, with any temperature and α as attributes."""

    temperature: Tensor | None = None
    alpha: Tensor | None = None
