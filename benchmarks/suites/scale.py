"""Data beyond memory, and several processes."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from sklearn.metrics import adjusted_rand_score as ari

from torchmix import DPMixture, FiniteMixture, SphericalKMeans
from torchmix.manifolds import Sphere

from ..common import PeakMemory, Setting, benchmark, host, show


@benchmark
def memmap(setting):
    """A 4 GB memory map of 2,621,440 × 384 rows in 64 clusters."""
    centres, labels = Sphere().projx(torch.randn(64, 384)), torch.randint(64, (40 * 2**16,))
    with tempfile.TemporaryDirectory() as folder:
        with open(Path(folder) / "rows", "wb") as file:
            for part in labels.split(2**14):
                file.write(
                    centres[part].add_(torch.randn(len(part), 384), alpha=0.05).numpy().tobytes()
                )
        x = np.memmap(Path(folder) / "rows", np.float32, "r", shape=(len(labels), 384))
        options = {"random_state": 0, "device": setting.device}
        for model in (
            SphericalKMeans(64, **options),
            FiniteMixture(64, **options),
            DPMixture(n_samples=5, **options),
        ):
            with PeakMemory(setting.device) as memory:
                seconds, found = setting.time(lambda: model.fit_predict(x))
            show(
                type(model).__name__,
                "< 1000 MB",
                MB=round(memory.megabytes),
                s=seconds,
                ARI=ari(labels, found),
            )


def _rank(rank, size, folder, device):
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/meeting{size}", rank=rank, world_size=size)
    torch.manual_seed(0)
    x = Setting(None, device).clusters(200_000, 384, 256)[0][rank::size].clone()
    sent, reduce = [], dist.all_reduce
    dist.all_reduce = lambda value, *rest: (sent.append(value.nbytes), reduce(value, *rest))
    options = {"distributed": True, "random_state": 0}
    results = {}
    for name, model in {
        "DPMixture": DPMixture(n_samples=30, **options),
        "FiniteMixture": FiniteMixture(256, max_iter=20, tol=0, **options),
        "SphericalKMeans(1024)": SphericalKMeans(1024, **options),
        "SphericalKMeans(200)": SphericalKMeans(200, **options),
    }.items():
        dist.barrier()
        start = time.perf_counter()
        model.fit(x)
        results[name] = time.perf_counter() - start
    totals = []
    for steps in (1, 11):
        sent.clear()
        DPMixture(init=host(model.labels_), n_warmup=0, n_samples=steps, **options).fit(x)
        totals.append(sum(sent))
    if rank == 0:
        torch.save((results, (totals[1] - totals[0]) / 10), f"{folder}/result{size}")
    dist.destroy_process_group()


@benchmark
def ranks(setting):
    """Two one-thread gloo ranks against one, on 200,000 × 384 rows in 256 clusters."""
    with tempfile.TemporaryDirectory() as folder:
        for size in (1, 2):
            torch.multiprocessing.spawn(_rank, (size, folder, setting.device), nprocs=size)
        (one, _), (two, sent) = (torch.load(f"{folder}/result{size}") for size in (1, 2))
    for name in one:
        show(name, ">= 1.6", speedup=one[name] / two[name], one_rank_s=one[name])
    show("sent by a sampling step at K = 200", MB=sent / 1e6)
