"""The head under torch's exporters, compiler, averaging and sharding."""

import io
import pickle
import shutil

import onnxruntime
import pytest
import torch
import torch.distributed.checkpoint as sharded
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.testing import assert_close

from tests.estimators import FAMILIES, clusters, make, same_clusters
from tests.guards import SyncCounter, needs_recent_torch
from tests.ranks import on_two_ranks
from torchmix.heads import Adapter, ClusteringHead, copy_heads
from torchmix.lightning import DeepClustering

pytestmark = pytest.mark.filterwarnings("ignore")
X, Y = map(torch.from_numpy, clusters("vmf", 150))
WIDE = torch.from_numpy(clusters("vmf", 150, dim=384)[0])
ANY_ROWS = ({0: torch.export.Dim("rows")},)


def fitted(family="vmf", **settings):
    x = torch.from_numpy(clusters(family, 150)[0])
    head = ClusteringHead(x.shape[-1], FAMILIES[family], 8, **settings)
    head(x)
    head.update()
    return head, x


def shipped(name, x):
    if name == "model_":
        return make("embedding").fit(x).model_
    head, dim = ClusteringHead(x.shape[1], max_clusters=8), x.shape[1]
    head(x)
    head.update()
    if name == "head":  # Left in training mode, as people forget.
        return head
    model = DeepClustering(dim, Adapter(dim), max_clusters=8)
    model.encoder.weight.data.normal_(std=0.1)
    copy_heads(head, model)
    return model.eval()


