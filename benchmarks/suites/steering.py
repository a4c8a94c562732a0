"""Steering EmbeddingClustering: noise, sources, a distance threshold and a consensus of runs."""

import numpy as np
from sklearn.cluster import HDBSCAN, AgglomerativeClustering
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import normalize

from torchmix import EmbeddingClustering

from .. import embedding_sets as sets
from ..common import benchmark, means, show, untimed


def _noisy_tables(setting, rng):
    """Yield good rows, half as many strays, and the whole set that the good rows are from."""
    queries = normalize(setting.load("stray_queries_minilm")["x"].astype(np.float32))
    scenes, kinds = sets.shuffled(*sets.load(setting, "sun397_clip"), rng)
    one_offs = scenes[np.unique(kinds, return_index=True)[1]]
    for name in ("banking77_minilm", "hwu64_minilm", "caltech_clip"):
        x, strays = sets.load(setting, name)[0], one_offs if "clip" in name else queries
        yield name, rng.permutation(x)[: 2 * len(strays)], strays, x
    yield "all of caltech_clip", x, one_offs, x


def _noise(setting, methods, seeds):
    for method, labels_of in methods.items():
        table = {}
        for seed in range(seeds):
            for name, good, strays, whole in _noisy_tables(setting, np.random.default_rng(seed)):
                noise = labels_of(np.r_[good, strays], seed) < 0
                row = {"caught": noise[len(good) :].mean(), "lost": noise[: len(good)].mean()}
                row["lost_if_clean"] = (labels_of(whole, seed) < 0).mean()
                table.setdefault(name, []).append(row)
        for name, rows in table.items():
            show(f"{name}, {method}", **means(rows))
        show(f"mean, {method}", ">= 0.7, <= 0.1, <= 0.05", **means(sum(table.values(), [])))


def _ours(setting, seed=0, **settings):
    return EmbeddingClustering(random_state=seed, device=setting.device, **settings)


@untimed
def embedding_noise(setting):
    """The strays that noise=True catches and the good rows that it loses; also on other sets."""
    _noise(setting, {"torchmix": lambda x, s: _ours(setting, s, noise=True).fit_predict(x)}, 3)
    for name in sets.ALL:
        labels = _ours(setting, noise=True).fit_predict(sets.load(setting, name)[0])
        show(f"{name}, clean", lost=(labels < 0).mean())


@untimed
def embedding_noise_peers(setting):
    """The same for EVoC, and for UMAP + HDBSCAN."""
    from evoc import EVoC

    methods = {
        "EVoC": lambda x, seed: EVoC(random_state=seed).fit_predict(x),
        "UMAP + HDBSCAN": lambda x, seed: HDBSCAN(10).fit_predict(sets.umap(x, seed)),
    }
    _noise(setting, methods, 1)


@untimed
def embedding_sources(setting):
    """ARI when three sources add offsets, and a third of the classes have one source each."""
    table = []
    for name in sets.ALL:
        rng = np.random.default_rng(0)
        x, y = sets.shuffled(*sets.load(setting, name), rng, 4000)
        source = np.where(3 * y < 2 * y.max(), rng.integers(3, size=len(y)), y % 3)
        radius = np.linalg.norm(x - x.mean(0)) / len(x) ** 0.5
        offsets = radius * normalize(rng.normal(size=(3, x.shape[1])))
        mixed = normalize(x + offsets[source]).astype(np.float32)
        centres = np.stack([mixed[source == k].mean(0) for k in range(3)])
        found = {
            "no_offsets": _ours(setting).fit_predict(x),
            "ignored": _ours(setting).fit_predict(mixed),
            "centred": _ours(setting).fit_predict(mixed - centres[source] + centres.mean(0)),
            "groups": _ours(setting).fit_predict(mixed, groups=source),
        }
        table.append({method: ari(y, labels) for method, labels in found.items()})
        show(name, **table[-1])
    show("mean", **means(table))


@benchmark
def embedding_threshold(setting):
    """Agreement with scikit-learn's average linkage at a cosine distance, and the time over its."""
    for name, distance in (("lfw_facenet", 0.4), ("banking77_minilm", 0.5), ("mnist_test", 0.4)):
        x = sets.load(setting, name)[0]
        peer = AgglomerativeClustering(
            None, metric="cosine", linkage="average", distance_threshold=distance
        )
        ours = setting.time(lambda: _ours(setting, distance_threshold=distance).fit_predict(x))
        theirs = setting.time(lambda: peer.fit_predict(x))
        show(name, ARI=ari(ours[1], theirs[1]), K=len(set(theirs[1])), ratio=ours[0] / theirs[0])


@benchmark
def embedding_consensus(setting):
    """n_runs=8 against one fit: time, ARI, and the AUROC for rows not of their cluster's class."""
    table = []
    for name in sets.ALL:
        x, y = sets.load(setting, name)
        (once_s, once), (runs_s, runs) = (
            setting.time(lambda: _ours(setting, n_runs=n).fit(x)) for n in (1, 8)
        )

        def auroc(labels, firmness):
            usual = [np.bincount(y[labels == k]).argmax() for k in range(labels.max() + 1)]
            return roc_auc_score(np.array(usual)[labels] == y, firmness)

        row = {"fits": runs_s / once_s, "ARI": ari(y, runs.labels_), "once": ari(y, once.labels_)}
        row["stability"] = auroc(runs.labels_, runs.row_stability_)
        row["probabilities"] = auroc(once.labels_, once.probabilities_)
        table.append(row)
        show(name, **row, K=runs.n_clusters_, range=runs.n_clusters_range_)
    show("mean", "4 fits, no lower ARI, AUROC 0.73", **means(table))
