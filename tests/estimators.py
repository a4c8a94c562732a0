"""Every estimator, set up to be quick, with three clear clusters of the data that it takes."""

import warnings

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

import torchmix
from torchmix._core.vectors import unit
from torchmix.families import GaussianFamily, SPDTangentFamily, TangentGaussianFamily, WatsonFamily
from torchmix.manifolds import expm

FAMILIES = {
    "vmf": "vmf",
    "tangent": "tangent_gaussian",
    "low-rank": TangentGaussianFamily(2),
    "watson": "watson",
    "watson-plane": WatsonFamily(2),
    "spd": "spd",
    "half-t": "gaussian",
    "conjugate": GaussianFamily("conjugate"),
    "conditional": GaussianFamily("conditional"),
    "spd-tangent": "spd_tangent",
    "spd-low-rank": SPDTangentFamily(2),
}
ONE_PRIOR_EACH = [name for name in FAMILIES if name not in ("conjugate", "conditional")]
MAIN_FAMILIES = ("vmf", "tangent", "watson", "spd", "half-t")
ESTIMATORS = {
    "embedding": torchmix.EmbeddingClustering(),
    "kmeans": torchmix.SphericalKMeans(3),
    "dp-means": torchmix.DPVMFMeans(50),
    "stream": torchmix.DDPVMFMeans(50),
    "subspace": torchmix.SubspaceClustering(3, 1, n_init=2),
    **{f"dp-{name}": torchmix.DPMixture(FAMILIES[name], n_samples=3) for name in MAIN_FAMILIES},
    **{f"finite-{name}": torchmix.FiniteMixture(3, FAMILIES[name]) for name in MAIN_FAMILIES},
}
every_estimator = pytest.mark.parametrize("name", ESTIMATORS)


def make(name, **settings):
    return clone(ESTIMATORS[name]).set_params(**{"random_state": 0, **settings})


def clusters(name, size=120, count=3, dim=8, seed=0):
    """Return float32 rows and their classes, which alternate."""
    rng, y = np.random.default_rng(seed), np.arange(size) % count
    if "spd" in name:
        logs = 1.5 * np.eye(count, 3)[y, :, None] * np.eye(3) + 0.1 * rng.normal(size=(size, 3, 3))
        return expm(torch.from_numpy(logs)).float().numpy(), y
    if "plane" in name:  # Arcs, since any two round clusters share a plane.
        x = np.eye(dim)[y] + rng.uniform(-1, 1, (size, 1)) * np.eye(dim)[y + count]
        return (x + 0.05 * rng.normal(size=x.shape)).astype(np.float32), y
    return (np.eye(dim)[y] + 0.05 * rng.normal(size=(size, dim))).astype(np.float32), y


def topics(sizes, dim, cosine):
    """Return shuffled round clusters whose rows have about this cosine, and their labels."""
    y = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    y = y[torch.randperm(len(y))]
    centres = unit(torch.randn(len(sizes), dim))
    return unit(
        cosine**0.5 * centres[y] + ((1 - cosine) / dim) ** 0.5 * torch.randn(len(y), dim)
    ), y


def same_clusters(a, b):
    return adjusted_rand_score(*(torch.as_tensor(v).cpu() for v in (a, b))) == 1


def fit_silently(model, *data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return model.fit(*data, **options)
