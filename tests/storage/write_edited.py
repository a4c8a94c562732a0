"""Writes embedding models with edits, classes and batches. Run it under the release in question."""

import sys
from pathlib import Path

import numpy as np

import torchmix


def rows():
    rng = np.random.default_rng(0)
    y = rng.integers(6, size=300)
    return (rng.normal(size=(6, 12))[y] + 0.3 * rng.normal(size=(300, 12))).astype("f4"), y


def answered(x, y):
    """Return a model whose last two steps call two topics the same, and name their cluster."""
    model = torchmix.EmbeddingClustering(random_state=0).fit(x)
    before = model.labels_
    first, second = (int(np.argmax(y == topic)) for topic in (0, 1))
    model.answer([[first, second]], True).rename({int(model.labels_[first]): "both"})
    return model, before, first, second


def write(folder):
    x, y = rows()
    known = np.where((y < 2) & (np.arange(300) % 3 == 0), y, -1)
    known[np.flatnonzero(known == 0)[0]] = 1
    models = {}
    for max_rows in (None, 100):
        model = torchmix.EmbeddingClustering(max_rows=max_rows, random_state=0)
        model.fit(x[:240], known=known[:240])
        if hasattr(model, "merge"):
            free = np.flatnonzero(model.cluster_classes_ < 0)
            model.merge(free[:2]).split(free[2]).move(model.exemplars_[free[3]][:2], free[0])
            model.move(np.flatnonzero(model.labels_ == free[3])[-3:], free[2])
        model.partial_fit(x[240:280], known=known[240:280])
        models[str(max_rows)] = model, model.predict(x)
    if hasattr(model, "answer"):
        models["answered"] = answered(x, y)
    torchmix.save(models, Path(folder) / "edited.pt")


if __name__ == "__main__":
    write(sys.argv[1])
