"""EmbeddingClustering against its peers."""

import itertools
import tempfile

import numpy as np
from numpy.lib.format import open_memmap
from sklearn.metrics import adjusted_mutual_info_score as ami
from sklearn.metrics import adjusted_rand_score as ari

from torchmix import EmbeddingClustering

from .. import embedding_sets as sets
from ..common import PeakMemory, benchmark, means, show, untimed
from ..train.folds import without

SEEDS = range(3)


def ours(setting):
    return lambda x, y, seed: EmbeddingClustering(
        random_state=seed, device=setting.device
    ).fit_predict(x)


def scores(y, labels):
    real = y >= 0
    return ami(y[real], labels[real]), ari(y[real], labels[real]), len(set(labels))


@untimed
def embeddings(setting):
    """Fifteen sets and 300 rows of each, by weights fitted without the set; runs' agreement."""
    table = []
    for name in sets.ALL:

        def cluster(x, y, seed):
            with without(name):
                return ours(setting)(x, y, seed)

        x, y = sets.load(setting, name)
        orders = [np.random.default_rng(seed).permutation(len(x)) for seed in SEEDS]
        runs = [cluster(x[order], y, seed)[order.argsort()] for seed, order in enumerate(orders)]
        few = [sets.shuffled(x, y, seed, 300) for seed in SEEDS]
        row = np.mean([scores(y, labels) for labels in runs], 0)
        table.append(
            {
                "AMI": row[0],
                "ARI": row[1],
                "K": row[2],
                "ARI_of_300": np.mean([ari(y, cluster(x, y, 0)) for x, y in few]),
                "agreement": np.mean([ari(a, b) for a, b in itertools.combinations(runs, 2)]),
            }
        )
        show(name, **table[-1])
    show("mean", "0.76, 0.63, 0.50 of 300, agreement 0.9", **means(table))


@untimed
def embedding_peers(setting):
    """The peers on those sets, with one seed; ours after UMAP, and told K."""
    table = {}
    for name in sets.ALL:
        x, y = sets.load(setting, name)
        low, pairs = sets.umap(x, 0), sets.neighbour_pairs(x)
        found = {
            "EVoC": sets.evoc(x, y, 0),
            "UMAP + HDBSCAN": sets.hdbscan(x, low),
            "Leiden": sets.leiden(pairs, 0),
            "Infomap": sets.infomap(pairs, 0),
            "k-means, told K": sets.kmeans_told_k(x, y, 0),
            "UMAP + torchmix": EmbeddingClustering(metric="euclidean", random_state=0).fit_predict(
                low
            ),
            "torchmix, told K": EmbeddingClustering(y.max() + 1, random_state=0).fit_predict(x),
        }
        for method, labels in found.items():
            row = dict(zip(("AMI", "ARI", "K"), scores(y, labels), strict=True))
            table.setdefault(method, []).append(row)
            show(f"{name}, {method}", **row)
    for method, rows in table.items():
        show(f"mean, {method}", **means(rows))


@benchmark
def embedding_speed(setting):
    """Time against a warmed-up EVoC."""
    from evoc import EVoC

    for name in ("stackoverflow_minilm", "crisis_wordllama"):
        x, y = sets.load(setting, name)
        times = setting.race(lambda: ours(setting)(x, y, None), lambda: EVoC().fit(x), repeats=3)
        show(name, "<= 1.5", ratio=times[0] / times[1], s=times[0])


@untimed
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
    """Time and memory on memory maps of 128 dimensions, with up to 20,000 clusters."""
    for rows, count in ((1_000_000, 100), (100_000, 5000), (1_000_000, 20_000)):
        with tempfile.TemporaryDirectory() as folder:
            x = open_memmap(f"{folder}/rows.npy", "w+", np.float32, (rows, 128))
            made, labels = setting.clusters(rows, 128, count, noise=0.8)
            x[:] = made.cpu().numpy()
            del made
            with PeakMemory(setting.device) as memory:
                seconds, found = setting.time(lambda: ours(setting)(x, None, 0))
        show(
            f"{count:,} clusters in {rows:,} rows",
            "ARI >= 0.95, < 4000 MB",
            s=seconds,
            MB=round(memory.megabytes),
            K=int(found.max()) + 1,
            ARI=ari(labels, found),
        )
