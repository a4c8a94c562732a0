"""EmbeddingClustering after its first fit: batches, known classes and outliers."""

import numpy as np
from sklearn.metrics import adjusted_mutual_info_score as ami
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors

from torchmix import EmbeddingClustering

from .. import embedding_sets as sets
from ..common import benchmark, means, show, untimed


def _on_every_set(setting, measure, seeds, target):
    """Show ``measure(model, x, y, rng)``, averaged over the seeds, for each set and for all."""
    table = []
    for name in sets.ALL:
        x, y = sets.load(setting, name)
        runs = []
        for seed in range(seeds):

            def model():
                return EmbeddingClustering(random_state=seed, device=setting.device)

            runs.append(measure(model, *sets.shuffled(x, y, seed), np.random.default_rng(seed)))
        table.append(means(runs))
        show(name, **table[-1])
    show("mean", target, **means(table))


@benchmark
def embedding_streams(setting):
    """Ten batches, shuffled or sorted by class, against one fit: the gains, and seconds."""

    def measure(model, x, y, rng):
        seconds, labels = setting.time(lambda: model().fit_predict(x))
        row = {"once_s": seconds}
        by_class = rng.permutation(y.max() + 1)[y].argsort(kind="stable")
        for name, order in (("shuffled", np.arange(len(y))), ("by_class", by_class)):
            stream, batches = model(), np.array_split(x[order], 10)
            row[f"{name}_s"] = setting.time(lambda: [*map(stream.partial_fit, batches)])[0]
            found = stream.predict(x)
            row[f"{name}_AMI"] = ami(y, found) - ami(y, labels)
            row[f"{name}_ARI"] = ari(y, found) - ari(y, labels)
        return row

    _on_every_set(setting, measure, 2, "gain >= -0.02, in 3 times the time")


@untimed
def embedding_known(setting):
    """ARI on the other rows, with a quarter of the rows known in half of the classes."""

    def measure(model, x, y, rng):
        classes = rng.permutation(y.max() + 1)[: (y.max() + 1) // 2]
        told = np.isin(y, classes) & (rng.random(len(y)) < 0.25)
        plain, guided = (
            ari(y[~told], model().fit_predict(x, known=known)[~told])
            for known in (None, np.where(told, y, -1))
        )
        return {"plain": plain, "gain": guided - plain}

    _on_every_set(setting, measure, 3, "gain >= 0.04, and >= -0.03 on every set")


@untimed
def embedding_outliers(setting):
    """Typicality on 30% of the rows, and on a fifth of the classes, that the fit never saw."""

    def measure(model, x, y, rng):
        novel = np.isin(y, rng.permutation(y.max() + 1)[: max((y.max() + 1) // 5, 1)])
        seen = ~novel & (rng.random(len(y)) < 0.7)
        typicality, novel = model().fit(x[seen]).typicality(x[~seen]), novel[~seen]
        fifth = NearestNeighbors().fit(x[seen]).kneighbors(x[~seen])[0][:, -1]
        return {
            "flagged": (typicality[~novel] < 0.05).mean(),
            "AUROC": roc_auc_score(novel, -typicality),
            "fifth_neighbour": roc_auc_score(novel, fifth),
        }

    _on_every_set(setting, measure, 1, "flagged 0.035 to 0.07; AUROC >= the fifth neighbour's")
