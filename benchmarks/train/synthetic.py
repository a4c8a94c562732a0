"""Synthetic tasks, each a kind of table whose clusters are beyond doubt."""

import numpy as np
from sklearn.preprocessing import normalize

from .. import embedding_sets as sets
from .tasks import Task, between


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
    count, dim = between(rng, 2, 60), between(rng, 10, 512)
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


def _flat_blobs(rng, dim=None):
    dim = dim or between(rng, 1, 10)
    count = between(rng, 2, 30)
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


def _repeated_messages(rng):
    """Messages that come as exact copies, beside a few whose lines vary in a few ways."""
    dim = between(rng, 32, 384)
    centres = round_clusters([between(rng, 2, 12)], dim, rng.uniform(0, 0.7), rng)[0]
    varied = between(rng, 1, min(len(centres), 3))
    parts = []
    for number, centre in enumerate(centres):
        rank = between(rng, 2, 30)
        ways = rng.normal(size=(between(rng, 20, 500), rank)) @ rng.normal(size=(rank, dim))
        parts.append(
            centre + (number < varied) * rng.uniform(0.1, 0.4) * ways / (rank * dim) ** 0.5
        )
    return np.concatenate(parts), np.arange(len(parts)).repeat([*map(len, parts)]), "cosine"


def _related_topics(rng):
    """Clear topics in families, of which the topics are the clusters."""
    dim = between(rng, 32, 384)
    families = rng.integers(1, 7, between(rng, 2, 6))
    cosine = rng.uniform(0.3, 0.8)
    centres = round_clusters(families, dim, cosine, rng)[0]
    y = np.arange(len(centres)).repeat([between(rng, 15, 2500 // len(centres)) for _ in centres])
    most = min((2 * (1 - cosine) * dim) ** 0.5 / 9, 1.2)
    noise = rng.uniform(0.1, most) * normalize(rng.normal(size=(len(y), dim)))
    return centres[y] + noise, y, "cosine"


def _map(rng):
    """Dense topics in a plane, with rows of no class between them."""
    x, y, metric = _flat_blobs(rng, 2)
    scattered = rng.uniform(x.min(0), x.max(0), (int(len(x) * rng.uniform(0.1, 2.5)), 2))
    return np.r_[x, scattered], np.r_[y, [-1] * len(scattered)], metric


def _curved_classes(rng):
    """Each class is a bent sheet of a few dimensions, as images of one object are."""
    count = between(rng, 2, 20)
    dim = between(rng, 32, 256)
    rank = between(rng, 3, 12)
    y = np.arange(count).repeat(between(rng, 60, 5000 // count))
    centres = rng.uniform(1.3, 2.5) * rng.normal(size=(count, 24))
    ways = rng.normal(size=(count, rank, 24)) / rank**0.5
    hidden = centres[y] + np.einsum("nr,nrh->nh", rng.normal(size=(len(y), rank)), ways[y])
    x = np.tanh(hidden @ rng.normal(size=(24, dim)) * rng.uniform(0.1, 0.5) + rng.normal(size=dim))
    return x + rng.uniform(0, 0.2) * rng.normal(size=x.shape), y, "cosine"


def _large_beside_small(rng):
    """A few large topics, and beside them handfuls of rows or rows that are like no other."""
    dim = between(rng, 48, 384)
    sizes = [between(rng, 20, 800) for _ in range(between(rng, 1, 5))]
    sizes += [between(rng, 2, 12) for _ in range(between(rng, 1, 40))]
    sizes += [1] * between(rng, 1, 250) * rng.integers(2)
    return *round_clusters(sizes, dim, rng.uniform(min(6 / dim**0.5, 0.75), 0.95), rng), "cosine"


def _many_topics(rng):
    count = between(rng, 3, 1500)
    sizes = [between(rng, 6000, 16000) // count] * count
    dim = between(rng, 32, 256)
    return *round_clusters(sizes, dim, _clear_cosine(dim, rng), rng), "cosine"


def _large_blob(rng):
    rank = between(rng, 2, 128)
    x = rng.normal(size=(between(rng, 4000, 16000), rank))
    x = np.c_[x, np.full(len(x), rng.uniform(0, 3) * rank**0.5)]
    return x, np.zeros(len(x), int), "cosine" if rng.random() < 0.7 else "euclidean"


def _few_rows(rng):
    sizes = rng.integers(1, 5, between(rng, 2, 5))
    return *round_clusters(sizes, between(rng, 8, 512), rng.uniform(0.6, 0.99), rng), "cosine"


def _flat_topics(rng):
    return *_topics(rng)[:2], "euclidean"


#: Each kind, and the number of its tasks.
SYNTHETIC = {
    "topics": (_topics, 500),
    "flat topics": (_flat_topics, 200),
    "weak topics": (_weak_topics, 60),
    "identities": (_identities, 200),
    "handful": (_handful, 100),
    "blob": (_blob, 500),
    "flat blobs": (_flat_blobs, 260),
    "sectors": (_sectors, 60),
    "windows": (_windows, 100),
    "stock phrases": (_stock_phrases, 100),
    "noisy column": (_noisy_column, 30),
    "thin blob": (_thin_blob, 200),
    "blobs in a row": (_blobs_in_a_row, 80),
    "loose and tight": (_loose_and_tight, 60),
    "tight handfuls": (_tight_handfuls, 80),
    "repeated messages": (_repeated_messages, 80),
    "related topics": (_related_topics, 160),
    "map": (_map, 120),
    "curved classes": (_curved_classes, 80),
    "large beside small": (_large_beside_small, 300),
    "many topics": (_many_topics, 24),
    "large blob": (_large_blob, 16),
    "few rows": (_few_rows, 100),
}


def synthetic_task(kind, rng):
    x, y, metric = SYNTHETIC[kind][0](rng)
    return Task(kind, *sets.shuffled(x.astype(np.float32), y, rng), metric)
