"""Real embeddings, harder variants of them, and the peers that cluster them."""

import numpy as np
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.datasets import load_digits
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize

from .encoders import ENCODED, encoded

ALL = [
    "banking77_minilm",
    "hwu64_minilm",
    "stackoverflow_minilm",
    "agnews_minilm",
    "googlenews_minilm",
    "crisis_wordllama",
    "caltech_clip",
    "sun397_clip",
    "lfw_facenet",
    "ami_xvector",
    "pbmc_pca",
    "pla2g2_esmc",
    "mnist_test",
    "har_subset",
    "digits",
]
VARIED = [*ALL[:4], *ALL[-3:]]


def load(setting, name):
    if name == "digits":
        x, y = load_digits(return_X_y=True)
    elif name in ENCODED:
        x, y = encoded(setting, name)
    else:
        data = setting.load(name)
        x, y = data["x"], data["y"]
    return normalize(x.astype(np.float32)), np.unique(y, return_inverse=True)[1]


def shuffled(x, y, seed, size=None):
    order = np.random.default_rng(seed).permutation(len(y))[:size]
    return x[order], y[order]


def variants(setting):
    """Yield (kind, name, x, y); noise rows have class −1."""
    rng = np.random.default_rng(0)
    sets = {name: load(setting, name) for name in VARIED}
    for name, (x, y) in sets.items():
        count = y.max() + 1
        for size in {max(5, count // 4), max(5, count // 2)} if count >= 10 else ():
            keep = np.isin(y, rng.choice(count, size, replace=False))
            yield "some classes", f"{name}/{size}", x[keep], y[keep]
        keep = rng.random(len(y)) < 0.25
        yield "a quarter of the rows", name, x[keep], y[keep]
        keep = rng.random(len(y)) < rng.permutation(np.geomspace(0.08, 1, count))[y]
        yield "unequal classes", name, x[keep], y[keep]
        noise = rng.permuted(x, axis=0)[: len(x) // 20]
        yield "5% noise rows", name, np.vstack([x, normalize(noise)]), np.r_[y, [-1] * len(noise)]
    parts = [sets[name] for name in ("banking77_minilm", "hwu64_minilm", "stackoverflow_minilm")]
    x = np.vstack([part[0] for part in parts])
    y = np.concatenate([part[1] + 100 * number for number, part in enumerate(parts)])
    for size in (15, 40):
        keep = np.concatenate(
            [rng.permutation(np.flatnonzero(y == k))[:size] for k in np.unique(y)]
        )
        yield "many small classes", f"161 × {size}", x[keep], y[keep]


def _place_noise(x, labels):
    """Give each row that a peer calls noise to the nearest centre."""
    if labels.max() < 0:
        return labels
    centres = normalize(np.stack([x[labels == k].mean(0) for k in range(labels.max() + 1)]))
    return np.where(labels < 0, (x @ centres.T).argmax(1), labels)


def evoc(x, y, seed):
    from evoc import EVoC

    return _place_noise(x, EVoC(random_state=seed).fit_predict(x))


def umap(x, seed):
    """Reduce rows as BERTopic does."""
    from umap import UMAP

    return UMAP(15, 5, metric="cosine", min_dist=0.0, random_state=seed).fit_transform(x)


def hdbscan(x, low):
    return _place_noise(x, HDBSCAN(min_cluster_size=10).fit_predict(low))


def neighbour_pairs(x):
    """Return the links [E, 2] between each row and its 15 nearest, each once."""
    nearest = NearestNeighbors(n_neighbors=15).fit(x).kneighbors(return_distance=False)
    pairs = np.c_[np.arange(len(x)).repeat(15), nearest.ravel()]
    return np.unique(np.sort(pairs, axis=1), axis=0)


def leiden(pairs, seed):
    import igraph
    import leidenalg

    graph, quality = igraph.Graph(pairs.tolist()), leidenalg.ModularityVertexPartition
    return np.array(leidenalg.find_partition(graph, quality, seed=seed).membership)


def infomap(pairs, seed):
    from infomap import Infomap

    model = Infomap(silent=True, two_level=True, seed=seed + 1)
    model.add_links(pairs.tolist())
    model.run()
    return np.array([module for _, module in sorted(model.get_modules().items())])


def kmeans_told_k(x, y, seed):
    return KMeans(len(set(y) - {-1}), random_state=seed).fit_predict(x)
