"""What only a real GPU can show. These run under ``pytest --device cuda``."""

import contextlib
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchmix
from benchmarks.suites.regression import local_geodesics
from tests.estimators import FAMILIES, clusters, every_estimator, make, same_clusters, topics
from tests.inference.dp.test_step import gap_of_compiled_chains
from tests.inference.test_long_fits import at_step
from tests.lightning.test_trainer import trainer
from tests.ranks import on_two_ranks
from torchmix import functional
from torchmix._inference.dp.sampler import Sampler
from torchmix.data import _table
from torchmix.heads import Adapter, ClusteringHead
from torchmix.lightning import DeepClustering


@pytest.fixture(autouse=True)
def _needs_a_gpu(device):
    if device.type != "cuda":
        pytest.skip("run with --device cuda")


@contextlib.contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


@every_estimator
def test_answers_come_back_where_the_rows_were(name, device):
    x, y = clusters(name)
    model = make(name, device=device).fit(x)
    assert isinstance(model.labels_, np.ndarray) and same_clusters(model.labels_, y)
    for place in (torch.device("cpu"), device):
        labels = model.predict(torch.from_numpy(x).to(place))
        assert labels.device.type == place.type and same_clusters(labels, y)


@every_estimator
def test_a_model_moves_between_devices(name, device, tmp_path):
    x = clusters(name)[0]
    for source, target in (("cpu", device), (device, "cpu"), (device, device)):
        model = make(name).fit(torch.from_numpy(x).to(source))
        torchmix.save(model, tmp_path / "model")
        for moved in (torchmix.load(tmp_path / "model", target), pickle.loads(pickle.dumps(model))):
            np.testing.assert_array_equal(moved.predict(x), model.predict(x))
            if hasattr(model, "score_samples"):
                assert_close(moved.score_samples(x), model.score_samples(x), atol=2e-3, rtol=1e-4)
            if hasattr(model, "partial_fit"):
                assert same_clusters(moved.partial_fit(x).predict(x), model.predict(x))


@every_estimator
def test_deterministic_algorithms_repeat_a_fit_under_tf32_and_autocast(name, device):
    x = torch.from_numpy(clusters(name, 600)[0]).to(device)
    with deterministic():
        first = make(name).fit(x)
        torch.set_float32_matmul_precision("high")
        try:
            with torch.autocast(device.type):
                second = make(name).fit(x)
        finally:
            torch.set_float32_matmul_precision("highest")
    assert torch.equal(first.labels_, second.labels_)
    assert torch.equal(first.cluster_centers_, second.cluster_centers_)


@pytest.mark.parametrize("form", ["streamed", "sparse", "loader", "half"])
@pytest.mark.parametrize("name", ["embedding", "kmeans", "dp-means", "dp-vmf", "finite-vmf"])
def test_every_form_of_rows_reaches_the_device(name, form, device, monkeypatch):
    if (name, form) == ("embedding", "sparse"):
        pytest.skip("it takes no sparse rows")
    x, y = clusters(name, 300)
    if form == "streamed":
        monkeypatch.setattr(_table, "resident_bytes", lambda _: 0)
    rows = {
        "streamed": x,
        "sparse": csr_array(x * (abs(x) > 0.02)),
        "loader": DataLoader(torch.from_numpy(x).to(device), 64),
        "half": torch.from_numpy(x).to(device).half(),
    }[form]
    weights = 1 + np.arange(300) % 2
    model = make(name, device=device).fit(rows, sample_weight=weights)
    assert same_clusters(model.labels_, y) and same_clusters(model.predict(rows), y)


@pytest.mark.parametrize("name", ["embedding", "kmeans", "dp-vmf", "finite-vmf"])
def test_large_tables_of_real_width(name, device):
    x, y = topics([3000] * 40, 384, 0.6)
    model = make(name)
    if name in ("kmeans", "finite-vmf"):
        model = type(model)(40, random_state=0)
    with deterministic():
        assert same_clusters(model.fit_predict(x.to(device)), y)


@pytest.mark.parametrize("there_first", [True, False])
def test_a_checkpoint_resumes_on_the_other_device(there_first, device, tmp_path, monkeypatch):
    x, y = clusters("vmf")
    first, second = (device, "cpu") if there_first else ("cpu", device)
    model = make("dp-vmf", checkpoint=tmp_path / "fit", checkpoint_every=2, n_warmup=3)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        at_step(patch, Sampler, 5, lambda: 1 / 0)
        model.set_params(device=first).fit(x)
    steps = at_step(monkeypatch, Sampler, 0, None)
    assert same_clusters(model.set_params(device=second).fit_predict(x), y) and len(steps) == 2


@pytest.mark.filterwarnings("ignore:the chains disagree")
@pytest.mark.parametrize("family", ["vmf", "gaussian"])
def test_compiled_chains_follow_the_law_of_eager_ones_on_the_cpu(family, device):
    gap, error = gap_of_compiled_chains(family, device)
    assert gap < 4 * error < 1


