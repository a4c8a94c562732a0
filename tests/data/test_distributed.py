import warnings

import numpy as np
import pytest
import torch

from tests.estimators import clusters, make, same_clusters
from tests.inference.test_long_fits import at_step
from tests.ranks import on_two_ranks
from torchmix._core.team import Team
from torchmix._inference.dp.sampler import Sampler
from torchmix.data import Vectors
from torchmix.data._table import read_table
from torchmix.families import VMFFamily

NAMES = [
    "kmeans",
    "dp-vmf",
    "finite-vmf",
    "dp-tangent",
    "dp-watson",
    "dp-spd",
    "finite-spd",
    "dp-half-t",
]
LAYOUTS = {
    "uneven": lambda y: np.arange(len(y)) >= 11,
    "first empty": lambda y: np.ones(len(y), bool),
    "second empty": lambda y: np.zeros(len(y), bool),
    "no shared cluster": lambda y: y == 2,
}


def counts_on_one_rank(rank):
    table = read_table(np.ones((3 + rank, 2)), Vectors(), np.full(3 + rank, 2), team=Team(True))
    views = table.rows, table.rows.subset(torch.arange(2)), table.rows.reweighted(None)
    return [(rows.count, rows.offset, rows.total) for rows in views] if rank else None


def fit_shards(rank, folder):
    results = {"counts": counts_on_one_rank(rank)}
    for name in NAMES:
        x, y = clusters(name, 9000 if name in ("kmeans", "dp-vmf") else 150)
        for layout, owner in LAYOUTS.items():
            mine = owner(y) == rank
            weight = np.arange(mine.sum()) % 4 if layout == "uneven" and rank else None
            model = make(name, distributed=True, random_state=rank).fit(
                x[mine] if mine.any() else [], sample_weight=weight
            )
            results[name, layout] = (
                model.cluster_centers_,
                model.labels_,
                model.predict(x),
                model.score(x),
            )

    x = clusters("vmf")[0]
    broken = x.copy()
    broken[3] = np.nan
    for kind, data, settings in [
        ("NaN", broken, {}),
        ("shape", x[:, :5], {}),
        ("alpha", x, {"alpha": -1}),
    ]:
        try:
            make("dp-vmf", distributed=True, **(settings if rank else {})).fit(data if rank else x)
        except ValueError as error:
            results[kind] = str(error)

    x = np.random.default_rng(rank).normal(size=(60, 3))
    model = make("dp-vmf", distributed=True, n_samples=12, checkpoint_every=2)
    results["unbroken"] = model.fit(x).trace_
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        at_step(patch, Sampler, 8, lambda: 1 / 0)
        model.set_params(checkpoint=f"{folder}/fit").fit(x)
    with warnings.catch_warnings(action="error"):
        results["resumed"] = model.fit(x).trace_
    return results


@pytest.mark.long
def test_two_ranks_fit_one_model(tmp_path):
    first, second = on_two_ranks(fit_shards, tmp_path)
    assert second["counts"] == [(7, 3, 14), (4, 2, 8), (7, 3, 7)]
    for name in NAMES:
        x, y = clusters(name, 9000 if name in ("kmeans", "dp-vmf") else 150)
        alone = make(name).fit(x).score(x)
        for layout, owner in LAYOUTS.items():
            (centres, labels, predicted, score), other = first[name, layout], second[name, layout]
            np.testing.assert_array_equal(centres, other[0], f"{name}, {layout}")
            assert same_clusters(predicted, y), (name, layout)
            np.testing.assert_array_equal(
                np.r_[labels, other[1]], predicted[np.argsort(owner(y), kind="stable")]
            )
            assert score == pytest.approx(alone, rel=0.05, abs=0.3)
    for result in (first, second):
        assert all(kind in result[kind] for kind in ("NaN", "shape", "alpha"))
        np.testing.assert_equal(result["resumed"], result["unbroken"])


def fit_halves(rank, folder):
    x = clusters("vmf")[0]
    return [
        make(name, distributed=True).fit(x[rank::2]).predict(x) for name in ("embedding", "dp-vmf")
    ]


def test_two_ranks_agree_on_even_shards(tmp_path):
    first, second = on_two_ranks(fit_halves, tmp_path)
    np.testing.assert_equal(first, second)
    assert all(same_clusters(labels, clusters("vmf")[1]) for labels in first)


def fit_with_other_settings(rank, folder):
    x, errors = clusters("vmf")[0], {}
    for name, setting, values in [
        ("embedding", "n_clusters", (None, 3)),
        ("kmeans", "n_init", (1, 2)),
        ("dp-vmf", "alpha", (1.0, None)),
        ("dp-vmf", "family", (VMFFamily(5.0), VMFFamily(6.0))),
        ("finite-vmf", "checkpoint", (None, f"{folder}/fit")),
    ]:
        with pytest.raises(ValueError) as error:
            make(name, distributed=True, **{setting: values[rank]}).fit(x)
        errors[setting] = str(error.value)
    with pytest.raises(ValueError) as error:
        make(["kmeans", "dp-vmf"][rank], distributed=True).fit(x)
    return errors | {"estimator": str(error.value)}


def test_ranks_with_different_settings_are_told_which(tmp_path):
    for errors in on_two_ranks(fit_with_other_settings, tmp_path):
        assert all(f"all ranks, but {name} is" in error for name, error in errors.items())


def test_distributed_needs_a_process_group():
    with pytest.raises(RuntimeError, match="torchrun"):
        make("kmeans", distributed=True).fit(clusters("vmf")[0])
