"""Runs each benchmark in a process of its own, so that memory figures don't mix."""

import argparse
import importlib
import os
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

from .common import BENCHMARKS, UNTIMED, MissingData, Setting

SKIPPED = 77  # The exit code of a benchmark that lacks data.
LONGEST = "heads", "subspaces"  # They start first, so that no core waits for them at the end.
# The default fit's quality, and the main ratios of speed.
QUICK = "embeddings", "embedding_tasks", "embedding_speed", "sampling_step", "kmeans", "head_step"

for path in sorted(Path(__file__).parent.glob("suites/[a-z]*.py")):
    importlib.import_module(f"benchmarks.suites.{path.stem}")

listing = "\n".join(
    f"  {name:20} {run.__doc__.splitlines()[0]}" for name, run in BENCHMARKS.items()
)
parser = argparse.ArgumentParser(
    "python -m benchmarks", epilog=listing, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("names", nargs="*", help="benchmarks to run; all by default")
parser.add_argument("--data", type=Path, default=Path("data"), help="folder of .npz data sets")
parser.add_argument("--device", default="cpu")
parser.add_argument("--quick", action="store_true", help=f"run {', '.join(QUICK)}")
options = parser.parse_args()
options.names += QUICK if options.quick else ()
if unknown := set(options.names) - set(BENCHMARKS):
    parser.error(f"no such benchmark: {sorted(unknown)}")


def launch(name):
    """Run one benchmark, and return its exit code. Untimed ones run side by side on a core each."""
    command = [sys.executable, "-m", "benchmarks", name]
    command += ["--data", options.data, "--device", options.device]
    if name not in UNTIMED:
        return subprocess.run(command).returncode
    one_core = os.environ | dict.fromkeys(["OMP_NUM_THREADS", "NUMBA_NUM_THREADS"], "1")
    done = subprocess.run(command, env=one_core, stdout=subprocess.PIPE, text=True)
    print(done.stdout, end="", flush=True)
    return done.returncode


if len(options.names) == 1:
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    run = BENCHMARKS[options.names[0]]
    print(f"\n## {options.names[0]}: {run.__doc__.splitlines()[0]}", flush=True)
    start = time.perf_counter()
    try:
        run(Setting(options.data, torch.device(options.device)))
    except MissingData as missing:
        print(f"{missing} is missing; docs/benchmarks.md says what it holds")
        sys.exit(SKIPPED)
    print(f"({time.perf_counter() - start:.0f} s)")
else:
    names = options.names or [*BENCHMARKS]
    codes = {name: launch(name) for name in names if name not in UNTIMED}
    shared = sorted(UNTIMED.intersection(names), key=lambda name: (name not in LONGEST, name))
    with ThreadPoolExecutor(torch.get_num_threads() if options.device == "cpu" else 1) as pool:
        codes |= zip(shared, pool.map(launch, shared), strict=True)
    if skipped := [name for name, code in codes.items() if code == SKIPPED]:
        print(f"\nSkipped, in whole or in part, for lack of data: {', '.join(skipped)}")
    if failed := [name for name, code in codes.items() if code not in (0, SKIPPED)]:
        sys.exit(f"Failed: {', '.join(failed)}")
