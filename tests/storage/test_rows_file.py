"""A saved embedding model is two files, and its rows are only in the second."""

import os
import shutil

import pytest
import torch

import torchmix
from tests.estimators import topics
from torchmix import EmbeddingClustering
from torchmix._core.vectors import unit
from torchmix._storage import archive
from torchmix.exceptions import MissingRowsError


def tensors(node):
    if isinstance(node, torch.Tensor):
        return [node]
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return [tensor for child in children for tensor in tensors(child)]


@pytest.fixture
def saved(tmp_path):
    x, y = topics([60] * 5, 48, 0.6)
    model = EmbeddingClustering(40, random_state=0).fit(x, known=y.where(y == 0, -1))
    model.split(1, 3).move([4, 5], 2).answer(model.questions(3), False)
    torchmix.save(model, tmp_path / "model.pt")
    return x, model, tmp_path / "model.pt"


def test_the_first_file_predicts_and_holds_no_row_of_a_larger_cluster(saved, tmp_path):
    x, model, path = saved
    (rows_file,) = tmp_path.glob("*.rows")
    wide = [t for t in tensors(torch.load(path)) if t.ndim == 2 and t.shape[1] == 48]
    nearest = (x @ unit(torch.cat([t.float() for t in wide])).mT).amax(1)
    assert nearest[model.cluster_sizes_[model.labels_] > 1].max() < 0.999

    rows_file.rename(tmp_path / "elsewhere")
    served = torchmix.load(path)
    for method in ("predict", "predict_proba", "score_samples"):
        assert torch.equal(getattr(served, method)(x), getattr(model, method)(x))
    assert torch.equal(served.predict(x, 3), model.cut(3)) and len(served.linkage_)
    for call in (served.questions, served.undo, served.summary, lambda: served.partial_fit(x)):
        with pytest.raises(MissingRowsError, match=rows_file.name):
            call()
    (tmp_path / "elsewhere").rename(rows_file)
    torchmix.save(served, path)
    assert torch.equal(torchmix.load(path).undo().labels_, model.undo().labels_)


def test_a_new_save_replaces_the_pair_and_leaves_other_models_alone(saved, tmp_path):
    _, model, path = saved
    (first,) = tmp_path.glob("*.rows")
    first.chmod(0o600)
    torchmix.save(model, shutil.copy(path, tmp_path / "copy.pt"))
    assert first.exists()
    torchmix.save({"two": [model, model]}, path)
    (second,) = tmp_path.glob("model.pt.*.rows")
    assert second != first and second.stat().st_mode & 0o777 == 0o600
    for file in (path, second):
        file.rename(tmp_path / file.name.replace("model", "renamed"))
    assert all(len(one.questions()) for one in torchmix.load(tmp_path / "renamed.pt")["two"])


@pytest.mark.parametrize("turn", [0, 1])
@pytest.mark.parametrize(("module", "name"), [(archive, "_write"), (os, "replace")])
def test_a_failed_save_leaves_the_old_pair(saved, tmp_path, monkeypatch, module, name, turn):
    _, model, path = saved
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    calls, original = [], getattr(module, name)

    def failing(*arguments):
        calls.append(name)
        if len(calls) > turn:
            raise OSError(28, "No space left on device")
        return original(*arguments)

    monkeypatch.setattr(module, name, failing)
    with pytest.raises(OSError, match="No space"):
        torchmix.save(model.undo(), path)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_damaged_file_of_rows_is_named(saved, tmp_path):
    (rows_file,) = tmp_path.glob("*.rows")
    rows_file.write_bytes(rows_file.read_bytes()[:500])
    with pytest.raises(ValueError, match=f"{rows_file.name} is truncated"):
        torchmix.load(saved[2])
