"""Geodesic regression and its Dirichlet-process mixture."""

from unittest import mock

import numpy as np
import torch

from torchmix import DPGeodesicRegression, GeodesicRegression
from torchmix._inference.dp import walk
from torchmix.distributions import SPDNormal
from torchmix.manifolds import expm
from torchmix.regression import intrinsic_mse, intrinsic_r2

from ..common import benchmark, show, untimed


def symmetric(*batch):
    noise = torch.randn(*batch, 3, 3, dtype=torch.float64)
    return (noise + noise.mT) / 2


def local_geodesics(size, pieces, noise, continuous=False):
    """Return covariates on [0, 3], noisy responses and their noiseless values."""
    x = 3 * torch.rand(size, dtype=torch.float64)
    piece, width = (x * pieces / 3).long(), 3 / pieces
    roots, slopes = expm(0.5 * symmetric(pieces) / 2), 0.8 * symmetric(pieces)
    for k in range(1, pieces if continuous else 0):
        roots[k] = roots[k - 1] @ expm(width * slopes[k - 1] / 2)
    truth = (
        roots[piece] @ expm((x - piece * width)[:, None, None] * slopes[piece]) @ roots[piece].mT
    )
    return x[:, None], SPDNormal(truth, noise).sample(), truth


@untimed
def regression(setting):
    """Kim et al.'s protocol, a continuous path, one geodesic, and real diffusion tensors."""
    options = {"random_state": 0, "device": setting.device}
    for noise in (0.1, 0.25):  # The paper doesn't give its noise, which caps R².
        runs = []
        for number in range(8):
            x, y, truth = local_geodesics(600, 2 + number % 4, noise)
            models = [
                DPGeodesicRegression(**options),
                *(GeodesicRegression(center, **options) for center in (True, False)),
            ]
            seconds = [setting.time(lambda: m.fit(x[:300], y[:300]))[0] for m in models]
            runs.append(
                [
                    *(m.score(x[300:], y[300:]) for m in models),
                    intrinsic_r2(y[300:], truth[300:]),
                    seconds[0],
                ]
            )
        mixture, centred, uncentred, ceiling, seconds = np.mean(runs, 0)
        show(
            f"test R², eight data sets, σ = {noise}",
            ">= 0.79",
            DP=mixture,
            centred=centred,
            uncentred=uncentred,
            true_curve=ceiling,
            fit_s=seconds,
        )

    ratios, counts = [], []
    for _ in range(3):
        x, y, truth = local_geodesics(1300, 3, 0.1, continuous=True)
        model = DPGeodesicRegression(**options).fit(x[:300], y[:300])
        ratios.append(
            intrinsic_mse(y[300:], model.predict(x[300:])) / intrinsic_mse(y[300:], truth[300:])
        )
        counts.append(
            DPGeodesicRegression(**options).fit(*local_geodesics(300, 1, 0.1)[:2]).n_clusters_
        )
    show("three-piece path, MSE / noise floor", "<= 1.3", mean=np.mean(ratios), worst=max(ratios))
    show("clusters on one geodesic", "1", K=counts)

    data = setting.load("dti_small64")
    train, test = np.split(np.random.default_rng(0).permutation(len(data["x"])), [778])
    for model in (DPGeodesicRegression(**options), GeodesicRegression(**options)):
        seconds, _ = setting.time(lambda m=model: m.fit(data["voxel"][train], data["x"][train]))
        show(
            f"dti_small64, {type(model).__name__}",
            R2=model.score(data["voxel"][test], data["x"][test]),
            K=getattr(model, "n_clusters_", 1),
            s=seconds,
        )


@benchmark
def regression_step(setting):
    """A sampling step at 300, 3,000 and 30,000 points."""
    x, y, _ = local_geodesics(30_000, 3, 0.1)
    steps, times, step = [], [], walk.advance

    def timed(*arguments):
        seconds, result = setting.time(lambda: step(*arguments))
        times.append(seconds)
        return result

    for size in (300, 3000, 30_000):
        with mock.patch.object(walk, "advance", timed):
            DPGeodesicRegression(15, random_state=0, device=setting.device).fit(x[:size], y[:size])
        steps.append(np.median(times[-15:]))
        show(
            f"{size:,} points",
            "<= 12" if size > 300 else None,
            step_s=steps[-1],
            ratio=steps[-1] / steps[max(len(steps) - 2, 0)],
        )
