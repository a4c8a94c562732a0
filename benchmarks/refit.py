"""Refit the weights that choose clusters: python -m benchmarks.refit --data DIR

It rewrites the package's table. It also fits one table without each source of data, and keeps those
in left_out.json, so that the benchmarks can score every set by weights that never saw it.
"""

import argparse
import json
import multiprocessing
import pickle
import re
from pathlib import Path

import numpy as np
import torch

from torchmix._inference.graph import weights

from . import level_tasks as tasks
from .common import Setting
from .level_fitting import Case, WeightFit, in_force

LEFT_OUT = Path(__file__).with_name("left_out.json")
# So many draws of each kind from a set, a set under another encoder, a synthetic kind, and blobs.
DRAWS, ENCODED_DRAWS, SYNTHETIC_DRAWS, BLOBS = 5, 2, 25, 160
MOST_ROWS = 20_000
_shared = {}  # What forked workers read.


def without(name):
    """Return a context in which the package's weights are those fitted without this set."""
    return in_force(json.loads(LEFT_OUT.read_text())[tasks.source_of(name)])


def _cases(job):
    seed, name = job
    rng = np.random.default_rng(seed)
    if name in tasks.SYNTHETIC:
        count = BLOBS if name.endswith("blob") else SYNTHETIC_DRAWS
        drawn = (tasks.synthetic_task(name, rng) for _ in range(count))
    else:
        draws = ENCODED_DRAWS if name in tasks.ENCODED else DRAWS
        drawn = tasks.real_tasks(_shared["setting"], name, rng, draws, MOST_ROWS)
    # As bytes, since a pool would open a file for every tensor.
    return pickle.dumps([Case.of(task) for task in drawn])


def _fit(source):
    return _shared["fit"](source)


def write_table(tables):
    """Put new numbers into the package's file, and leave its words as they are."""
    path = Path(weights.__file__)
    text = path.read_text(encoding="utf-8")
    for name, table in tables.items():
        lines = "".join(f'    "{measure}": {weight},\n' for measure, weight in table.items())
        text = re.sub(rf"(?ms)^{name} = \{{.*?^\}}", f"{name} = {{\n{lines}}}", text)
    path.write_text(text, encoding="utf-8")


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.refit", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="folder of .npz data sets")
    _shared["setting"] = Setting(parser.parse_args().data, torch.device("cpu"))
    torch.set_num_threads(1)
    forking = multiprocessing.get_context("fork")
    with forking.Pool() as pool:
        parts = pool.imap(_cases, enumerate([*tasks.REAL, *tasks.SYNTHETIC]))
        cases = [case for part in parts for case in pickle.loads(part)]
    print(f"{len(cases)} tasks", flush=True)
    _shared["fit"] = WeightFit(cases)
    sources = sorted({tasks.source_of(name) for name in tasks.REAL})
    with forking.Pool() as pool:
        fits = pool.map(_fit, [None, *sources], 1)
    structures = list(_shared["fit"].structures(fits[0], [None, *sources]))
    whole, *fits = ({**fit, "STRUCTURE": last} for fit, last in zip(fits, structures, strict=True))
    write_table(whole)
    lines = [f'"{k}": {json.dumps(fit)}' for k, fit in zip(sources, fits, strict=True)]
    LEFT_OUT.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
