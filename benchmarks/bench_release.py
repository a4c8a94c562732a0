"""Ordinary calls, against release 0.1. It needs a git clone."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from .common import benchmark, show

ROOT, RELEASE = Path(__file__).parents[1], "7384ee4"


@benchmark
def against_release(setting):
    """Default fits, one-row predict and batches of problems: speed over release 0.1's."""
    command = [sys.executable, ROOT / "benchmarks/timings.py", setting.data, str(setting.device)]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "torchmix"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        rounds = [
            json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path}))
            for path in (folder, str(ROOT)) * 2
        ]
    for name in rounds[0]:
        before, now = (min(found[name] for found in rounds[side::2]) for side in (0, 1))
        show(name, speedup=before / now, ms=1000 * now)
    for name in ("banking77_minilm", "emg_cov", "crisis_wordllama"):
        setting.load(name)  # timings.py passes over a missing set; this reports it.
