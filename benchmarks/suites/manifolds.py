"""Wrapped normal mixtures on real angles, hyperbolic embeddings and rotations."""

import math

import numpy as np
import torch
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GroupShuffleSplit, ShuffleSplit

from torchmix import DPMixture, FiniteMixture
from torchmix.manifolds import to_quaternion

from ..common import benchmark, means, show, untimed


def splits(x, test, groups=None):
    kind = ShuffleSplit if groups is None else GroupShuffleSplit
    for train, held in kind(3, train_size=0.8, test_size=test, random_state=0).split(
        x, None, groups
    ):
        yield x[train], x[held]


def process(setting, family):
    return DPMixture(family, alpha=None, random_state=0, device=setting.device)


@benchmark
def torsions(setting):
    """Held-out negative log-likelihood of RNA torsion angles, with 80% to train and 10% to test."""
    data = setting.load("rna_torsions")
    for name, groups in (("random rows", None), ("whole structures", data["structure"])):
        runs = []
        for train, held in splits(data["x"], 0.1, groups):
            fit_s, model = setting.time(lambda: process(setting, "torus").fit(train))
            score_s, score = setting.time(lambda: model.score(held))
            runs.append({"NLL": -score, "K": model.n_clusters_, "fit_s": fit_s, "score_s": score_s})
        worst = max(run["NLL"] for run in runs)
        show(name, "<= -4.83" if groups is None else None, **means(runs), worst=worst)


def at_origin(x):
    """Return the disc's points as tangents at its origin, and the log Jacobians of that map."""
    norm = np.linalg.norm(x, axis=1)
    r = 2 * np.arctanh(norm)
    return x * (r / norm)[:, None], np.log(np.sinh(r) / r)


@untimed
def hyperbolic(setting):
    """Held-out log-likelihood in the disc, against a Gaussian mixture at its origin, K by BIC."""
    for name in ("cifar_poincare", "olsson_poincare"):
        runs = []
        for train, held in splits(setting.load(name)["x"], 0.2):
            (v, _), (w, jacobian) = at_origin(train), at_origin(held)
            fits = [
                GaussianMixture(k, random_state=0).fit(v) for k in (4, 6, 8, 10, 14, 20, 28, 40)
            ]
            peer = min(fits, key=lambda fit: fit.bic(v)).score(w) - jacobian.mean()
            model = process(setting, "poincare").fit(train)
            runs.append({"ours": model.score(held), "K": model.n_clusters_, "flat": peer})
        show(name, "ours >= flat", **means(runs))


@untimed
def rotations(setting):
    """Held-out log-likelihood of rotations, against the Watson DP on their quaternions."""
    for name in ("drill_rotations", "nickel_rotations"):
        x, runs = setting.load(name)["x"], []
        for train, held in splits(
            x if x.ndim == 2 else to_quaternion(torch.tensor(x)).numpy(), 0.2
        ):
            ours, watson = (
                process(setting, f).fit(train).score(held) for f in ("rotation", "watson")
            )
            # Two quaternions stand for a rotation, and a cell of rotations is 8 times as large.
            runs.append({"ours": ours, "watson": watson - math.log(4)})
        show(name, "ours > watson", **means(runs))


@benchmark
def hyperbolic_em(setting):
    """Ten components on 2,000 rows of cifar_poincare, against geomstats' EM at its defaults."""
    np.trapz = np.trapezoid  # geomstats 2.8 imports it, and NumPy 2.4 has dropped it.
    from geomstats.geometry.poincare_ball import PoincareBall
    from geomstats.learning.expectation_maximization import RiemannianEM

    x = np.random.default_rng(0).permutation(setting.load("cifar_poincare")["x"])[:2000]
    np.random.seed(0)
    theirs, _ = setting.time(lambda: RiemannianEM(PoincareBall(2), 10).fit(x))
    (ours,) = setting.race(
        lambda: FiniteMixture(10, "poincare", device=setting.device).fit(x), repeats=3
    )
    show("2,000 rows", ">= 10", speedup=theirs / ours, s=ours)
