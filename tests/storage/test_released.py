"""Files that released versions wrote must open, whole, for ever. Never rewrite them.

After a change of format, add a new folder with: python -m tests.storage.test_released
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchmix
from tests.estimators import ESTIMATORS, FAMILIES, clusters, make
from tests.inference.test_long_fits import at_step
from tests.storage import write_edited, write_pickles
from torchmix._core.migrations import FORMAT_VERSION
from torchmix._inference.dp.sampler import Sampler
from torchmix._inference.restarts import Restarts
from torchmix.heads import ClusteringHead
from torchmix.lightning import DeepClustering
from torchmix.regression import PrincipalGeodesicAnalysis

RELEASED = Path(__file__).parents[1] / "released"
every_version = pytest.mark.parametrize(
    "folder", sorted(RELEASED.glob("v*")), ids=lambda path: path.name
)
RESUMABLE = ["dp-vmf", "finite-vmf", "kmeans"]
INTERRUPTED = {
    "dp-vmf": {},
    "dp-spd": {},
    "finite-half-t": {"tol": 0, "max_iter": 8},
    "kmeans": {"n_clusters": 7, "tol": 0},
}


@every_version
def test_saved_objects_give_their_answers(folder):
    for name, (model, method, x, expected) in torchmix.load(folder / "objects.pt").items():
        assert_close(getattr(model, method)(x), expected, rtol=1e-4, atol=1e-4, msg=name)
        if isinstance(model, torchmix.DPMixture) and folder.name in ("v1", "v2", "v3"):
            with pytest.raises(ValueError, match="refit"):
                model.partial_fit(x)
        elif hasattr(model, "partial_fit"):
            assert len(model.partial_fit(x).labels_) == len(x)


@pytest.mark.parametrize("path", sorted(RELEASED.glob("v*/edited.pt")), ids=lambda p: p.parent.name)
@pytest.mark.parametrize("max_rows", ["None", "100"])
def test_edits_and_classes_last(path, max_rows):
    x, y = write_edited.rows()
    model, expected = torchmix.load(path)[max_rows]
    assert np.array_equal(model.predict(x), expected)
    stored = {name: getattr(model, name) for name in ("labels_", "cluster_classes_")}
    sizes = model.cluster_sizes_
    # An edit and its undoing derive every attribute again.
    model.split(0).undo()
    assert all(np.array_equal(getattr(model, name), value) for name, value in stored.items())
    np.testing.assert_allclose(model.cluster_sizes_, sizes, rtol=1e-5)

    model.partial_fit(x[280:], recluster=True)
    assert np.mean(model.predict(x) == expected) > 0.96
    pairs = model.questions(2)
    assert model.answer(pairs, y[pairs[:, 0]] == y[pairs[:, 1]]).cluster_sizes_.sum() == 300
    # The rows that were moved, or given another class, are the few of their topic in a cluster.
    together = np.bincount(6 * expected + y)[6 * expected + y]
    odd = np.flatnonzero(together[:240] < 4)
    assert len(odd) or path.parent.name == "v2"
    assert np.array_equal(model.predict(x[odd]), expected[odd]) or path.parent.name == "v2"


@pytest.mark.parametrize("folder", sorted(RELEASED.glob("v*"))[3:], ids=lambda path: path.name)
def test_answers_and_names_last_and_can_be_undone(folder):
    model, before, first, second = torchmix.load(folder / "edited.pt")["answered"]
    assert before[first] != before[second] and model.labels_[first] == model.labels_[second]
    assert model.cluster_names_ == {model.labels_[first]: "both"}
    assert not model.undo().cluster_names_
    assert np.array_equal(model.undo().labels_, before)


@every_version
def test_state_dicts_and_lightning_checkpoints_load(folder):
    for family, (state, x, expected) in torch.load(folder / "heads.pt", weights_only=True).items():
        head = ClusteringHead(x.shape[-1], FAMILIES[family], 4)
        head.load_state_dict(state)
        assert_close(head(x).loss, expected, rtol=1e-4, atol=1e-4)
    assert DeepClustering.load_from_checkpoint(folder / "lightning.ckpt").head.n_clusters == 3


@every_version
@pytest.mark.parametrize("name", RESUMABLE)
def test_finished_checkpoints_take_no_more_steps(folder, name, tmp_path, monkeypatch):
    x = torchmix.load(folder / "objects.pt")[name][2]
    path = shutil.copy(folder / f"{name}.ckpt", tmp_path)
    calls = [at_step(monkeypatch, algorithm, 0, None) for algorithm in (Sampler, Restarts)]
    assert np.bincount(make(name, checkpoint=path).fit_predict(x)).tolist() == [20, 20, 20]
    assert calls == [[], []]


@every_version
@pytest.mark.parametrize("name", INTERRUPTED)
def test_checkpoints_resume(folder, name, tmp_path, monkeypatch):
    """The run goes on from its third step, on rows encoded as they were then."""
    x, trace, score = torchmix.load(folder / "interrupted.pt")[name]
    path = shutil.copy(folder / f"interrupted-{name}.ckpt", tmp_path)
    calls = [at_step(monkeypatch, algorithm, 0, None) for algorithm in (Sampler, Restarts)]
    model = make(name, checkpoint=path, **INTERRUPTED[name]).fit(x)
    resumed = list(model.trace_.values())[-1]
    assert sum(map(len, calls)) == len(resumed) - 3 > 0
    np.testing.assert_allclose(resumed[:3], trace[:3])
    assert model.score(x) == pytest.approx(score, abs=0.3)


@every_version
def test_auto_takes_the_length_that_a_checkpoint_holds(folder, tmp_path):
    x = torchmix.load(folder / "interrupted.pt")["dp-vmf"][0]
    path = shutil.copy(folder / "interrupted-dp-vmf.ckpt", tmp_path)
    model = make("dp-vmf", checkpoint=path).set_params(n_samples="auto", n_chains="auto").fit(x)
    assert (model.n_chains_, model.n_samples_) == (1, make("dp-vmf").n_samples)


def write_interrupted(folder):
    expected = {}
    for name, settings in INTERRUPTED.items():
        x = clusters(name, 400 if name == "kmeans" else 90, dim=4)[0]
        x[0] = 100 * x[0] if "half-t" in name else x[0]
        x = x if x.ndim == 3 else x + 0.4 * np.random.default_rng(1).normal(size=x.shape)
        whole = make(name, **settings).fit(x)
        expected[name] = x, list(whole.trace_.values())[-1], whole.score(x)
        path = folder / f"interrupted-{name}.ckpt"
        with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
            at_step(patch, Sampler if "dp" in name else Restarts, 4, lambda: 1 / 0)
            make(name, checkpoint=path, checkpoint_every=3, **settings).fit(x)
    torchmix.save(expected, folder / "interrupted.pt")


def write(folder):
    from tests.lightning.test_trainer import X, loader, trainer

    folder.mkdir(parents=True)
    objects, heads = {}, {}
    for name in ESTIMATORS:
        x = torch.from_numpy(clusters(name, 60, dim=4)[0])
        settings = {"checkpoint": folder / f"{name}.ckpt"} if name in RESUMABLE else {}
        model = make(name, **settings).fit(x).set_params(**dict.fromkeys(settings))
        objects[name] = model, "score_samples" if hasattr(model, "model_") else "predict", x
    for family in FAMILIES:
        x = torch.from_numpy(clusters(family, 60, dim=6)[0])
        objects[f"gibbs-{family}"] = (
            torchmix.FiniteMixture(3, FAMILIES[family], "gibbs", max_iter=2).fit(x),
            "score_samples",
            x,
        )
        head = ClusteringHead(x.shape[-1], FAMILIES[family], 4)
        head(x)
        head.update()
        heads[family] = head.state_dict(), x, head(x, observe=False).loss.detach()
    objects["head"] = head.eval(), "forward", x
    y, t = torch.from_numpy(clusters("spd", 30)[0]), torch.arange(30.0)[:, None] % 3
    objects["geodesic"] = torchmix.GeodesicRegression().fit(t, y), "predict", t
    objects["dp-geodesic"] = torchmix.DPGeodesicRegression(2).fit(t, y), "predict", t
    objects["pga"] = PrincipalGeodesicAnalysis(2).fit(y), "transform", y
    with torch.no_grad():
        answers = {name: (*row, getattr(row[0], row[1])(row[2])) for name, row in objects.items()}
    torchmix.save(answers, folder / "objects.pt")
    torch.save(heads, folder / "heads.pt")
    write_pickles.write(folder)
    write_edited.write(folder)
    write_interrupted(folder)
    run = trainer(1)
    run.fit(DeepClustering(8, max_clusters=4), loader(X))
    run.save_checkpoint(folder / "lightning.ckpt")


if __name__ == "__main__":
    write(RELEASED / f"v{FORMAT_VERSION}")
