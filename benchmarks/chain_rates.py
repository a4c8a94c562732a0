"""Prints how fast the chains of whichever torchmix is on the path mix, as JSON."""

import json
import sys
import time
import warnings

import numpy as np

import torchmix

warnings.simplefilter("ignore")
path, seed, device = sys.argv[1:]
model = torchmix.DPMixture(
    "gaussian", n_samples=1500, n_chains=16, random_state=int(seed), device=device
)
x, start = np.load(path), time.perf_counter()
rate = model.fit(x).ess_["n_clusters"] / (time.perf_counter() - start)
print(json.dumps({"rate": rate, "rhat": model.rhat_["n_clusters"]}))
