"""``python -m benchmarks.device``: its jobs, and that its verdicts catch what they should."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from benchmarks.common import Setting
from benchmarks.device import trial
from benchmarks.device.jobs import Job, all_jobs, table
from benchmarks.device.results import Clusters, Law, Quality, Values, faults

ROOT = Path(__file__).parents[2]
ON_CPU = Setting(None, torch.device("cpu"))


@pytest.mark.long_except("some")
@pytest.mark.parametrize("names", [["output/vmf"], []], ids=["some", "all"])
def test_the_jobs_agree_under_the_guard(names, tmp_path):
    path = tmp_path / "found.json"
    command = [sys.executable, "-m", "benchmarks.device", "--device", "cpu", "--json", path, *names]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    records = json.loads(path.read_text())["jobs"]
    assert set(records) == set(names or all_jobs(ON_CPU))
    for name, record in records.items():
        assert record["verdict"] == "ok" and record["products"] > 0 and name in done.stdout


def test_a_result_that_differs_is_a_fault():
    y, draws = torch.arange(300) % 3, torch.randn(2, 400)
    right = {"a": Clusters(y), "b": Quality(y, y), "c": Values(y), "d": Law(draws[0], 400)}
    alike = {"a": Clusters(2 - y), "b": Quality(2 - y, y), "c": Values(y), "d": Law(draws[1], 400)}
    wrong = {
        "a": Clusters(y.clamp_max(1)),
        "b": Quality(y.clamp_max(1), y),
        "c": Values(y * torch.nan),
        "d": Law(draws[1] + 0.6, 400),
    }
    assert faults(alike, right, ON_CPU.device) == []
    assert [fault[0] for fault in faults(wrong, right, ON_CPU.device)] == [*"abcd"]
    assert faults({"c": Values(y)}, right, torch.device("cuda")) == ["c: not on cuda"]


def planted_jobs(setting):
    runs = {
        "hangs": lambda seed, x: time.sleep(600),
        "crashes": lambda seed, x: os._exit(7),
        "leaves the device": lambda seed, x: {"sum": Values(x + torch.ones(2))},
        "differs": lambda seed, x: {"seed": Values(x + seed)},
    }
    return {name: Job(run, table(torch.eye, 2)) for name, run in runs.items()}


@pytest.mark.parametrize(
    ("name", "verdict", "detail"),
    [
        ("hangs", "HUNG", "1 s"),
        ("crashes", "FAILED", "code 7"),
        ("leaves the device", "FAILED", "default device"),
        ("differs", "DIFFERS", "seed"),
    ],
)
def test_a_bad_job_gets_its_verdict(name, verdict, detail):
    record = trial.isolated(name, ON_CPU, 1, 1 if name == "hangs" else 120, planted_jobs)
    assert record["verdict"] == verdict and detail in record["detail"]
