"""EmbeddingClustering against EVoC, UMAP + HDBSCAN and k-means."""

import itertools

import numpy as np
from sklearn.metrics import adjusted_mutual_info_score as ami
from sklearn.metrics import adjusted_rand_score as ari

from torchmix import EmbeddingClustering

from . import embedding_sets as sets
from .common import PeakMemory, benchmark, host, show

SEEDS = range(3)


def ours(setting):
    return lambda x, y, seed: EmbeddingClustering(
        random_state=seed, device=setting.device
    ).fit_predict(x)


def scores(y, labels):
    real = y >= 0
    return ami(y[real], labels[real]), ari(y[real], labels[real]), len(set(labels))


@benchmark
def embeddings(setting):
    """Quality on seven real sets over three seeds, stability, and time against EVoC."""
    methods = {
        "torchmix": ours(setting),
        "EVoC": sets.evoc,
        "UMAP + HDBSCAN": sets.umap_hdbscan,
        "k-means, told K": sets.kmeans_told_k,
    }
    data = {name: sets.load(setting, name) for name in sets.ALL}
    for method, cluster in methods.items():
        table = {
            name: np.mean([scores(y, cluster(x, y, seed)) for seed in SEEDS], 0)
            for name, (x, y) in data.items()
        }
        for name, row in table.items():
            show(f"{method}, {name}", AMI=row[0], ARI=row[1], K=round(row[2]))
        mean = np.mean([table[name] for name in sets.SIX], 0)
        show(
            f"{method}, MEAN OF SIX",
            "AMI >= 0.71, ARI >= 0.57" if method == "torchmix" else None,
            AMI=mean[0],
            ARI=mean[1],
        )

    agreement = {}
    for name, (x, y) in data.items():
        orders = [np.random.default_rng(seed).permutation(len(x)) for seed in SEEDS]
        runs = [
            methods["torchmix"](x[order], y, seed)[order.argsort()]
            for seed, order in enumerate(orders)
        ]
        agreement[name] = np.mean([ari(a, b) for a, b in itertools.combinations(runs, 2)])
    show(
        "agreement across seeds and orders",
        "mean ARI >= 0.8",
        mean=np.mean(list(agreement.values())),
        least=min(agreement.values()),
    )
    x, y = data["stackoverflow_minilm"]
    times = setting.race(
        lambda: methods["torchmix"](x, y, 0), lambda: sets.evoc(x, y, 0), repeats=5
    )
    show("time on stackoverflow / EVoC's", "<= 3", ratio=times[0] / times[1], s=times[0])


@benchmark
def embedding_variants(setting):
    """Subsets, thinned, unequal, noisy and many-class variants of those sets, against EVoC."""
    results = {}
    for kind, _, x, y in sets.variants(setting):
        runs = [
            np.mean([scores(y, method(x, y, seed))[:2] for seed in SEEDS], 0)
            for method in (ours(setting), sets.evoc)
        ]
        results.setdefault(kind, []).append(np.concatenate(runs))
    for kind, rows in results.items():
        mean, worst = np.mean(rows, 0), min(row[0] - row[2] for row in rows)
        show(
            f"{kind} ({len(rows)} sets)",
            AMI=mean[0],
            ARI=mean[1],
            EVoC_AMI=mean[2],
            EVoC_ARI=mean[3],
            worst_AMI_gap=worst,
        )


@benchmark
def embedding_scale(setting):
    """Time and memory from 100,000 to 1,000,000 rows of 128 dimensions."""
    times = []
    for rows in (100_000, 1_000_000):
        x, labels = setting.clusters(rows, 128, 100)
        x *= 3  # Rows that aren't unit vectors cost a normalised copy.
        with PeakMemory(setting.device) as memory:
            seconds, model = setting.time(lambda: EmbeddingClustering(random_state=0).fit(x))
        times.append(seconds)
        show(
            f"{rows:,} rows",
            "< 2000 MB",
            s=seconds,
            MB=round(memory.megabytes),
            K=model.n_clusters_,
            ARI=ari(labels, host(model.labels_)),
        )
    show("time at ten times the rows", "<= 15", ratio=times[1] / times[0])