@pytest.mark.parametrize(
    ("name", "rows"), [("head", X), ("head", WIDE), ("model_", WIDE), ("DeepClustering", WIDE)]
)
@needs_recent_torch
@pytest.mark.long_except("model_-.*")
def test_exported_programs_and_onnx_take_any_batch(name, rows, tmp_path):
    model = shipped(name, rows)
    program = torch.export.export(model, (rows,), dynamic_shapes=ANY_ROWS)
    torch.export.save(program, tmp_path / "model.pt2")
    loaded = torch.export.load(tmp_path / "model.pt2").module()
    torch.onnx.export(program, f=tmp_path / "model.onnx", dynamo=True, verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for x in (rows[:1], 1e-20 * rows[:7], torch.randn(500, rows.shape[1])):
        expected = model(x)
        expected = list(expected) if isinstance(expected, tuple) else [expected]
        found = loaded(x)
        assert_close(list(found) if name == "head" else [found], expected, rtol=1e-4, atol=1e-3)
        found = session.run(None, {session.get_inputs()[0].name: x.numpy()})
        assert_close(list(map(torch.as_tensor, found)), expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("name", ["head", "model_", "DeepClustering"])
def test_the_older_onnx_exporter_takes_any_batch_too(name, tmp_path):
    model, path = shipped(name, WIDE), tmp_path / "model.onnx"
    axes = {"input_names": ["x"], "dynamic_axes": {"x": [0]}}
    torch.onnx.export(model, (WIDE,), path, dynamo=False, opset_version=18, **axes)
    x = torch.randn(500, 384)
    expected = model(x)
    found = onnxruntime.InferenceSession(path).run(None, {"x": x.numpy()})
    expected = list(expected) if isinstance(expected, tuple) else [expected]
    assert_close(list(map(torch.as_tensor, found)), expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("family", ["low-rank", "watson"])
@needs_recent_torch
@pytest.mark.long
def test_other_wide_heads_load_again(family, tmp_path):
    head = ClusteringHead(384, FAMILIES[family], 4).eval()
    program = torch.export.export(head, (WIDE,), dynamic_shapes=ANY_ROWS)
    torch.export.save(program, tmp_path / "head.pt2")
    assert_close(torch.export.load(tmp_path / "head.pt2").module()(WIDE[:9]), head(WIDE[:9]))


@pytest.mark.skipif(not shutil.which("g++"), reason="Inductor needs a C++ compiler")
@needs_recent_torch
@pytest.mark.long
def test_a_wide_head_compiles_through_inductor():
    head = shipped("head", WIDE).eval()
    with torch.no_grad():
        assert_close(torch.compile(head, fullgraph=True)(WIDE), head(WIDE), rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("family", ["vmf", "tangent", "watson"])
@needs_recent_torch
@pytest.mark.long_except("vmf")
def test_training_compiles_in_one_graph_that_outlasts_updates(family):
    torch.compiler.reset()
    x = torch.from_numpy(clusters(family, 150)[0])
    head, plain = (ClusteringHead(8, FAMILIES[family], 8) for _ in range(2))
    compiled = torch.compile(head, fullgraph=True, backend="eager")
    with torch._dynamo.config.patch(cache_size_limit=2):
        for _ in range(2):
            for batch in x.split(30):
                assert_close(compiled(batch), plain(batch))
            assert head.update() == plain.update() == 3


@pytest.mark.parametrize("family", ["vmf", "tangent", "low-rank", "watson", "half-t"])
def test_a_step_never_waits(family):
    head, x = fitted(family)
    head(x)
    with SyncCounter() as waits:
        head(x, known=Y).loss.backward()
    assert waits.count == 0


def test_state_dicts_keep_their_shapes_and_end_with_no_rows(tmp_path):
    def shapes(head):
        return {name: value.shape for name, value in head.state_dict().items()}

    head, fresh = fitted()[0], ClusteringHead(8, max_clusters=8, memory=16)
    finished = len(pickle.dumps(head.state_dict()))
    assert finished == len(pickle.dumps(fresh.state_dict()))
    head(X)
    assert shapes(head) == shapes(fresh)
    sharded.save(head.state_dict(), checkpoint_id=tmp_path)
    sharded.load(state := fresh.state_dict(), checkpoint_id=tmp_path)
    fresh.load_state_dict(state)
    assert same_clusters(fresh(X).labels, Y)


@pytest.mark.parametrize("memory", [64, 1000])
def test_the_sample_in_an_earlier_releases_state_dict_resumes_in_another_memory(memory):
    head, file = fitted(memory=140)[0], io.BytesIO()
    head(X[Y < 2].repeat(2, 1) + 0.01 * torch.randn(200, 8))
    state = head.state_dict()
    state._metadata[""]["sample"] = (*head._reservoir.sample(X.device), 200)
    torch.save(state, file)
    resumed = ClusteringHead(8, max_clusters=8, memory=memory)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert resumed.n_clusters == 3 and resumed.update() == 2


def test_inference_mode_leaves_it_trainable():
    head = ClusteringHead(8, max_clusters=8)
    for _ in range(2):
        with torch.inference_mode():
            head(X)
        head(X).loss.backward()
        with torch.inference_mode():
            assert head.update() == 3


@pytest.mark.parametrize("family", ["vmf", "tangent", "watson", "half-t", "spd"])
def test_half_precision_models_keep_a_full_precision_head(family):
    head, x = fitted(family)
    expected = head(x.bfloat16().float())
    assert_close(torch.nn.Sequential(head).bfloat16()(x.bfloat16()), expected, rtol=0, atol=0)
    assert head.update() == 3 and head.double().logits.dtype == torch.float64


@pytest.mark.parametrize("use_buffers", [False, True])
@pytest.mark.parametrize("rule", [None, get_ema_multi_avg_fn(0.9)], ids=["equal", "ema"])
def test_an_averaged_model_gets_the_clusters(use_buffers, rule):
    model = torch.nn.Sequential(Adapter(8), ClusteringHead(8, max_clusters=8))
    averaged = AveragedModel(model, multi_avg_fn=rule, use_buffers=use_buffers)
    for _ in range(3):
        model(X)
        averaged.update_parameters(model)
        model[1].update()
    copy_heads(model, averaged)
    assert_close(averaged(X), model(X), rtol=0, atol=0)
    with pytest.raises(ValueError, match="the same ClusteringHeads"):
        copy_heads(model, ClusteringHead(8, max_clusters=4))


def update_under_fsdp(rank, folder):
    from torch.distributed.fsdp import fully_shard

    outcomes, mesh = [], torch.distributed.init_device_mesh("cpu", (2,))
    for left_out in (False, True):
        head = ClusteringHead(8, max_clusters=8)
        model = torch.nn.Sequential(Adapter(8), head)
        fully_shard(model, mesh=mesh, ignored_params=set(head.parameters() if left_out else ()))
        model(X[rank::2]).loss.backward()
        try:
            outcomes.append(head.update())
        except RuntimeError as error:
            outcomes.append(str(error))
    return outcomes


@needs_recent_torch
@pytest.mark.long
def test_fsdp_is_refused_on_every_rank_unless_it_leaves_the_head_out(tmp_path):
    for refusal, count in on_two_ranks(update_under_fsdp, tmp_path):
        assert "ignored_params" in refusal and count == 3
