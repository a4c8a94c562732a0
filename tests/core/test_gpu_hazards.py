"""Memory that a GPU would run out of, and races that it would lose, imitated on a CPU."""

import importlib
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from torch.testing import assert_close

import torchmix
from tests.estimators import FAMILIES, MAIN_FAMILIES, clusters, make, same_clusters, topics
from tests.guards import AtomicSums, LargestTensor, device_guard, needs_recent_torch
from tests.ranks import on_two_ranks
from torchmix._core import devices
from torchmix._inference.dp import compiling
from torchmix._inference.graph import neighbours
from torchmix.heads import ClusteringHead, _reservoir
from torchmix.special import sample_wishart

pytestmark = pytest.mark.filterwarnings("ignore:the chains disagree")


def test_wishart_factors_are_triangular_and_have_the_laws_moments():
    count, dof = 40_000, 5.5
    root = torch.tensor([[1.0, 0, 0], [0.5, 2, 0], [-1, 0.3, 0.7]]).double()
    generator = torch.Generator().manual_seed(0)
    factor, log_det = sample_wishart(torch.full((count,), dof).double(), root, generator)
    assert not factor.tril(-1).any()
    assert_close(log_det, factor.slogdet().logabsdet)
    draws, scale = factor @ factor.mT, torch.linalg.inv(root @ root.mT)
    variance = dof * (scale.square() + scale.diag().outer(scale.diag()))
    assert ((draws.mean(0) - dof * scale).abs() < 4 * (variance / count).sqrt()).all()
    squares = (draws - dof * scale).square()
    assert ((squares.mean(0) - variance).abs() < 4 * squares.std(0) / count**0.5).all()


