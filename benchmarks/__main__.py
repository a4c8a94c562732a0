"""Runs each benchmark in a process of its own, so that memory figures don't mix."""

import argparse
import importlib
import subprocess
import sys
import time
import warnings
from pathlib import Path

import torch

from .common import BENCHMARKS, MissingData, Setting

SKIPPED = 77  # The exit code of a benchmark that lacks data.

for path in sorted(Path(__file__).parent.glob("bench_*.py")):
    importlib.import_module(f"benchmarks.{path.stem}")

listing = "\n".join(
    f"  {name:20} {run.__doc__.splitlines()[0]}" for name, run in BENCHMARKS.items()
)
parser = argparse.ArgumentParser(
    "python -m benchmarks", epilog=listing, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("names", nargs="*", help="benchmarks to run; all by default")
parser.add_argument("--data", type=Path, default=Path("data"), help="folder of .npz data sets")
parser.add_argument("--device", default="cpu")
options = parser.parse_args()
if unknown := set(options.names) - set(BENCHMARKS):
    parser.error(f"no such benchmark: {sorted(unknown)}")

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
    command = [sys.executable, "-m", "benchmarks", "--data", options.data]
    command += ["--device", options.device]
    codes = {
        name: subprocess.run([*command, name]).returncode for name in options.names or BENCHMARKS
    }
    if skipped := [name for name, code in codes.items() if code == SKIPPED]:
        print(f"\nSkipped, in whole or in part, for lack of data: {', '.join(skipped)}")
    if failed := [name for name, code in codes.items() if code not in (0, SKIPPED)]:
        sys.exit(f"Failed: {', '.join(failed)}")
