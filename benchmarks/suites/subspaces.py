"""The tables of Maybank, Liu and Tao (2023)."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans
from sklearn.metrics import normalized_mutual_info_score, rand_score
from sklearn.metrics.cluster import contingency_matrix
from sklearn.preprocessing import normalize, scale

from torchmix import FiniteMixture, SphericalKMeans, SubspaceClustering

from ..common import show, untimed
from ..published_subspaces import BASELINES, PUBLISHED

METHODS = ("hs", "kl1", "kl2", "kl3")
DIGITS = {"D1": [1, 3], "D2": [4, 5, 6], "D3": [0, 2, 4, 6, 8], "D4": range(10)}


def data_sets(setting):
    mnist, har, gas = (setting.load(name) for name in ("mnist_test", "har_subset", "gas_drift"))
    for name, digits in DIGITS.items():
        keep = np.isin(mnist["y"], digits)
        yield name, mnist["x"][keep], mnist["y"][keep]
    yield "HAR", har["x"], har["y"]
    yield "GSAD", scale(gas["x"]), gas["y"]


def scores(y, labels):
    table = contingency_matrix(y, labels)
    accuracy = table[linear_sum_assignment(table, maximize=True)].sum() / len(y)
    return (
        normalized_mutual_info_score(y, labels, average_method="geometric"),
        accuracy,
        rand_score(y, labels),
    )


def compare(label, models, x, y, published):
    found = np.mean([scores(y, model.fit_predict(x)) for model in models], 0)
    names = ("NMI", "accuracy", "Rand")
    show(
        label,
        **{name: f"{a:.3f} ({b:.3f})" for name, a, b in zip(names, found, published, strict=True)},
    )


@untimed
def subspaces(setting):
    """Every method at rank 10: means of ten runs of one start, with theirs in brackets."""
    for name, x, y in data_sets(setting):
        count, x = len(set(y)), normalize(x.astype(np.float32))
        runs = [{"random_state": seed, "device": setting.device} for seed in range(10)]
        peers = (
            [KMeans(count, random_state=run["random_state"]) for run in runs],
            [SphericalKMeans(count, **run) for run in runs],
            [FiniteMixture(count, **run) for run in runs],
        )
        for models, published in zip(peers, BASELINES[name], strict=True):
            compare(f"{name}, {type(models[0]).__name__}", models, x, y, published)
        for method, published in zip(METHODS, PUBLISHED[name], strict=True):
            models = [SubspaceClustering(count, 10, method, n_init=1, **run) for run in runs]
            compare(f"{name}, {method}", models, x, y, published)
