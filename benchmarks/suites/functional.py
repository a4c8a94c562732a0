"""Batched fits, against loops over their problems."""

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score as ari
from torch.nn.functional import normalize, one_hot

from torchmix import DPMixture, FiniteMixture, functional

from ..common import PeakMemory, benchmark, host, show


def problems(setting, count, rows=64, dim=384, clusters=4):
    made = [setting.clusters(rows, dim, clusters) for _ in range(count)]
    return torch.stack([x for x, _ in made]), [y for _, y in made]


def mean_ari(truth, labels):
    return np.mean([ari(y, host(found)) for y, found in zip(truth, labels, strict=True)])


@benchmark
def batched(setting):
    """200 problems of 64 × 384 in one call, against a loop of estimators; and 800 of them."""
    x, truth = problems(setting, 800)
    for name, fit, model, looped in (
        ("fit_mixture", lambda x: functional.fit_mixture(x, 4), FiniteMixture(4), 40),
        ("dp_mixture", functional.dp_mixture, DPMixture(n_samples=100), 4),
    ):
        fit(x[:2]), model.fit(x[0])
        loop = setting.time(lambda: [model.fit(rows) for rows in x[:looped]])[0] * 200 / looped
        for count in (200, 800):
            with PeakMemory(setting.device) as memory:
                seconds, result = setting.time(lambda: fit(x[:count]))
            show(
                f"{name}, {count} problems",
                speedup=loop * count / 200 / seconds,
                s=seconds,
                MB=round(memory.megabytes),
                ARI=mean_ari(truth[:count], result.labels),
            )


def plain_kmeans(x, count, steps=20):
    """The loop that people write: random rows as centres, and a fixed number of steps."""
    x = normalize(x, dim=2)
    centres = x[:, torch.randperm(x.shape[1], device=x.device)[:count]]
    for _ in range(steps):
        labels = (x @ centres.mT).argmax(2)
        centres = normalize(one_hot(labels, count).to(x.dtype).mT @ x, dim=2)
    return centres


@benchmark
def batched_kmeans(setting):
    """spherical_kmeans against a plain batched loop, both of at most 20 steps."""

    def inputs():
        yield "200 × 64 × 384, 4 clusters", problems(setting, 200)[0], 4
        real = normalize(torch.from_numpy(setting.load("stackoverflow_minilm")["x"]).float())
        yield "200 × 64 real rows, K = 8", real[torch.randint(len(real), (200, 64))], 8
        yield "32 × 1,024 real rows, K = 32", real[torch.randint(len(real), (32, 1024))], 32

    for name, x, count in inputs():
        x = x.to(setting.device)
        fits = (
            lambda: functional.spherical_kmeans(x, count).centers,
            lambda: plain_kmeans(x, count),
        )
        ours, plain = setting.race(*fits)
        cosines = [float((x @ fit().mT).amax(2).mean()) for fit in fits]
        show(name, "speedup >= 1", speedup=plain / ours, cosine=cosines[0], plain_cosine=cosines[1])


@benchmark
def batched_kmeans_growth(setting):
    """The time of spherical_kmeans for ten times K, on 8 problems of 4,096 × 64."""
    x = torch.randn(8, 4096, 64, device=setting.device)
    for count in (10, 32, 100):
        runs = (
            lambda k=k: functional.spherical_kmeans(x, k, n_iter=5) for k in (count, 10 * count)
        )
        few, many = setting.race(*runs, repeats=3)
        show(f"K = {count} to {10 * count}", "<= 15", ratio=many / few)
