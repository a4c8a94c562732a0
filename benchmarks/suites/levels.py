"""EmbeddingClustering on small and unequal tables, and how much its constants matter."""

import contextlib
import importlib
from unittest import mock

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.metrics import pairwise_distances, silhouette_score

from torchmix import EmbeddingClustering
from torchmix._inference.embeddings import sample

from .. import embedding_sets as sets
from ..common import show, untimed
from ..train import synthetic, tasks
from ..train.folds import without

COLLAPSE = 0.3  # A task has collapsed if its ARI is this far under the better baseline's.
# Every constant that decides a result, but for fitted weights and budgets for speed, by its use.
CONSTANTS = {
    "fit": {
        "graph.graph": ["_NEIGHBOURS", "_NEAR", "_NEAR_LOCALLY", "_FAR"],
        "graph.dominant_axes": ["_STRUCTURE", "_DOMINANT"],
        "graph.measures": [
            *("_SMOOTHED_AXES", "_SMOOTHING", "_ONE_WAY", "_HEIGHT", "_FAINT", "_MOST_COPIES"),
        ],
        "graph.partition": [
            "THRESHOLD",
            "_RAW_SHARE",
            "_FRAGMENT",
            "_FRAGMENT_FALL",
            "_CLEAR",
            "_FRAGMENT_PAIRS",
        ],
        "graph.linkage": ["_LINK_POWER", "_FEW_LINKS"],
        "graph.components": ["_PULL", "_OWN", "_TYPICAL_ROWS", "_EDGE", "_EDGE_WAY"],
    },
    "known": {"graph.known": ["_SPARSE", "_DEVIATIONS", "_FINER"]},
    "stream": {"embeddings.novelty": ["_DEVIATIONS", "_NEW"], "embeddings.lineage": ["_NEW_TOPIC"]},
    "sample": {"embeddings.sample": ["_NEEDED", "_JUMP", "_MISSED", "_STRAY_GROUP"]},
}


def baselines(x):
    """Return k-means and average linkage, each at the K with the best cosine silhouette."""
    distance = pairwise_distances(x, metric="cosine")
    counts = np.unique(np.geomspace(2, max(2 * len(x) // 3, 2), 14).round().astype(int))
    tree = linkage(x, "average", "cosine")
    found = (
        [KMeans(k, n_init=1, random_state=0).fit_predict(x) for k in counts if k <= 64],
        [fcluster(tree, k, "maxclust") for k in counts],
    )

    def silhouette(labels):
        return silhouette_score(distance, labels, metric="precomputed") if np.ptp(labels) else -1

    return [max(some, key=silhouette) for some in found]


def fresh_tasks(setting, draws):
    """Yield each set's name with tasks from it that no weight was fitted on."""
    for number, name in enumerate(sets.ALL):
        rng = np.random.default_rng([1, number])
        for task in tasks.unequal_tasks(*sets.load(setting, name), rng, draws):
            yield name, task


@untimed
def embedding_tasks(setting):
    """ARI on small and unequal tasks, each by weights fitted without its set, and two baselines."""
    kinds, scores = [], []
    for name, task in fresh_tasks(setting, 4):
        with without(name):
            ours = EmbeddingClustering(random_state=0, device=setting.device).fit_predict(task.x)
        kinds.append(task.kind)
        scores.append([ari(task.y, labels) for labels in (ours, *baselines(task.x))])
    kinds, scores = np.array(kinds), np.array(scores)
    for kind in (*tasks.KINDS, "all"):
        some = scores[(kinds == kind) | (kind == "all")]
        figures = dict(zip(("ours", "kmeans", "linkage"), some.mean(0), strict=True))
        collapsed = np.mean(some[:, 0] < some.max(1) - COLLAPSE)
        target = "0.68, collapsed <= 0.04" if kind == "all" else None
        show(f"{kind} ({len(some)} tasks)", target, **figures, collapsed=collapsed)


@untimed
def embedding_calibration(setting):
    """The share of random pairs that are of one class, in each tenth of their probabilities."""
    rng = np.random.default_rng(0)
    chances = []
    same = []
    for name, task in fresh_tasks(setting, 2):
        with without(name):
            model = EmbeddingClustering(random_state=0).fit(task.x)
        pairs = rng.integers(len(task.y), size=(1000, 2))
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]
        chances.append(model.same_probability(pairs))
        same.append(np.equal(*task.y[pairs.T]))
    chances = np.concatenate(chances)
    same = np.concatenate(same)
    for tenth in range(10):
        some = np.minimum(10 * chances, 9).astype(int) == tenth
        show(f"from 0.{tenth}", "within 0.1", said=chances[some].mean(), found=same[some].mean())


@untimed
def embedding_growth(setting):
    """K as more rows of Banking77's 77 classes come, by weights fitted without them."""
    x, y = sets.load(setting, "banking77_large")
    for size in (1000, 3080, 9003):
        with without("banking77"):
            runs = [EmbeddingClustering(random_state=s).fit_predict(x[:size]) for s in range(2)]
        found = np.mean([(len(set(z)), ari(y[:size], z)) for z in runs], 0)
        show(f"{size} rows", K=found[0], ARI=found[1])


def _labels(use, task):
    model = EmbeddingClustering(metric=task.metric, random_state=0)
    if use == "known":
        told = (task.y % 2 == 0) & (np.arange(len(task.y)) % 4 == 0)
        return model.fit_predict(task.x, known=np.where(told, task.y, -1))
    if use == "stream":
        for batch in np.array_split(task.x[task.y.argsort(kind="stable")], 4):
            model.partial_fit(batch)
        return model.predict(task.x)
    small = mock.patch.object(sample, "ORDINARY_ROWS", 256)
    with small if use == "sample" else contextlib.nullcontext():
        return model.fit_predict(task.x)


@untimed
def embedding_constants(setting):
    """The change in mean ARI when each constant moves by a quarter, on tasks that use it."""
    real = [task for _, task in fresh_tasks(setting, 1)]
    made = [
        synthetic.synthetic_task(kind, np.random.default_rng(1)) for kind in synthetic.SYNTHETIC
    ]
    rich = [task for task in real if task.kind in ("few", "long tail")]
    for use, modules in CONSTANTS.items():

        def mean_ari():
            some = real + made if use == "fit" else rich
            return np.mean([ari(task.y, _labels(use, task)) for task in some])

        usual = mean_ari()
        for path, names in modules.items():
            module = importlib.import_module(f"torchmix._inference.{path}")
            for name in names:
                changes, value = {}, getattr(module, name)
                for way, factor in (("down", 0.75), ("up", 1.25)):
                    moved = round(value * factor) if isinstance(value, int) else value * factor
                    with mock.patch.object(module, name, moved):
                        changes[way] = mean_ari() - usual
                show(f"{path}.{name} = {value}", "within 0.02", **changes)
