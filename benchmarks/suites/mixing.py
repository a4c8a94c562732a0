"""How well the sampler's chains mix; and checks against the last release, which need a clone."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from sklearn.datasets import load_digits, load_iris

from torchmix import DPMixture
from torchmix._inference.dp.compiling import Compiled
from torchmix._inference.dp.diagnostics import effective_size
from torchmix.distributions import VonMisesFisher
from torchmix.families import VMFFamily

from ..common import benchmark, means, show, untimed

ROOT, RELEASE = Path(__file__).parents[2], "7082dc9"


@contextlib.contextmanager
def released():
    """Yield a folder that holds the last release's package."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "torchmix"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def printed_by(script, package, *arguments):
    command = [sys.executable, ROOT / "benchmarks" / script, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(package)}
    return json.loads(subprocess.check_output(command, env=environment))


def timed_fit(setting, model, x):
    """Return the seconds of a fit apart from compiling, and those of compiling."""
    compiling, call = [0.0], Compiled.__call__

    def timed(self, *arguments):
        graphs, start = len(self._graphs), time.perf_counter()
        result = call(self, *arguments)
        compiling[0] += (time.perf_counter() - start) * (len(self._graphs) > graphs)
        return result

    with mock.patch.object(Compiled, "__call__", timed):
        seconds = setting.time(lambda: model.set_params(device=setting.device).fit(x))[0]
    return seconds - compiling[0], compiling[0]


@untimed
def mixing(setting):
    """R-hat and effective sample size of K and of the log joint, from four chains of 500 steps."""

    def inputs():
        yield "30 directions on S²", "vmf", setting.clusters(30, 3, 3, noise=0.4)[0]
        yield "10 separate clusters, 1,000 × 64", "vmf", setting.clusters(1000, 64, 10)[0]
        yield "iris", "gaussian", load_iris().data
        yield "digits", "vmf", load_digits().data
        yield "Old Faithful", "gaussian", setting.load("half_t_sets")["faithful"]
        yield "1,000 earthquakes", "vmf", setting.load("earth_events")["x"][::6][:1000]
        yield "banking77", "vmf", setting.load("banking77_minilm")["x"][::3]

    for name, family, x in inputs():
        model = DPMixture(family, n_chains=4, n_samples=500, random_state=0, device=setting.device)
        counts = model.fit(x).trace_["n_clusters"][model.trace_["sampling"]].reshape(4, -1)
        figures = {
            f"{kind}_{key}": getattr(model, kind + "_")[key]
            for key in ("n_clusters", "log_joint")
            for kind in ("rhat", "ess")
        }
        show(name, **figures, mean_K=counts.mean(1).round(1).tolist())


@benchmark
def chains(setting):
    """Effective draws of K a second from 16 chains of 1,500 steps, over the last release's."""
    tables = {"iris": load_iris().data, "Old Faithful": setting.load("half_t_sets")["faithful"]}
    with released() as folder:
        for name, x in tables.items():
            np.save(path := f"{folder}/rows.npy", x)
            runs = [
                [
                    printed_by("chain_rates.py", package, path, seed, setting.device)
                    for seed in range(5)
                ]
                for package in (folder, ROOT)
            ]
            before, now = map(means, runs)
            target = "speedup >= 2" if name == "Old Faithful" else "speedup >= 1"
            show(name, target, speedup=now["rate"] / before["rate"], **now)


@untimed
def coverage(setting):
    """How often the default fit's 90% interval holds the K of a table drawn from the prior."""
    runs = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        torch.manual_seed(seed)
        labels = []
        for row in range(30):  # The Chinese restaurant process, with α = 1.
            earlier = rng.integers(row + 1)
            labels.append(labels[earlier] if earlier < row else len(set(labels)))
        count = len(set(labels))
        centres = torch.nn.functional.normalize(torch.randn(count, 4))
        x = VonMisesFisher(centres[labels], 20.0).sample()
        model = DPMixture(VMFFamily(20.0), random_state=seed, device=setting.device).fit(x)
        low, high = np.searchsorted(model.n_clusters_posterior_.cumsum(), [0.05, 0.95])
        runs.append(
            {"covered": low <= count <= high, "width": high - low, "converged": model.converged_}
        )
    show("100 tables of 30 rows", "covered >= 0.85", **means(runs))


def _against_gibbs(setting, x, compiled, seed, peer):
    options = {"n_samples": 3000, "n_chains": 16, "compile": compiled, "random_state": seed}
    model = DPMixture(VMFFamily(50.0), **options)
    seconds, compiling = timed_fit(setting, model, x)
    return {
        "ratio": model.ess_["n_clusters"] / seconds / peer,
        "mean_K": float(model.trace_["n_clusters"][model.trace_["sampling"]].mean()),
        "compiling_s": compiling,
    }


@benchmark
def gibbs(setting):
    """Effective draws of K a second on earthquakes at κ = 50, over a compiled Gibbs sampler's."""
    from ..gibbs import cluster_counts

    quakes = np.random.default_rng(0).permutation(setting.load("earth_events")["x"])
    cluster_counts(quakes[:5].astype(float), 50.0, 1.0, 1, 0)
    for size in (1000, 200):
        x = quakes[:size]
        seconds, counts = setting.time(
            lambda: np.stack(
                [cluster_counts(x.astype(float), 50.0, 1.0, 2000, k) for k in range(4)]
            )
        )
        peer = effective_size(counts[:, 100:]) / seconds
        show(f"{size} rows, Gibbs", rate=peer, mean_K=counts[:, 100:].mean())
        for compiled in (False, True):
            # One run's effective size can be off by a third.
            runs = [_against_gibbs(setting, x, compiled, seed, peer) for seed in range(5)]
            show(
                f"{size} rows, {'compiled' if compiled else 'eager'}",
                (">= 1" if compiled else ">= 0.5") if size == 1000 else None,
                **means(runs),
            )


@benchmark
def compiled_step(setting):
    """One chain of 4,000 steps on iris, compiled against eager."""
    (eager, _), (compiled, compiling) = (
        timed_fit(
            setting,
            DPMixture("gaussian", n_samples=4000, compile=compiled, random_state=0),
            load_iris().data,
        )
        for compiled in (False, True)
    )
    show("iris", ">= 3", speedup=eager / compiled, ms=compiled / 4, compiling_s=compiling)


@benchmark
def against_release(setting):
    """Default fits, one-row predict and batches of problems: speed over the last release's."""
    with released() as folder:
        rounds = [
            printed_by("timings.py", package, setting.data, setting.device)
            for package in (folder, ROOT) * 2
        ]
    for name in rounds[0]:
        before, now = (min(found[name] for found in rounds[side::2]) for side in (0, 1))
        show(name, speedup=before / now, ms=1000 * now)
    for name in ("banking77_minilm", "emg_cov", "crisis_wordllama"):
        setting.load(name)  # timings.py passes over a missing set; this reports it.