@pytest.mark.parametrize("name", ["vmf", "tangent", "watson", "spd", "half-t"])
def test_batched_fits_repeat(name, device):
    x, y = clusters(name)
    x = torch.from_numpy(x).to(device).expand(3, *x.shape)
    with deterministic():
        for fit in (
            lambda **given: functional.fit_mixture(x, 3, FAMILIES[name], **given),
            lambda **given: functional.dp_mixture(x, FAMILIES[name], n_samples=2, **given),
        ):
            a, b = (fit(generator=torch.Generator(device).manual_seed(0)) for _ in range(2))
            assert torch.equal(a.labels, b.labels) and same_clusters(a.labels[0], y)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("precision", ["32-true", "16-mixed", "bf16-mixed"])
@pytest.mark.parametrize("encoder", ["none", "adapter", "linear", "bert"])
def test_lightning_trains_and_its_checkpoint_opens_on_the_cpu(encoder, precision, device, tmp_path):
    x, y = map(torch.from_numpy, clusters("vmf", 300))
    data, width = DataLoader(x, 50), 8
    if encoder == "bert":
        pytest.importorskip("transformers")
        from tests.lightning.test_huggingface import bert, texts

        (data, _, y), width = texts(), 32
    build = {
        "none": lambda: None,
        "adapter": lambda: Adapter(8),
        "linear": lambda: torch.nn.Linear(8, 8),
        "bert": lambda: bert(),
    }[encoder]
    model = DeepClustering(width, build(), max_clusters=16)
    run = trainer(3, device.type, devices=1, precision=precision)
    run.fit(model, data, data)
    labels = torch.cat(run.predict(model, data))
    assert same_clusters(labels, y)
    run.save_checkpoint(tmp_path / "last.ckpt")
    loaded = DeepClustering.load_from_checkpoint(tmp_path / "last.ckpt", "cpu", encoder=build())
    assert torch.equal(torch.cat(trainer().predict(loaded, data)), labels.cpu())


@pytest.mark.parametrize("name", ["vmf", "tangent", "watson", "spd", "half-t"])
def test_a_head_moves_in_the_middle_of_training(name, device):
    x, y = map(torch.from_numpy, clusters(name, 150))
    head = ClusteringHead(x.shape[-1], FAMILIES[name], 8)
    for place in ("cpu", device, "cpu", device):
        head.to(place)(x.to(place)).loss.backward()
        head.update()
        assert same_clusters(head(x.to(place)).labels, y)


def test_regression_agrees_with_the_cpu(device):
    x, y, _ = local_geodesics(150, 2, 0.1)
    there = x.to(device), y.to(device)
    expected = torchmix.GeodesicRegression().fit(x, y).predict(x)
    found = torchmix.GeodesicRegression().fit(*there).predict(there[0])
    assert_close(found, expected.to(device), atol=1e-4, rtol=1e-4)
    model = torchmix.DPGeodesicRegression(5, random_state=0).fit(*there)
    assert model.score(*there) > 0.85 and model.sample(there[0], 2).device == there[0].device


def test_pictures_and_reports_take_what_is_on_the_device(device, tmp_path):
    plt = pytest.importorskip("matplotlib.pyplot")
    from torchmix import plot

    plt.switch_backend("Agg")
    x = torch.from_numpy(clusters("vmf", dim=3)[0]).to(device)
    model, mixture = make("embedding").fit(x), make("dp-vmf").fit(x)
    words = [f"word{k % 3} text" for k in range(len(x))]
    for draw in (
        lambda: plot.embeddings(x, model.labels_),
        lambda: plot.cluster_tree(model),
        lambda: plot.sphere_clusters(x, model.labels_),
        lambda: plot.sphere_density(mixture.model_),
        lambda: plot.trace(mixture),
        lambda: plot.spd_ellipses(torch.eye(2, device=device)[None]),
    ):
        assert draw().has_data()
        plt.close("all")
    assert "word2" in torchmix.report(model, x, tmp_path / "report.html", words).read_text()


def fit_shards(rank, folder):
    device = Path(folder, "device").read_text()
    x = torch.from_numpy(clusters("vmf", 300)[0]).to(device)
    names = "embedding", "kmeans", "dp-vmf", "finite-vmf"
    found = [make(name, distributed=True).fit(x[rank::2]).predict(x).cpu() for name in names]
    head = ClusteringHead(8, max_clusters=8).to(device)
    head(x[rank::2])
    head.update()
    return [*found, head(x).labels.cpu()]


def test_two_ranks_share_a_gpu(device, tmp_path):
    (tmp_path / "device").write_text(str(device))
    for found in on_two_ranks(fit_shards, tmp_path):
        assert all(same_clusters(labels, clusters("vmf", 300)[1]) for labels in found)
