"""EmbeddingClustering beside its peers on every labelled set in the data's folder "corpus"."""

from dataclasses import replace

import numpy as np
from sklearn.metrics import adjusted_rand_score as ari

from torchmix import EmbeddingClustering

from .. import embedding_sets as sets
from ..common import MissingData, show, untimed
from ..train.folds import without

ROWS = 1500


def ours(model, y):
    """Yield the labels with no answers, after five, and after twenty, all simulated from ``y``."""
    yield "torchmix", model.labels_
    for answered in range(1, 21):
        pairs = model.questions(1)
        model.answer(pairs, y[pairs[:, 0]] == y[pairs[:, 1]])
        if answered in (5, 20):
            yield f"after {answered} answers", model.labels_


def peers(x, y):
    yield "EVoC", sets.evoc(x, y, 0)
    yield "UMAP + HDBSCAN", sets.hdbscan(x, sets.umap(x, 0))
    yield "Leiden", sets.leiden(sets.neighbour_pairs(x), 0)
    yield "k-means, told K", sets.kmeans_told_k(x, y, 0)


@untimed
def embedding_corpus(setting):
    """ARI on up to 1,500 rows of each set of the corpus, by weights fitted without its family."""
    corpus = replace(setting, data=setting.data / "corpus")
    names = sorted(path.stem for path in corpus.data.glob("*.npz"))
    if not names:
        raise MissingData(corpus.data)
    table = {}
    for name in names:
        x, y = sets.shuffled(*sets.load(corpus, name), 0, ROWS)
        with without(name):
            model = EmbeddingClustering(random_state=0, device=setting.device).fit(x)
        for method, labels in (*ours(model, y), *peers(x, y)):
            ratio = len(np.unique(labels)) / len(np.unique(y))
            table.setdefault(method, []).append((ari(y, labels), abs(np.log(ratio))))
        show(name, **{method: rows[-1][0] for method, rows in table.items()})
    scores = {method: np.array(rows).T for method, rows in table.items()}
    best_peer = np.max([scores[name][0] for name in ("EVoC", "UMAP + HDBSCAN", "Leiden")], 0)
    for method, (score, error) in scores.items():
        behind = int((score < best_peer - 0.1).sum())
        show(
            method,
            ARI=score.mean(),
            K_off_by=np.exp(error.mean()),
            far_behind=behind,
            of=len(names),
        )
