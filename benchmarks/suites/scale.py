"""Data beyond memory, and several processes."""

import os
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from sklearn.metrics import adjusted_rand_score as ari

import torchmix
from torchmix import DPMixture, EmbeddingClustering, FiniteMixture, SphericalKMeans
from torchmix.manifolds import Sphere

from ..common import PeakMemory, Setting, benchmark, host, show
from .tuning import banking77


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


def write_shards(folder, rows):
    """Write Parquet shards of 250,000 × 128 rows in 1,000 clusters, and return their labels."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    centres, labels = Sphere().projx(torch.randn(1000, 128)), torch.randint(1000, (rows,))
    for number, part in enumerate(labels.split(250_000)):
        x = centres[part].add_(torch.randn(len(part), 128), alpha=0.8 / 128**0.5)
        column = pa.FixedSizeListArray.from_arrays(x.numpy().ravel(), 128)
        path = f"{folder}/part-{number:02}.parquet"
        pq.write_table(pa.table({"embedding": column}), path, use_dictionary=False)
    return labels.numpy()


def _fit_shards(rank, size, folder, threads, device):
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    torch.set_num_threads(threads)
    dist.init_process_group("gloo", f"file://{folder}/meeting{size}", rank=rank, world_size=size)
    sent, reduce, gather = [], dist.all_reduce, dist.all_gather_object
    dist.all_reduce = lambda value, *rest: (sent.append(value.nbytes), reduce(value, *rest))
    dist.all_gather_object = lambda into, value, group: (
        sent.append(getattr(value, "nbytes", 0)),
        gather(into, value, group),
    )
    model = EmbeddingClustering(distributed=True, random_state=0, device=device)
    start = time.perf_counter()
    labels = model.fit_predict(f"{folder}/*.parquet")
    figures = {"s": time.perf_counter() - start, "K": model.n_clusters_, "sent_MB": sum(sent) / 1e6}
    # Linux keeps this count through exec, so the parent must stay smaller than its children.
    figures["peak_GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    torch.save((torch.from_numpy(labels), figures), f"{folder}/result{rank}")
    dist.destroy_process_group()


def fit_shards(setting, folder, size, threads):
    torch.multiprocessing.spawn(_fit_shards, (size, folder, threads, setting.device), nprocs=size)
    labels, figures = zip(*(torch.load(f"{folder}/result{k}") for k in range(size)), strict=True)
    return torch.cat(labels).numpy(), figures[0]


@benchmark
def parquet(setting):
    """EmbeddingClustering on Parquet shards of 1,000 clusters: one and ten million rows of 128."""
    for rows in (1_000_000, 10_000_000):
        with tempfile.TemporaryDirectory() as folder:
            truth = write_shards(folder, rows)
            labels, figures = fit_shards(setting, folder, 1, torch.get_num_threads())
        show(
            f"{rows:,} rows",
            "ARI >= 0.95, < 3 GB, 12 times the time",
            ARI=ari(truth, labels),
            **figures,
        )


@benchmark
def parquet_ranks(setting):
    """Two one-thread ranks against one, on two million rows of such shards."""
    with tempfile.TemporaryDirectory() as folder:
        write_shards(folder, 2_000_000)
        (one, alone), (two, shared) = (fit_shards(setting, folder, size, 1) for size in (1, 2))
    show("two ranks", "ARI >= 0.99", ARI=ari(one, two), speedup=alone["s"] / shared["s"], **shared)


@benchmark
def report(setting):
    """A report on 10,000 of Banking77's texts, over the fit's time."""
    x, texts = banking77(setting)[:10_000].numpy(), setting.load("banking77_text")["x"][:10_000]
    fit, model = setting.time(
        lambda: EmbeddingClustering(random_state=0, device=setting.device).fit(x)
    )
    with tempfile.TemporaryDirectory() as folder:
        seconds, path = setting.time(
            lambda: torchmix.report(model, x, f"{folder}/page.html", texts)
        )
        show(
            "10,000 texts",
            "<= 6 s, <= 7 MB",
            ratio=seconds / fit,
            s=seconds,
            MB=path.stat().st_size / 1e6,
        )
