import os
from pathlib import Path

import numpy as np
import pytest
import torch

import torchmix
from tests.estimators import clusters, every_estimator, make


@every_estimator
@pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy])
def test_estimators_come_back_whole(name, convert, tmp_path):
    x = convert(clusters(name)[0])
    model = make(name).fit(x)
    torchmix.save(model, tmp_path / "model")
    loaded = torchmix.load(tmp_path / "model")
    assert repr(loaded) == repr(model) and vars(loaded).keys() == vars(model).keys()
    assert type(loaded.labels_) is type(model.labels_)
    assert loaded.score(x) == model.score(x)
    if hasattr(model, "model_"):
        torch.testing.assert_close(loaded.model_.state_dict(), model.model_.state_dict())
        assert [type(p) for p in loaded.model_.parameters()] == [
            type(p) for p in model.model_.parameters()
        ]
    if hasattr(model, "partial_fit"):
        np.testing.assert_array_equal(loaded.partial_fit(x).labels_, model.partial_fit(x).labels_)


@pytest.mark.parametrize(
    "state", [np.random.RandomState(1), np.random.default_rng(1), torch.Generator()]
)
def test_generators_are_saved_as_settings(state, tmp_path):
    model, x = make("kmeans", random_state=state), np.random.default_rng(0).normal(size=(60, 3))
    torchmix.save(model, tmp_path / "model")
    assert torchmix.load(tmp_path / "model").fit(x).score(x) == model.fit(x).score(x)


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_bad_files_get_clear_errors_and_run_nothing(tmp_path):
    path = tmp_path / "model"
    torchmix.save(make("kmeans").fit(clusters("vmf")[0]), path)
    whole, content = path.read_bytes(), torch.load(path, weights_only=True)
    flipped = whole[:300] + bytes([whole[300] ^ 1]) + whole[301:]
    for data in (whole[: len(whole) // 2], flipped, b"", b"text"):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="truncated, damaged or not a torchmix file"):
            torchmix.load(path)
    for value, message in [
        (Payload(tmp_path / "ran"), "not a torchmix file"),
        ({"weight": torch.ones(2)}, "not a torchmix file"),
        ({**content, "version": 99}, "upgrade torchmix"),
        ({**content, "content": ["object", "os.system", ["dict", {}]]}, "os.system"),
    ]:
        torch.save(value, path)
        with pytest.raises(ValueError, match=message):
            torchmix.load(path)
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model"
    torchmix.save(make("kmeans"), path)
    before = path.read_bytes()
    with pytest.raises(TypeError, match="can't save a Payload"):
        torchmix.save(Payload(path), path)

    def interrupted(_, file):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(torch, "save", interrupted)
    with pytest.raises(KeyboardInterrupt):
        torchmix.save(make("dp-vmf"), path)
    assert path.read_bytes() == before and os.listdir(tmp_path) == ["model"]
