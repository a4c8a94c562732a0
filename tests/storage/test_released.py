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
from tests.storage import write_pickles
from torchmix._storage.migrations import FORMAT_VERSION
from torchmix.heads import ClusteringHead
from torchmix.lightning import DeepClustering
from torchmix.regression import PrincipalGeodesicAnalysis

RELEASED = Path(__file__).parents[1] / "released"
every_version = pytest.mark.parametrize(
    "folder", sorted(RELEASED.glob("v*")), ids=lambda path: path.name
)
RESUMABLE = ["dp-vmf", "finite-vmf", "kmeans"]


@every_version
def test_saved_objects_give_their_answers(folder):
    for name, (model, method, x, expected) in torchmix.load(folder / "objects.pt").items():
        assert_close(getattr(model, method)(x), expected, rtol=1e-4, atol=1e-4, msg=name)
        if hasattr(model, "partial_fit"):
            assert len(model.partial_fit(x).labels_) == len(x)


@every_version
def test_state_dicts_and_lightning_checkpoints_load(folder):
    for family, (state, x, expected) in torch.load(folder / "heads.pt", weights_only=True).items():
        head = ClusteringHead(x.shape[-1], FAMILIES[family], 4)
        head.load_state_dict(state)
        assert_close(head(x).loss, expected, rtol=1e-4, atol=1e-4)
    assert DeepClustering.load_from_checkpoint(folder / "lightning.ckpt").head.n_clusters == 3


@every_version
@pytest.mark.parametrize("name", RESUMABLE)
def test_checkpoints_resume(folder, name, tmp_path):
    x = torchmix.load(folder / "objects.pt")[name][2]
    path = shutil.copy(folder / f"{name}.ckpt", tmp_path)
    assert np.bincount(make(name, checkpoint=path).fit_predict(x)).tolist() == [20, 20, 20]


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
    run = trainer(1)
    run.fit(DeepClustering(8, max_clusters=4), loader(X))
    run.save_checkpoint(folder / "lightning.ckpt")


if __name__ == "__main__":
    write(RELEASED / f"v{FORMAT_VERSION}")
