"""What other devices do differently, imitated on a CPU."""

from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torchmix
from tests.estimators import FAMILIES, clusters, every_estimator, make, same_clusters
from tests.fake_mps import fake_mps
from tests.guards import SyncCounter, Watch, device_guard, needs_recent_torch
from tests.inference.test_long_fits import at_step
from tests.ranks import on_two_ranks
from torchmix import functional
from torchmix._core import linalg
from torchmix._core.devices import resident_bytes
from torchmix._core.groups import group_sum, soft_sum
from torchmix._core.torch_internals import PRODUCT_SWITCHES
from torchmix._inference.dp.sampler import Sampler
from torchmix._storage.archive import read_archive, write_archive
from torchmix.data import Directions, _table, read_table
from torchmix.heads import ClusteringHead


def test_the_guard_counts_every_kind_of_wait():
    x = torch.eye(2)
    for wait in (
        lambda: x.tolist(),
        lambda: x.numpy(),
        lambda: x.to(x.device),
        lambda: torch.tensor([1.0]),
        lambda: torch.linalg.inv(x),
        lambda: x[x > 0],
        lambda: torch.linalg.inv_ex(torch.eye(17)),
    ):
        with SyncCounter() as counter:
            wait()
        assert counter.count == 1


def test_eigendecompositions_come_in_small_batches(monkeypatch):
    x = torch.from_numpy(clusters("spd", 300)[0]).view(3, 100, 3, 3)
    whole, sizes = torchmix.manifolds.logm(x), []
    monkeypatch.setattr(linalg, "_SOLVER_BATCH", 64)

    def look(name, args):
        if "linalg_eig" in name:
            sizes.append(args[0].shape[:-2].numel())
        return args

    with Watch(look):
        torch.testing.assert_close(torchmix.manifolds.logm(x), whole)
        make("finite-spd").fit(x[0])
        torchmix.distributions.SPDNormal(torch.eye(3), 0.1).sample((200,))
        functional.dp_mixture(x[:, :24], "spd", n_samples=1, max_clusters=4)
    assert max(sizes) == 64


