"""Clustering tasks of many sizes and shapes, drawn from labelled embeddings."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.decomposition import PCA
from sklearn.preprocessing import normalize

from .. import embedding_sets as sets
from ..encoders import cached


@dataclass
class Task:
    """Rows and their classes, where −1 is none. ``weight`` is that of all rows, or of each."""

    kind: str
    x: np.ndarray
    y: np.ndarray
    metric: str = "cosine"
    weight: float | np.ndarray = 1.0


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


def unequal_tasks(x, y, rng, draws):
    """Yield tasks of each kind that a real set is rich enough for."""
    for kind in KINDS * draws:
        if (rows := draw_rows(y, kind, rng)) is not None:
            yield Task(kind, x[rows], y[rows])


def with_copies(x, y, rng):
    """Add a few near-copies of some or all of the rows."""
    again = np.flatnonzero(rng.random(len(x)) < rng.choice([0.3, 1])).repeat(between(rng, 1, 4))
    spread = np.linalg.norm(x - x.mean(0)) / len(x) ** 0.5
    noise = rng.uniform(0.02, 0.3) * spread * normalize(rng.normal(size=x[again].shape))
    return np.r_[x, x[again] + noise], np.r_[y, y[again]]


def with_foreign_topic(x, y, rng):
    """Turn some rows of one class into a topic that is unrelated to all others."""
    chosen = y == rng.choice(y)
    kept = ~chosen | (chosen.cumsum() <= between(rng, 5, 100))
    turned = rng.permutation(x, axis=1) * rng.choice([-1, 1], x.shape[1])
    return np.where(chosen[:, None], turned, x)[kept], y[kept]


def disturbed(task, rng):
    """Now and then, weight a task's rows as a large table's sample is, or add a few far ones."""
    if task.metric != "cosine" and len(task.y) >= 80 and rng.random() < 0.2:
        far = rng.normal(size=(between(rng, 1, 4), task.x.shape[1]))
        far *= task.x.std() * 10 ** rng.uniform(1.5, 10)
        y = np.r_[task.y, task.y.max() + 1 + np.arange(len(far))]
        task = replace(task, x=np.r_[task.x, far], y=y)
    if rng.random() > 0.2:
        return task
    # Rows of small classes, and a few others, were taken for sure and stand only for themselves.
    sizes = np.bincount(task.y + 1)[task.y + 1]
    sure = (sizes < rng.choice([0, 13])) | (rng.random(len(sizes)) < rng.choice([0, 0.02, 0.2]))
    return replace(task, weight=np.where(sure, 1, between(rng, 2, 60)))


def table(x, y, rng, most):
    """Return up to so many rows. Small classes are kept whole, more often than not."""
    if len(y) < 20 * (y.max() + 1) and rng.random() < 0.7:
        rows = rng.permutation(rng.permutation(y.max() + 1)[y].argsort()[:most])
        return x[rows], y[rows]
    return sets.shuffled(x, y, rng, most)


def some_classes(x, y, rng):
    count = y.max() + 1
    chosen = np.isin(y, rng.permutation(count)[: between(rng, max(count // 8, 2), count)])
    return x[chosen], np.unique(y[chosen], return_inverse=True)[1]


def _mapped(x, rng):
    """Lay rows out in a few dimensions, as data maps and BERTopic do."""
    from umap import UMAP

    columns = int(rng.choice([2, 2, 5]))
    apart = rng.choice([0, 0.1])
    layout = UMAP(15, columns, metric="cosine", min_dist=apart, n_epochs=150, random_state=0)
    return layout.fit_transform(x)


def real_tasks(name, x, y, rng):
    """Yield the tasks of one set: unequal ones, tables of any size, and their variants."""
    yield from unequal_tasks(x, y, rng, 4)
    yield Task("whole", *table(x, y, rng, 16_000))
    for _ in range(4):
        yield Task("small table", *table(x, y, rng, between(rng, 50, 400)))
        yield Task("some classes", *table(*some_classes(x, y, rng), rng, between(rng, 100, 1500)))
    for _ in range(5):
        yield Task("table", *table(x, y, rng, between(rng, min(400, len(y)), min(len(y), 16_000))))
    for _ in range(min(len(y) // 1000, 8) if len(y) > 2000 else 0):
        yield Task("table", *table(x, y, rng, between(rng, 2000, min(len(y), 16_000))))
    yield Task("copies", *with_copies(*table(x, y, rng, between(rng, 100, 1000)), rng))
    for _ in range(3):
        yield Task("foreign", *with_foreign_topic(*table(x, y, rng, between(rng, 300, 3000)), rng))
    x, y = sets.shuffled(x, y, 0, 3000 if len(y) < 10_000 else 10_000)
    reduced = PCA(min(between(rng, 8, 50), x.shape[1]), random_state=0).fit_transform(x)
    yield Task("PCA", *table(reduced, y, rng, between(rng, 300, 3000)), "euclidean")
    codes = reduced[:, : between(rng, 6, 16)]
    yield Task("codes", *table(codes / codes.std(0), y, rng, between(rng, 1000, 10_000)))
    mapped = cached(f"{name}_map", lambda: _mapped(x, np.random.default_rng(len(y))))
    yield Task("UMAP", mapped, y, "euclidean")
    for _ in range(3):
        size = int(len(y) * rng.uniform(0.2, 0.9))
        yield Task("UMAP", *sets.shuffled(mapped, y, rng, size), "euclidean")
