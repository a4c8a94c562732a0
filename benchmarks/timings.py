"""Prints the seconds of some ordinary calls, as JSON, for whichever torchmix is on the path."""

import json
import sys
import timeit
import warnings
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_iris

import torchmix

warnings.simplefilter("ignore")
torch.manual_seed(0)
folder, device = sys.argv[1:]
seconds = {}


def least(function, repeat=1, number=1):
    return min(timeit.repeat(function, repeat=repeat, number=number)) / number


def load(name):
    path = Path(folder, f"{name}.npz")
    return np.load(path)["x"] if path.exists() else None


fits = [("iris", "gaussian", load_iris().data), ("iris, as directions", "vmf", load_iris().data)]
if (x := load("banking77_minilm")) is not None:
    fits.append(("banking77", "vmf", x.astype("float32")))
if (x := load("emg_cov")) is not None:
    fits.append(("500 covariances", "spd", x[::12][:500]))
for name, family, x in fits:
    model = torchmix.DPMixture(family, random_state=0, device=device)
    seconds[f"DPMixture, {name}"] = least(lambda: model.fit(x), 3 if len(x) < 200 else 1)
    seconds[f"one-row predict, {name}"] = least(lambda: model.predict(x[:1]), 30, 50)

if (x := load("crisis_wordllama")) is not None:
    x = x.astype("float32")[::2]
    start = torchmix.SphericalKMeans(256, tol=1e-2, random_state=0).fit_predict(x)
    options = {"init": start, "n_warmup": 0, "device": device}
    short, long = (
        least(lambda: torchmix.DPMixture(n_samples=steps, **options).fit(x)) for steps in (5, 45)
    )
    seconds["a step on overlapping embeddings"] = (long - short) / 40

centres = torch.nn.functional.normalize(torch.randn(200, 4, 384, device=device), dim=2)
x = centres.repeat(1, 16, 1) + torch.randn(200, 64, 384, device=device) / 384**0.5
functional = torchmix.functional
seconds["200 k-means"] = least(lambda: functional.spherical_kmeans(x, 4).labels.cpu(), 3)
seconds["200 finite mixtures"] = least(lambda: functional.fit_mixture(x, 4).labels.cpu(), 3)
seconds["200 Dirichlet processes"] = least(lambda: functional.dp_mixture(x).labels.cpu())
print(json.dumps(seconds))
