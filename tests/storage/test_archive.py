import errno
import fractions
import numbers
import os
import resource
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmix
from tests.estimators import FAMILIES, clusters, every_estimator, make
from torchmix._core.draws import draw_seed
from torchmix._storage.archive import read_archive
from torchmix._storage.registry import CLASSES
from torchmix._storage.staging import replacing
from torchmix.heads import Adapter, ClusteringHead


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


def test_a_full_disk_is_named(tmp_path):
    """A limit on file sizes makes writes fail as a full disk does."""
    model, limits = (
        make("embedding").fit(torch.randn(500, 64)),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        with pytest.raises(OSError, match="can't save to .*model: File too large") as error:
            torchmix.save(model, tmp_path / "model")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert error.value.errno == errno.EFBIG and not os.listdir(tmp_path)


def test_a_file_that_would_not_open_replaces_none(tmp_path, monkeypatch):
    torchmix.save([1], tmp_path / "file")
    monkeypatch.setattr("torchmix._storage.archive.encode", lambda _: Payload(tmp_path))
    with pytest.raises(ValueError, match="doesn't load"):
        torchmix.save([2], tmp_path / "file")
    assert torchmix.load(tmp_path / "file") == [1]


def test_what_the_second_release_wrote_by_mistake_opens(tmp_path):
    keys = {np.int64(3): 1.5, np.float32(0.5): 2, np.str_("é"): ["tensor", torch.ones(3)]}
    content = {"format": "torchmix", "version": 2, "content": ["dict", keys]}
    torch.serialization.set_crc32_options(False)
    try:
        torch.save(content, tmp_path / "old")
        torchmix.save(torch.ones(3), tmp_path / "new")
        assert not torch.serialization.get_crc32_options()
    finally:
        torch.serialization.set_crc32_options(True)
    with pytest.importorskip("torch.utils.serialization.config").patch({"load.mmap": True}):
        loaded = read_archive(tmp_path / "old", "cpu")
    assert list(loaded) == [3, 0.5, "é"] and torch.equal(
        loaded["é"], torchmix.load(tmp_path / "new")
    )


def test_compiled_modules_and_routed_estimators_save(tmp_path):
    head, x = ClusteringHead(8, max_clusters=4).eval(), torch.randn(5, 8)
    wrapped = torch.compile(Adapter(8), backend="eager")
    head.compile(backend="eager")
    with sklearn.config_context(enable_metadata_routing=True):
        model = make("embedding").set_fit_request(sample_weight=True, known="classes")
        torchmix.save([head, wrapped, model], tmp_path / "file")
        loaded = torchmix.load(tmp_path / "file")
        assert repr(loaded[2].get_metadata_routing()) == repr(model.get_metadata_routing())
    assert type(loaded[1]) is Adapter and torch.equal(loaded[0].logits, head.logits)
    assert loaded[0](x).labels.shape == (5,)


INTEGERS = [int, np.int8, np.uint64, np.int64]
REALS = [float, np.float16, np.longdouble, fractions.Fraction, np.array, torch.tensor]
SEEDS = [
    2**64 - 1,
    np.uint32(5),
    torch.Generator(),
    np.random.RandomState(np.random.PCG64(1)),
    *(
        np.random.Generator(kind(1))
        for kind in (np.random.MT19937, np.random.Philox, np.random.SFC64)
    ),
]
STORABLE = sorted(k for k, kind in CLASSES.items() if issubclass(kind, sklearn.base.BaseEstimator))


@pytest.mark.parametrize("name", STORABLE)
@given(data=st.data())
def test_settings_of_every_accepted_type_come_back(name, data, tmp_path_factory):
    kind, path = CLASSES[name], tmp_path_factory.getbasetemp() / "settings"
    required = kind.__init__.__code__.co_argcount - 1 - len(kind.__init__.__defaults__ or ())
    model = kind(*[3] * required)
    special = {
        "random_state": SEEDS,
        "device": ["cpu", torch.device("cpu")],
        "checkpoint": [path, str(path)],
        "family": list(FAMILIES.values()),
        "init": [
            range(3),
            (1, 2),
            pd.Series([1, 2]),
            np.array(["a", "b"]),
            np.arange(3, dtype=">i2"),
        ],
    }
    for key, value in model.get_params(deep=False).items():
        forms = {bool: [np.bool_], int: INTEGERS[::2], float: REALS, str: [np.str_]}.get(
            type(value)
        )
        with np.errstate(over="ignore"):
            choices = special.get(key) or [form(value) for form in forms or ()] or [value]
        model.set_params(**{key: data.draw(st.sampled_from(choices))})
    torchmix.save(model, path)
    loaded = torchmix.load(path).get_params(deep=False)
    for key, value in model.get_params(deep=False).items():
        if key == "random_state":
            assert draw_seed(loaded[key]) == draw_seed(value)
        elif key in ("device", "checkpoint", "family"):
            assert str(loaded[key]) == str(value)
        else:
            assert np.array_equal(
                loaded[key], float(value) if isinstance(value, numbers.Real) else value
            )


@every_estimator
@pytest.mark.parametrize("integer", INTEGERS[1::2])
def test_a_fit_with_numpy_settings_comes_back(name, integer, tmp_path):
    model, x = make(name), clusters(name, 60)[0]
    for key, value in model.get_params(deep=False).items():
        if key == "n_clusters" or (type(value) is int and value < 100):
            model.set_params(**{key: integer(value or 3)})
    torchmix.save(model.fit(x), tmp_path / "model")
    assert np.array_equal(torchmix.load(tmp_path / "model").predict(x), model.predict(x))


@pytest.mark.parametrize("form", ["deep", "shared", "circular", "shared version"])
def test_a_file_that_is_no_tree_is_refused(form, tmp_path):
    node = ["list", []]
    if form == "circular":
        node[1].append(node)
    for _ in range({"deep": 150, "circular": 0}.get(form, 60)):
        node = ["list", [node] * (1 if form == "deep" else 2)]
    content = {"format": "torchmix", "version": node if "version" in form else 3, "content": node}
    torch.save(content, tmp_path / "odd")
    with pytest.raises(ValueError, match="odd is no torchmix file"):
        torchmix.load(tmp_path / "odd")


def test_an_object_that_holds_itself_is_not_saved(tmp_path):
    model = make("kmeans")
    model.parent = [model]
    with pytest.raises(ValueError, match="refers to itself"):
        torchmix.save(model, tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_a_write_clears_what_killed_ones_left_but_not_a_live_one(tmp_path):
    path = tmp_path / "model[1]"
    (tmp_path / ".model[1].0123abcd.tmp").write_bytes(b"half")
    with replacing(path) as other:
        other.write(b"later")
        torchmix.save(make("kmeans"), path)
        assert len(list(tmp_path.iterdir())) == 2
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"later"


def test_a_private_file_is_private_while_it_is_written_and_a_link_stays(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    with replacing(tmp_path / "link") as file:
        assert os.fstat(file.fileno()).st_mode & 0o777 == 0o600
    x = clusters("vmf")[0]
    torchmix.report(make("embedding").fit(x), x, tmp_path / "link")
    status = (tmp_path / "real").stat()
    assert (tmp_path / "link").is_symlink() and status.st_size and status.st_mode & 0o777 == 0o600
