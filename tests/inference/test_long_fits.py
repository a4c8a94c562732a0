"""Checkpoints, interruptions and progress."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array

from torchmix import DPMixture, FiniteMixture, SphericalKMeans
from torchmix._inference.dp.sampler import Sampler
from torchmix._inference.restarts import Restarts
from torchmix.families import VMFFamily

FITS = {
    "DPMixture(alpha=None, n_samples=25, keep_samples=True": Sampler,
    "FiniteMixture(4, 'tangent_gaussian', 'gibbs', 2, max_iter=9": Restarts,
    "SphericalKMeans(9, n_init=3": Restarts,
}
every_fit = pytest.mark.parametrize("fit", FITS)
X = np.random.default_rng(0).normal(size=(300, 3)) + [1, 0, 0]


def build(fit, **settings):
    classes = {cls.__name__: cls for cls in (DPMixture, FiniteMixture, SphericalKMeans)}
    return eval(f"{fit}, random_state=0, checkpoint_every=3)", classes).set_params(**settings)


def at_step(monkeypatch, algorithm, number, action):
    step, calls = algorithm.step, []

    def counted(self, state):
        calls.append(None)
        if len(calls) == number:
            action()
        return step(self, state)

    monkeypatch.setattr(algorithm, "step", counted)
    return calls


def assert_same_fit(a, b):
    np.testing.assert_array_equal(a.cluster_centers_, b.cluster_centers_)
    np.testing.assert_equal(a.trace_, b.trace_)
    np.testing.assert_equal(getattr(a, "label_samples_", None), getattr(b, "label_samples_", None))
    assert a.score(X) == b.score(X)


@every_fit
@pytest.mark.long_except("DPMixture.*")
def test_a_killed_fit_resumes_to_the_unbroken_result(fit, tmp_path, monkeypatch):
    path = tmp_path / "fit.ckpt"
    code = f"""
import os, signal, pytest, torch
from tests.inference.test_long_fits import *
torch.set_num_threads(1)
at_step(pytest.MonkeyPatch(), FITS[{fit!r}], 11, lambda: os.kill(os.getpid(), signal.SIGKILL))
build({fit!r}, checkpoint={str(path)!r}).fit(X)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL
    calls = at_step(monkeypatch, FITS[fit], 0, None)
    unbroken = build(fit).fit(X)
    steps = len(calls)
    assert_same_fit(build(fit, checkpoint=path).fit(X), unbroken)
    assert len(calls) == 2 * steps - 9
    with pytest.raises(ValueError, match="not a checkpoint of this fit.*data"):
        build(fit, checkpoint=path).fit(X[::-1])


@every_fit
def test_ctrl_c_leaves_a_usable_model_and_a_checkpoint(fit, tmp_path, monkeypatch):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    at_step(monkeypatch, FITS[fit], 2, lambda: os.kill(os.getpid(), signal.SIGINT))
    with pytest.warns(UserWarning, match="interrupted after 2 steps"):
        model = build(fit, checkpoint=tmp_path / "fit").fit(X)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    np.testing.assert_array_equal(model.predict(X), model.labels_)
    assert_same_fit(model.fit(X), build(fit).fit(X))


def test_progress_shows_only_when_asked_or_on_a_terminal(capsys):
    DPMixture(n_samples=2).fit(torch.randn(20, 3))
    assert capsys.readouterr().err == ""
    DPMixture(n_samples=2, progress=True).fit(torch.randn(20, 3))
    assert "sample 2/2" in capsys.readouterr().err


def changed(x, row):
    x = x.copy()
    x[row, 1] = np.nextafter(x[row, 1], 9)
    return x


LABELS, ONES = np.arange(300) % 3, np.ones(300)
OTHER_FITS = {
    "a NumPy integer": ({"n_samples": np.int64(1)}, {"n_samples": np.int64(2)}),
    "a NumPy float": ({"alpha": np.float32(1)}, {"alpha": np.float32(2)}),
    "a tensor": ({"alpha": torch.tensor(1.0)}, {"alpha": torch.tensor(2.0)}),
    "labels": ({"init": LABELS}, {"init": np.r_[LABELS[:-1], 0]}),
    "named labels": ({"init": LABELS.astype(str)}, {"init": LABELS[::-1].astype(str)}),
    "a family": ({"family": VMFFamily(5.0, [1, 0, 0])}, {"family": VMFFamily(5.0, [0, 1, 0])}),
    "one value": ({"x": X}, {"x": changed(X, 1)}),
    "one sparse value": ({"x": csr_array(X)}, {"x": csr_array(changed(X, 2))}),
    "weights": ({"weight": np.r_[2, ONES[1:]]}, {"weight": np.r_[ONES[1:], 2]}),
    "a generator": ({"seed": 0}, {"seed": 1}),
}


@pytest.mark.parametrize("difference", OTHER_FITS)
def test_a_checkpoint_of_another_fit_is_refused(difference, tmp_path, monkeypatch):
    def fit(x=X, weight=None, seed=0, **settings):
        model = DPMixture(n_warmup=1, n_samples=1, checkpoint=tmp_path / "fit")
        model.set_params(random_state=np.random.RandomState(seed), **settings)
        return model.fit(x, sample_weight=weight)

    first, second = OTHER_FITS[difference]
    fit(**first)
    calls = at_step(monkeypatch, Sampler, 0, None)
    fit(**first)
    assert calls == []
    with pytest.raises(ValueError, match="not a checkpoint of this fit"):
        fit(**second)
