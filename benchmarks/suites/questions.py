"""What answers gain. They are simulated, from the sets' classes."""

import copy
import importlib.util
from types import SimpleNamespace
from unittest import mock

import numpy as np
from sklearn.metrics import adjusted_rand_score as ari

from torchmix import EmbeddingClustering

from .. import embedding_sets as sets
from ..common import benchmark, means, show, untimed
from ..train.folds import without

COUNTS = 0, 5, 20, 100
ROWS = 1000


def curve(model, y, choose, rng, at_once=1, wrong=0.0):
    """Return the ARI after each of ``COUNTS`` answers about the pairs that ``choose`` gives."""
    model = copy.deepcopy(model)
    scores = []
    for answered in range(0, COUNTS[-1] + 1, at_once):
        if answered in COUNTS:
            scores.append(ari(y, model.labels_))
        pairs = choose(model, at_once)
        same = y[pairs[:, 0]] == y[pairs[:, 1]]
        lies = rng.random(len(pairs)) < wrong
        model.answer(pairs, same ^ lies)
    return scores


def cobras(x, y):
    """The same for COBRAS (Van Craenendonck et al. 2018): pip install --no-deps cobras_ts."""
    from cobras_ts.cobras_kmeans import COBRAS_kmeans

    np.random.seed(0)  # noqa: NPY002  (it draws from NumPy's global generator)
    querier = SimpleNamespace(
        query_points=lambda first, second: y[first] == y[second],
        continue_cluster_process=lambda: True,
        update_clustering=lambda _: None,
    )
    with mock.patch.dict(vars(np), int=int):  # It uses a name that NumPy has dropped.
        steps = COBRAS_kmeans(x, querier, COUNTS[-1]).cluster()[1]
    return [ari(y, steps[min(count, len(steps)) - 1]) if count else 0.0 for count in COUNTS]


@untimed
def embedding_questions(setting):
    """ARI after so many answers, on 1,000 rows of each set, by weights fitted without the set."""
    table = {}
    for name in sets.ALL:
        x, y = sets.shuffled(*sets.load(setting, name), 0, ROWS)
        rng = np.random.default_rng(0)
        with without(name):
            model = EmbeddingClustering(random_state=0, device=setting.device).fit(x)

        def at_random(_, count):
            return rng.choice(len(y), (count, 2), replace=False)

        ask = EmbeddingClustering.questions
        found = {
            "questions": curve(model, y, ask, rng),
            "five at a time": curve(model, y, ask, rng, at_once=5),
            "a tenth wrong": curve(model, y, ask, rng, wrong=0.1),
            "random pairs": curve(model, y, at_random, rng, at_once=5),
        }
        if importlib.util.find_spec("cobras_ts"):
            found["COBRAS"] = cobras(x, y)
        for method, scores in found.items():
            table.setdefault(method, []).append(dict(zip(map(str, COUNTS), scores, strict=True)))
        show(name, **table["questions"][-1])
    for method, rows in table.items():
        show(method, **means(rows))


@benchmark
def question_speed(setting):
    """A question and its answer on 10,000 rows, beside a fit."""
    x, y = sets.load(setting, "stackoverflow_minilm")
    model = EmbeddingClustering(random_state=0, device=setting.device)
    fit = np.median([setting.time(lambda: model.fit(x))[0] for _ in range(5)])

    def one_round():
        pairs = model.questions(1)
        model.answer(pairs, y[pairs[:, 0]] == y[pairs[:, 1]])

    rounds = np.median([setting.time(one_round)[0] for _ in range(20)])
    show("a question and its answer", "fits < 0.1", s=rounds, fits=rounds / fit)