def round_products(name, args):
    """Keep 10 bits of each factor, as cuBLAS does while TF32 is allowed."""
    products = ("mm", "bmm", "addmm", "baddbmm", "matmul", "einsum")
    if name not in products or PRODUCT_SWITCHES[0].fp32_precision != "tf32":
        return args
    return [
        ((v.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)
        if isinstance(v, torch.Tensor) and v.dtype == torch.float32
        else v
        for v in args
    ]


def test_tf32_changes_no_density_or_fit_and_stays_on():
    x = torch.from_numpy(clusters("vmf")[0]) + 30

    def results():
        model = make("dp-vmf").fit(x)
        head = ClusteringHead.from_estimator(model)
        fit = functional.fit_mixture(x, 3, n_iter=2)
        return model.score_samples(x), model.model_.log_prob(x), head(x).loss, fit.log_likelihood

    expected = results()
    torch.set_float32_matmul_precision("high")
    try:
        with Watch(round_products):
            assert not torch.equal(x @ x.T, (x.double() @ x.double().T).float())
            assert all(map(torch.equal, results(), expected))
            with pytest.raises(ValueError, match="NaN"):
                make("kmeans").fit(x * torch.nan)
        assert torch.get_float32_matmul_precision() == "high"
        assert torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("owner", ["all", "backend", "product"])
@needs_recent_torch
def test_tf32_is_left_to_whichever_switch_had_it(owner):
    switches = {"all": torch.backends, "backend": torch.backends.cudnn}
    switches["product"] = product = torch.backends.cuda.matmul
    try:
        for name, switch in switches.items():
            switch.fp32_precision = "tf32" if name in (owner, "all") else "none"
        make("kmeans").fit(clusters("vmf")[0])
        for name, switch in switches.items():
            switch.fp32_precision = "ieee"
            assert (product.fp32_precision == "ieee") == (name == owner)
            if name == owner:
                break
    finally:
        for switch in switches.values():
            switch.fp32_precision = "none"


def test_a_loader_keeps_the_callers_autocast_and_tf32():
    x, seen = torch.from_numpy(clusters("vmf")[0]), []

    def batches():
        for batch in x.split(60):
            seen.append(((batch @ batch.T).dtype, torch.get_float32_matmul_precision()))
            yield batch

    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            model = make("finite-vmf").fit(batches())
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == [(torch.bfloat16, "high")] * 2
    assert torch.equal(model.cluster_centers_, make("finite-vmf").fit(x).cluster_centers_)


def test_the_guard_refuses_what_suits_no_gpu():
    x, many = torch.ones(3000, 2), torch.eye(2).repeat(600, 1, 1)
    for call in (
        lambda: x.median(0),
        lambda: torch.linalg.eigh(many),
        lambda: torch.linalg.qr(many),
        lambda: torch.nn.functional.embedding_bag(x.long().mT, x),
    ):
        with pytest.raises(AssertionError), device_guard():
            call()
    with device_guard():
        torchmix.distributions.SPDNormal(many[0], 0.1).sample((2000,))


def test_long_sums_keep_the_width_of_a_tight_cluster():
    """A GPU takes this many rows in one chunk."""
    x = torch.nn.functional.normalize(1 + 0.003 * torch.randn(500_000, 32))
    labels, exact = torch.zeros(len(x), dtype=torch.long), 1 - x.double().mean(0).norm()
    sums = [group_sum(x, labels, None, count)[0] for count in (2, 100)]
    for total in (*sums, soft_sum(x, torch.ones(len(x), 2))[0]):
        assert abs((1 - total.norm() / len(x)) / exact - 1) < 0.1


def fit_beside_nccl(rank, folder):
    """The default group says that it is NCCL's, and refuses whatever is on the host."""

    def refusing(collective):
        def call(first, second, group=None):
            assert group is not None, "no backend for CPU tensors"
            return collective(first, second, group)

        return call

    x = clusters("vmf")[0]
    with mock.patch.multiple(
        dist,
        get_backend_config=lambda: "cuda:nccl",
        all_reduce=refusing(dist.all_reduce),
        all_gather_object=refusing(dist.all_gather_object),
    ):
        head = ClusteringHead(8, max_clusters=8)
        head(torch.from_numpy(x[rank::2]))
        return make("dp-vmf", distributed=True).fit(x[rank::2]).predict(x), head.update()


def test_host_shards_need_no_help_from_the_default_group(tmp_path):
    for labels, count in on_two_ranks(fit_beside_nccl, tmp_path):
        assert same_clusters(labels, clusters("vmf")[1]) and count == 3


CUDA_STATE = torch.arange(16, dtype=torch.uint8)


def test_a_checkpoint_from_a_gpu_resumes(tmp_path, monkeypatch):
    (x, y), path = clusters("vmf"), tmp_path / "fit"
    model = make("dp-vmf", checkpoint=path, checkpoint_every=2, n_warmup=3)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        at_step(patch, Sampler, 5, lambda: 1 / 0)
        model.fit(x)
    write_archive(read_archive(path, "cpu") | {"random": [CUDA_STATE, CUDA_STATE + 1]}, path)
    steps = at_step(monkeypatch, Sampler, 0, None)
    assert same_clusters(model.fit_predict(x), y) and len(steps) == 2


def test_a_generator_from_a_gpu_loads(tmp_path):
    class OnGpu(torch.Generator):
        device = "cuda:1"

        def get_state(self):
            return CUDA_STATE

    torchmix.save(make("kmeans", random_state=OnGpu()), tmp_path / "model")
    x = torch.randn(200, 3)
    first, second = (torchmix.load(tmp_path / "model").fit(x) for _ in range(2))
    assert torch.equal(first.cluster_centers_, second.cluster_centers_)


@every_estimator
@needs_recent_torch
@pytest.mark.long_except("embedding|kmeans|.*-vmf")
def test_input_on_mps_is_answered_there(name):
    x, y = clusters(name, 60)
    with fake_mps() as device:
        x = torch.from_numpy(x).to(device)
        model = make(name).fit(x)
        results = [model.labels_, model.cluster_centers_, model.predict(x)]
        results += [model.score_samples(x)] if hasattr(model, "model_") else []
        assert all(v.device == device for v in results)
        assert same_clusters(results[0].cpu(), y) and same_clusters(results[2].cpu(), y)


def test_batched_fits_on_mps_are_answered_there():
    x, y = clusters("vmf", 60)
    with fake_mps() as device:
        x = torch.from_numpy(x).to(device).requires_grad_()
        fit = functional.fit_mixture(x, 3, init=x[:3], n_iter=2)
        fit.log_likelihood.backward()
        assert x.grad.device == device and x.grad.cpu().any()
        for result in (
            fit,
            functional.spherical_kmeans(x, 3),
            functional.dp_mixture(x, n_samples=1),
        ):
            assert result.labels.device == device and same_clusters(result.labels.cpu(), y)


@pytest.mark.parametrize("name", ["vmf", "tangent", "watson", "half-t"])
@needs_recent_torch
def test_a_head_trains_on_mps(name):
    x, y = clusters(name, 150)
    head = ClusteringHead(8, FAMILIES[name], 8)
    with fake_mps() as device:
        head, x = head.to(device), torch.from_numpy(x).to(device).requires_grad_()
        optimizer = torch.optim.Adam(head.parameters(), foreach=False)
        for _ in range(2):
            head(x).loss.backward()
            optimizer.step()
            head.load_state_dict(head.state_dict())
            head.update(optimizer)
        assert same_clusters(head(x).labels.cpu(), y) and x.grad.cpu().any()


@pytest.mark.parametrize(("free", "resident"), [(10_000, False), (100_000, True)])
def test_rows_stay_on_a_gpu_if_its_free_memory_allows(free, resident, monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (free, 10**11))
    for name in ("memory_reserved", "memory_allocated"):
        monkeypatch.setattr(torch.cuda, name, lambda _: 10**9)
    monkeypatch.setattr(_table, "resident_bytes", lambda _: resident_bytes(torch.device("cuda")))
    assert read_table(np.ones((500, 8), "float32"), Directions()).rows.resident == resident
