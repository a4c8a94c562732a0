"""Small and unequal clustering tasks, drawn from labelled embeddings and from synthetic kinds."""

from dataclasses import dataclass

import numpy as np
from sklearn.decomposition import PCA
from sklearn.preprocessing import normalize

from . import embedding_sets as sets
from .encoders import ENCODED, cached

REAL = [*sets.ALL, *ENCODED]


@dataclass
class Task:
    """Rows and their classes. Tasks of one ``source`` are left out of a fit together."""

    source: str
    kind: str
    x: np.ndarray
    y: np.ndarray
    metric: str = "cosine"


def source_of(name):
    """The same texts under another encoder are the same source."""
    return name.split("_")[0]


def between(rng, low, high):
    """Draw an integer whose logarithm is uniform."""
    return int(np.exp(rng.uniform(np.log(low), np.log(high + 1))))


def class_sizes(kind, rng):
    """Return the most rows that each class of a task gives."""
    match kind:
        case "pair":
            return [between(rng, 60, 400)] * 2
        case "few":
            return [between(rng, 40, 250)] * between(rng, 3, 9)
        case "tiny":
            return [between(rng, 7, 20)] * between(rng, 3, 6)
        case "dominant":
            return [between(rng, 200, 600)] + [between(rng, 10, 30)] * between(rng, 2, 6)
        case "long tail":
            top = between(rng, 150, 500)
            return [max(top // rank, 2) for rank in range(1, between(rng, 20, 60))]
        case "one-offs":
            return [between(rng, 30, 100)] * between(rng, 3, 8) + [1] * between(rng, 30, 200)


KINDS = "pair", "few", "tiny", "dominant", "long tail", "one-offs"


def draw_rows(y, kind, rng):
    """Return the positions of a task's rows, or None if the classes are too few or too small."""
    available = np.bincount(y)
    if {"one-offs": len(available) < 50, "dominant": available.max() < 100}.get(kind):
        return None
    chance = available**2.0 / (available**2.0).sum()
    classes = rng.choice(len(available), len(available), replace=False, p=chance)
    wanted = zip(classes, class_sizes(kind, rng), strict=False)
    return rng.permutation(
        np.concatenate([rng.permutation(np.flatnonzero(y == k))[:size] for k, size in wanted])
    )


def unequal_tasks(name, x, y, rng, draws):
    """Yield tasks of each kind that a real set is rich enough for."""
    for kind in KINDS * draws:
        if (rows := draw_rows(y, kind, rng)) is not None:
            yield Task(source_of(name), kind, x[rows], y[rows])


def with_copies(x, y, rng):
    """Add a few near-copies of some or all of the rows."""
    again = np.flatnonzero(rng.random(len(x)) < rng.choice([0.3, 1])).repeat(between(rng, 1, 4))
    spread = np.linalg.norm(x - x.mean(0)) / len(x) ** 0.5
    noise = rng.uniform(0.02, 0.3) * spread * normalize(rng.normal(size=x[again].shape))
    return np.r_[x, x[again] + noise], np.r_[y, y[again]]


def real_tasks(setting, name, rng, draws, most_rows):
    """Yield unequal tasks, samples of any size, rows with copies, and rows in a few dimensions."""
    (x, y), source = sets.load(setting, name), source_of(name)
    yield from unequal_tasks(name, x, y, rng, draws)
    for _ in range(draws // 4 + 1):
        yield Task(source, "whole", *sets.shuffled(x, y, rng, most_rows))
    for _ in range(draws // 2 + 1):
        yield Task(source, "300 rows", *sets.shuffled(x, y, rng, between(rng, 200, 450)))
        yield Task(source, "sample", *sets.shuffled(x, y, rng, between(rng, 800, 5000)))
    yield Task(
        source, "copies", *with_copies(*sets.shuffled(x, y, rng, between(rng, 400, 1500)), rng)
    )
    if name in sets.ALL:
        x, y = sets.shuffled(x, y, 0, 4000)
        y = np.unique(y, return_inverse=True)[1]
        umap = cached(f"{name}_umap", lambda: sets.umap(x, 0))
        pca = PCA(between(rng, 8, 50), random_state=0).fit_transform(x)
        for kind, low in (("UMAP", umap), ("PCA", pca)):
            for rows in (slice(None), draw_rows(y, "few", rng)):
                yield Task(source, kind, low[rows], y[rows], "euclidean")


def round_clusters(sizes, dim, cosine, rng):
    """Return unit rows; two of one cluster have about this cosine."""
    y = np.arange(len(sizes)).repeat(sizes)
    centres = normalize(rng.normal(size=(len(sizes), dim)))
    noise = rng.normal(size=(len(y), dim)) * ((1 - cosine) / dim) ** 0.5
    return normalize(cosine**0.5 * centres[y] + noise), y


def _clear_cosine(dim, rng):
    """Draw a cosine at which round clusters in so many dimensions don't overlap."""
    return 1 - np.exp(rng.uniform(np.log(0.005), np.log(1 - min(5 / dim**0.5, 0.9))))


def _topics(rng):
    count, dim = between(rng, 2, 60), between(rng, 16, 512)
    largest = between(rng, 5, 4000 // count)
    sizes = np.geomspace(largest, max(largest / rng.choice([1, 5, 100]), 5), count).astype(int)
    strays = [1] * between(rng, 1, 30) * rng.integers(2)
    return *round_clusters([*sizes, *strays], dim, _clear_cosine(dim, rng), rng), "cosine"


def _weak_topics(rng):
    count, dim = between(rng, 2, 30), between(rng, 128, 768)
    sizes = [between(rng, 30, 3000 // count)] * count
    return *round_clusters(sizes, dim, rng.uniform(3.5, 7) / dim**0.5, rng), "cosine"


def _loose_and_tight(rng):
    dim, count = between(rng, 128, 768), between(rng, 2, 12)
    parts = [
        round_clusters([between(rng, 5, 300)], dim, rng.uniform(0.7, 0.98), rng)[0]
        for _ in range(count)
    ]
    parts.append(round_clusters([between(rng, 30, 300)], dim, rng.uniform(5, 8) / dim**0.5, rng)[0])
    return np.concatenate(parts), np.arange(count + 1).repeat([*map(len, parts)]), "cosine"


def _identities(rng):
    dim, largest = between(rng, 64, 512), between(rng, 2, 100)
    sizes = [between(rng, 2, largest) for _ in range(between(rng, 3, 1500 // largest))]
    strays = [1] * between(rng, 5, 300) * rng.integers(2)
    return *round_clusters(sizes + strays, dim, rng.uniform(0.55, 0.95), rng), "cosine"


def _handful(rng):
    sizes = rng.integers(2, 8, between(rng, 2, 5))
    return *round_clusters(sizes, between(rng, 32, 512), rng.uniform(0.6, 0.95), rng), "cosine"


def _tight_handfuls(rng):
    """Their rows are near enough to be taken for copies."""
    sizes = rng.integers(4, 16, between(rng, 3, 60))
    return *round_clusters(sizes, between(rng, 12, 128), rng.uniform(0.94, 0.995), rng), "cosine"


def _blob(rng):
    rank, size = between(rng, 1, 400), between(rng, 5, 4000)
    draw = rng.normal if rng.random() < 0.85 else rng.uniform
    x = draw(size=(size, rank)) * np.arange(1, rank + 1) ** -rng.choice([0, 0, 0.25, 0.5])
    x = np.c_[x, 0.01 * rng.normal(size=(size, 60 * rng.integers(2)))]
    x = (x - x.mean(0)) / np.linalg.norm(x.std(0))
    x = x.repeat(rng.choice([1, 1, 1, 3]), 0)
    if rng.random() < 0.3:
        return x, np.zeros(len(x), int), "euclidean"
    return np.c_[x, np.full(len(x), rng.uniform(1, 5))], np.zeros(len(x), int), "cosine"


def _thin_blob(rng):
    """In so few dimensions, chance alone makes tight clumps."""
    x = rng.normal(size=(between(rng, 150, 1500), between(rng, 1, 4)))
    if rng.random() < 0.3:
        return x, np.zeros(len(x), int), "euclidean"
    return np.c_[x, np.full(len(x), rng.uniform(2, 8))], np.zeros(len(x), int), "cosine"


def _flat_blobs(rng):
    dim, count = between(rng, 1, 10), between(rng, 2, 30)
    centres, apart = np.zeros((1, dim)), rng.uniform(5.5, 12)
    while len(centres) < count:
        centre = rng.choice(centres) + apart * rng.uniform(1, 2) * normalize(
            rng.normal(size=(1, dim))
        )
        if np.linalg.norm(centres - centre, axis=1).min() >= apart:
            centres = np.r_[centres, centre]
    largest = between(rng, 20, 4000 // count)
    sizes = np.geomspace(largest, max(largest / rng.choice([1, 10]), 15), count).astype(int)
    y = np.arange(count).repeat(sizes)
    return centres[y] + rng.normal(size=(len(y), dim)), y, "euclidean"


def _blobs_in_a_row(rng):
    """Their centres span one or two dimensions, among others of noise."""
    count, dim = between(rng, 2, 12), between(rng, 2, 64)
    steps = normalize(np.c_[np.ones(count), rng.choice([0, 1]) * rng.normal(size=count)])
    centres = (steps * rng.uniform(6, 12) * dim**0.5 * rng.uniform(1, 1.5, (count, 1))).cumsum(0)
    y = np.arange(count).repeat(between(rng, 20, 200))
    return (
        np.pad(centres, ((0, 0), (0, dim - 2)))[y] + rng.normal(size=(len(y), dim)),
        y,
        "euclidean",
    )


def _sectors(rng):
    count = between(rng, 3, 20)
    y = np.arange(count).repeat(between(rng, 25, 200))
    angle = 2 * np.pi / count * (y + rng.normal(size=len(y)) / rng.uniform(5.5, 10))
    return np.c_[np.cos(angle), np.sin(angle)], y, "cosine"


def _windows(rng):
    """Speakers who take turns, heard through windows that overlap."""
    count, dim, width = between(rng, 2, 6), between(rng, 64, 256), between(rng, 3, 10)
    voices = rng.uniform(0.8, 1.5) * normalize(rng.normal(size=(count, dim)))
    rows, y = [], []
    for turn in range(count * between(rng, 2, 8)):
        sums = rng.normal(size=(width + between(rng, 15, 60), dim)).cumsum(0)
        rows.append(voices[turn % count] + normalize(sums[width:] - sums[:-width]))
        y += [turn % count] * len(rows[-1])
    return np.concatenate(rows), np.array(y), "cosine"


def _stock_phrases(rng):
    """Unrelated rows that each come many times, alone or beside topics."""
    topics, phrases = between(rng, 2, 8) * rng.integers(2), between(rng, 2, 40)
    sizes = [between(rng, 40, 150)] * topics + [1] * (phrases // 8 + 1 if topics else phrases)
    x, y = round_clusters(sizes, between(rng, 64, 512), rng.uniform(0.5, 0.8), rng)
    rows = np.arange(len(y)).repeat(np.where(y < topics, 1, between(rng, 4, 100)))
    return x[rows] + rng.choice([0, 1e-4, 3e-3]) * rng.normal(size=x[rows].shape), y[rows], "cosine"


def _noisy_column(rng):
    x, y, metric = _weak_topics(rng)
    x[:, 0] = rng.uniform(0.2, 1.5) * rng.normal(size=len(x))
    return x, y, metric


SYNTHETIC = {
    "topics": _topics,
    "weak topics": _weak_topics,
    "identities": _identities,
    "handful": _handful,
    "blob": _blob,
    "flat blobs": _flat_blobs,
    "sectors": _sectors,
    "windows": _windows,
    "stock phrases": _stock_phrases,
    "noisy column": _noisy_column,
    "thin blob": _thin_blob,
    "blobs in a row": _blobs_in_a_row,
    "loose and tight": _loose_and_tight,
    "tight handfuls": _tight_handfuls,
}


def synthetic_task(kind, rng):
    x, y, metric = SYNTHETIC[kind](rng)
    kind = kind.removeprefix("thin ")
    return Task("synthetic", kind, *sets.shuffled(x.astype(np.float32), y, rng), metric)
