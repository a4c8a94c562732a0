"""The tables of Maybank, Liu and Tao (2023)."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans
from sklearn.metrics import normalized_mutual_info_score, rand_score
from sklearn.metrics.cluster import contingency_matrix
from sklearn.preprocessing import normalize, scale

from torchmix import FiniteMixture, SphericalKMeans, SubspaceClustering

from .common import benchmark, show
from .published_subspaces import BASELINES, PUBLISHED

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


def compare(label, found, published):
    names = ("NMI", "accuracy", "Rand")
    show(
        label,
        **{name: f"{a:.3f} ({b:.3f})" for name, a, b in zip(names, found, published, strict=True)},
    )


@benchmark
def subspaces(setting):
    """LSC-HS at rank 10 on the four digit sets, over five seeds."""
    for (name, x, y), target in zip(data_sets(setting), (0.92, 0.80, 0.80, 0.65), strict=False):
        models = [
            SubspaceClustering(len(set(y)), 10, random_state=seed, device=setting.device)
            for seed in range(5)
        ]
        seconds, found = setting.time(lambda: [scores(y, m.fit_predict(x))[0] for m in models])
        show(name, f"NMI >= {target}", mean=np.mean(found), least=min(found), s=seconds / 5)


@benchmark
def subspace_tables(setting):
    """Every method and rank of the paper's tables, one start each, published values in brackets."""
    for name, x, y in data_sets(setting):
        count, options = len(set(y)), {"random_state": 0, "device": setting.device}
        x = normalize(x.astype(np.float32))
        peers = (
            KMeans(count, random_state=0),
            SphericalKMeans(count, **options),
            FiniteMixture(count, **options),
        )
        for model, published in zip(peers, BASELINES[name], strict=True):
            compare(f"{name}, {type(model).__name__}", scores(y, model.fit_predict(x)), published)
        for rank, row in PUBLISHED[name].items():
            for method, published in zip(("hs", "kl1", "kl2", "kl3"), row, strict=True):
                labels = SubspaceClustering(count, rank, method, n_init=1, **options).fit_predict(x)
                compare(f"{name}, rank {rank}, {method}", scores(y, labels), published)
