"""Pickles open in every later release, so they name no path that could move."""

import copy
import io
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchmix
from tests.estimators import clusters, make
from tests.storage import write_pickles
from tests.storage.test_released import every_version
from torchmix._core import migrations
from torchmix._storage import registry
from torchmix.nn._output_base import Output

pytestmark = pytest.mark.filterwarnings("ignore")
UNITS = "centre", "spread", "pace"
READERS = {
    "everything.pkl": lambda path: pickle.loads(path.read_bytes())[0],
    "estimators.joblib": joblib.load,
    "modules.pt": lambda path: torch.load(path, weights_only=False),
}


def without_sources(obj):
    """Its stored answer was asked for with no groups, which is now an error."""
    if getattr(obj, "_sources", None) is None:
        return obj
    assert obj._sources.names == [0, 1]
    obj = copy.copy(obj)
    obj._sources = None
    return obj


def assert_answers(objects):
    for name, (obj, method, x, expected) in objects.items():
        # A low-rank family that is fitted anew believes fewer axes than the releases did.
        slack = 1.0 if method == "fit" and "rank=2" in name else 1e-3
        found = write_pickles.answer(without_sources(obj), method, x)
        assert_close(found, expected, rtol=1e-3, atol=slack, msg=lambda text: f"{name}: {text}")


@every_version
@pytest.mark.parametrize("file", READERS)
@pytest.mark.long_except("everything.*")
def test_released_pickles_give_their_answers_and_go_on_working(folder, file):
    objects = READERS[file](folder / file)
    assert_answers(objects)
    assert_answers(pickle.loads(pickle.dumps(objects)))
    for obj, _, x, _ in objects.values():
        streams = hasattr(obj, "partial_fit") and getattr(obj, "_stats", True) is not None
        if streams and hasattr(obj, "labels_"):
            x = write_pickles.rows("vmf") if isinstance(x, int) else x  # It was asked for a cut.
            given = {} if without_sources(obj) is obj else {"groups": torch.arange(len(x)) % 2}
            assert len(obj.partial_fit(x, **given).labels_) == len(x)
        if isinstance(obj, Output):  # Its state dict, as releases with no units wrote it.
            fresh = copy.deepcopy(obj)
            fresh.reset_parameters()
            whole = folder.name not in ("v1", "v2", "v3")
            fresh.load_state_dict(
                {k: v for k, v in obj.state_dict().items() if whole or k not in UNITS}
            )
            assert_close(fresh(x[0]).log_prob(x[1]), obj(x[0]).log_prob(x[1]))
        if isinstance(obj, torchmix.heads.ClusteringHead):
            obj.train()(x).loss.backward()
            assert obj.update() >= 1


@every_version
@pytest.mark.long
def test_an_old_path_opens_before_torchmix_is_imported(folder):
    code = "import pickle; print(pickle.loads(b'ctorchmix.inference._sampler\\nDraw\\n.').__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "Draw\n"
    callback, running, logm, _ = pickle.loads((folder / "everything.pkl").read_bytes())[1]
    assert callback.every_n_epochs == 2 and not logm(running.mean).any()


@pytest.mark.long
def test_new_pickles_name_only_the_package():
    named = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    objects = write_pickles.with_answers([*write_pickles.estimators(), *write_pickles.modules()])
    assert_answers(Spy(io.BytesIO(pickle.dumps(objects))).load())
    assert {pair for pair in named if "torchmix" in pair[0]} == {("torchmix", "_rebuild")}


def test_a_module_stays_tied_to_its_optimizer_and_manifold():
    module = torchmix.nn.VonMisesFisher(torch.ones(3), 2.0)
    pair = module, torch.optim.Adam(module.parameters())
    for twin, optimizer in (pickle.loads(pickle.dumps(pair)), copy.deepcopy(pair)):
        assert twin.loc is optimizer.param_groups[0]["params"][0] and twin.loc is not module.loc
        assert isinstance(twin.loc.manifold, torchmix.manifolds.Sphere) and twin.loc.requires_grad


class Tagged(torchmix.SphericalKMeans):
    pass


def test_a_users_subclass_and_attributes_survive():
    x = clusters("vmf")[0]
    model = Tagged(3).fit(x)
    model.note = {1, 2}
    loaded = pickle.loads(pickle.dumps(model))
    assert type(loaded) is Tagged and vars(loaded).keys() == vars(model).keys()
    np.testing.assert_array_equal(loaded.predict(x), model.labels_)


def test_files_and_pickles_share_migrations_and_refuse_newer_versions(monkeypatch, tmp_path):
    present, older = migrations.FORMAT_VERSION, pickle.dumps(make("kmeans"))
    torchmix.save(make("kmeans"), tmp_path / "older")
    with monkeypatch.context() as later:
        for module in (migrations, registry):
            later.setattr(module, "FORMAT_VERSION", present + 1)
        step = {("SphericalKMeans", present): [lambda fields: fields | {"tol": 0.5}]}
        later.setattr(migrations, "_MIGRATIONS", step)
        newer = pickle.dumps(make("kmeans"))
        assert pickle.loads(older).tol == torchmix.load(tmp_path / "older").tol == 0.5
        assert pickle.loads(newer).tol is None
    with pytest.raises(ValueError, match="upgrade torchmix"):
        pickle.loads(newer)
