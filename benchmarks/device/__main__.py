"""Check the library on a GPU, against the CPU: python -m benchmarks.device"""

import argparse
import json
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import torch

from ..common import Setting
from .jobs import all_jobs
from .trial import isolated

COLUMNS = {"seconds": ".2f", "cpu_seconds": ".2f", "products": ",.1f", "megabytes": ",.0f"}
HEADER = f"{'job':28} {'verdict':8} {'device s':>11} {'CPU s':>11} {'products':>11} {'peak MB':>11}"


def read_options():
    parser = argparse.ArgumentParser("python -m benchmarks.device", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help="jobs, or groups such as dp or dp/vmf; all by default")
    add("--device", default="cuda", help="cpu runs small jobs, under a guard that imitates a GPU")
    add("--data", type=Path, help="folder of .npz data sets, which adds sentence embeddings")
    add("--json", type=Path, default=Path("device.json"), help="written again after each job")
    add("--timeout", type=float, default=300, help="seconds after which a job has hung")
    add("--workers", type=int, default=min(os.cpu_count(), 8), help="small jobs at a time")
    add("--list", action="store_true", help="print the jobs' names")
    options = parser.parse_args()
    setting = Setting(options.data, torch.device(options.device))
    jobs = all_jobs(setting)
    if options.list:
        print("\n".join(jobs))
        parser.exit()
    if setting.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device; --device cpu runs the jobs without one")
    chosen = {}
    for group in options.names:
        named = {name: job for name, job in jobs.items() if f"{name}/".startswith(f"{group}/")}
        if not named:
            parser.error(f"no such job: {group}; --list names them")
        chosen |= named
    return options, setting, chosen or jobs


def line(name, record):
    figures = (format(record[key], form) if key in record else "" for key, form in COLUMNS.items())
    return f"{name:28} {record['verdict']:8} " + " ".join(f"{figure:>11}" for figure in figures)


def records(jobs, setting, options):
    """Yield each job's name and record as it ends."""
    cores = os.cpu_count()
    for name, job in jobs.items():
        if job.large:
            yield name, isolated(name, setting, cores, options.timeout)
    # Compiling takes longest, so it starts first.
    small = sorted((name for name in jobs if not jobs[name].large), key=lambda k: -jobs[k].compiles)
    with ThreadPoolExecutor(options.workers) as pool:
        names = {pool.submit(isolated, name, setting, 1, options.timeout): name for name in small}
        try:
            for future in as_completed(names):
                yield names[future], future.result()
        finally:
            pool.shutdown(cancel_futures=True)


def main():
    options, setting, jobs = read_options()
    device = setting.device
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    report = {"device": hardware, "torch": torch.__version__, "cores": os.cpu_count(), "jobs": {}}
    print(f"{hardware}, torch {torch.__version__}, {os.cpu_count()} cores\n{HEADER}", flush=True)
    start = time.perf_counter()
    for name, record in records(jobs, setting, options):
        report["jobs"][name] = record
        report["seconds"] = time.perf_counter() - start
        options.json.write_text(json.dumps(report, indent=1), "utf-8")
        print(line(name, record), flush=True)
    bad = {name: record for name, record in report["jobs"].items() if record["verdict"] != "ok"}
    for name, record in bad.items():
        print(f"\n{name}: {record['detail']}")
    print(f"\n{len(jobs) - len(bad)} of {len(jobs)} jobs agree, in {report['seconds']:.0f} s")
    sys.exit(bool(bad))


if __name__ == "__main__":
    main()