@pytest.mark.parametrize(("family", "dim"), [("vmf", 24), ("gaussian", 6)])
def test_chains_in_a_batch_go_through_the_rows_in_chunks(family, dim, monkeypatch):
    chains, rows, count = 4, 6000, 40
    x, y = topics([rows // count] * count, dim, 0.999)
    x = x.double()  # So that the order of sums decides nothing.
    settings = {"init": y, "n_warmup": 0, "n_samples": 2, "n_chains": chains, "random_state": 0}
    whole = torchmix.DPMixture(family, **settings).fit(x)
    for budget in ("_HOST_CHUNK", "_DEVICE_CHUNK"):
        monkeypatch.setattr(devices, budget, 2**15)
    with LargestTensor() as largest:
        chunked = torchmix.DPMixture(family, **settings).fit(x)
    assert largest.numbers < chains * rows * count / 2
    np.testing.assert_allclose(chunked.trace_["log_joint"], whole.trace_["log_joint"], rtol=1e-4)


@pytest.mark.parametrize("name", MAIN_FAMILIES)
@pytest.mark.long_except("vmf|half-t")
def test_chunks_change_no_batched_fit(name, monkeypatch):
    x, y = clusters(name, 48)
    x = torch.from_numpy(x).expand(2, *x.shape)
    monkeypatch.setattr(devices, "_DEVICE_CHUNK", 2**8)
    generator = torch.Generator().manual_seed(0)
    found = torchmix.functional.dp_mixture(x, FAMILIES[name], n_samples=1, generator=generator)
    assert all(same_clusters(labels, y) for labels in found.labels)


@needs_recent_torch
def test_compiled_chains_share_the_table(monkeypatch):
    x = topics([100] * 3, 32, 0.9)[0]
    tables = []

    def uncompiled(graph, example):
        def run(*tensors):
            tables.extend(v for v in tensors if v.shape[-2:] == x.shape)
            return graph(*tensors)

        return run

    monkeypatch.setattr(compiling, "compiled_graph", uncompiled)
    torchmix.DPMixture(n_chains=4, n_samples=4, compile=True, random_state=0).fit(x)
    assert len(tables) == 3 and len({table.data_ptr() for table in tables}) == 1
    assert tables[0].untyped_storage().nbytes() == x.nbytes


@pytest.mark.parametrize("offset", [0.0, 1e4])
def test_round_gaussians_have_right_derivatives_with_no_tensor_of_differences(offset):
    x = (offset + torch.randn(50, 1, 7)).requires_grad_()
    law = torchmix.nn.IsotropicGaussian(offset + torch.randn(5, 7), torch.rand(5) + 0.5)
    inputs, shares = (x, law.loc, law.log_scale), torch.rand(50, 5)

    def derivatives(density):
        first = torch.autograd.grad((density * shares).sum(), inputs, create_graph=True)
        return density, *first, *torch.autograd.grad(first[0].square().sum(), inputs)

    with device_guard(), LargestTensor() as largest:
        found = derivatives(law.log_prob(x))
    assert largest.numbers < 50 * 5 * 7
    assert_close(found, derivatives(law().log_prob(x)), atol=1e-3, rtol=1e-4)


def test_round_gaussians_give_an_infinite_point_no_density():
    law = torchmix.nn.IsotropicGaussian(torch.eye(2), 1.0)
    assert law.log_prob(torch.tensor([[[torch.inf, 0.0]]])).isneginf().all()


EMBEDDING_FITS = {
    "plain": {},
    "noise": {"noise": True, "metric": "euclidean"},
    "sampled": {"max_rows": 500, "max_clusters": 6},
    "consensus": {"n_runs": 2},
}
OTHER_FITS = "kmeans", "dp-vmf", "finite-vmf", "dp-half-t"


def fit_with_atomic_sums(rank, folder):
    x = torch.from_numpy(load_digits().data[:900]).float()
    found = {}
    with (
        AtomicSums(rank, 0.02),
        mock.patch.object(neighbours, "_EXACT_ROWS", 400),
        mock.patch.object(neighbours, "_ROWS_PER_CELL", 8),
    ):
        for name, settings in EMBEDDING_FITS.items():
            model = make("embedding", distributed=True, **settings)
            groups = torch.arange(450) % 2 if name == "plain" else None
            found[name] = model.fit(x[rank::2], groups=groups)
    with AtomicSums(rank, 1e-6):
        for name in OTHER_FITS:
            found[name] = make(name, distributed=True).fit(x[rank::2, 20:26] + 1)
    return found


@pytest.mark.long
def test_ranks_end_with_one_model_whatever_their_sums_round_to(tmp_path):
    first, second = on_two_ranks(fit_with_atomic_sums, tmp_path)
    x = torch.from_numpy(load_digits().data[900:]).float()
    for name in EMBEDDING_FITS:
        groups = torch.arange(len(x)) % 2 if name == "plain" else None
        one, other = (fits[name].predict_proba(x, groups=groups) for fits in (first, second))
        assert torch.equal(one, other) and one.shape[1] > 3, name
        np.testing.assert_equal(first[name].levels_, second[name].levels_)
    for name in OTHER_FITS:
        assert torch.equal(first[name].cluster_centers_, second[name].cluster_centers_), name


def replicas_of(module, count):
    """Replicate a module as ``nn.DataParallel`` does, but with every copy on the CPU."""
    replicating = importlib.import_module("torch.nn.parallel.replicate")

    def copies(tensors, devices, detach=False):
        return [[v.detach().clone() if detach else v.clone() for v in tensors] for _ in devices]

    with mock.patch.multiple(
        replicating, _broadcast_coalesced_reshape=copies, _get_device_index=lambda k, _: k
    ):
        return replicating.replicate(module, list(range(count)))


@pytest.mark.parametrize("name", MAIN_FAMILIES)
def test_replicas_of_a_head_lose_no_row_and_score_as_it_does(name, monkeypatch):
    x = torch.from_numpy(clusters(name, 240)[0])
    head = ClusteringHead(x.shape[-1], FAMILIES[name], 8)
    stores = _reservoir.Reservoir._stores

    def slowly(*arguments):
        found = stores(*arguments)
        time.sleep(0.005)  # The other thread gets its turn, as when a kernel is launched.
        return found

    monkeypatch.setattr(_reservoir.Reservoir, "_stores", slowly)
    with ThreadPoolExecutor(2) as threads:
        for batch in x.split(80):
            list(threads.map(lambda f, v: f(v), replicas_of(head, 2), batch.chunk(2)))
    kept = head._reservoir.sample(x.device)[0]
    assert torch.equal(kept.unique(dim=0), x.unique(dim=0)) and len(kept) == len(x)
    assert head.update() == 3
    outputs = [f(v) for f, v in zip(replicas_of(head, 2), x.chunk(2), strict=True)]
    assert_close(torch.cat([output.log_joint for output in outputs]), head(x).log_joint)
    sum(output.loss for output in outputs).backward()
    assert all(parameter.grad.isfinite().all() for parameter in head.parameters())
