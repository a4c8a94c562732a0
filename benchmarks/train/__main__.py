"""Train the network that judges joins: python -m benchmarks.train --data DIR --corpus DIR

It rewrites the package's weights, and those of the networks that each leave out a fold of the sets.
"""

import argparse
import multiprocessing
import pickle
import zlib
from pathlib import Path

import numpy as np
import torch

from torchmix._inference.graph import network

from .. import embedding_sets as sets
from ..common import Setting
from .examples import examples_of
from .folds import FOLDS, fold_of, path_of
from .learning import learn
from .synthetic import SYNTHETIC, synthetic_task
from .tasks import disturbed, real_tasks

_examples = {}  # By source. Forked workers read it.


def _examples_of(job):
    """Return the examples of a synthetic kind, or of a set in a folder."""
    name, folder = job
    seed = zlib.crc32(name.encode())
    rng = np.random.default_rng(seed)
    if folder is None:
        drawn = (synthetic_task(name, rng) for _ in range(SYNTHETIC[name][1]))
    else:
        drawn = real_tasks(name, *sets.load(Setting(folder, torch.device("cpu")), name), rng)
    generator = torch.Generator().manual_seed(seed)
    found = [examples_of(disturbed(task, rng), generator) for task in drawn]
    # As bytes, since a pool would open a file for every tensor.
    return name, pickle.dumps([examples for examples in found if examples])


def gather(data, corpus):
    """Return the examples of each source's tasks."""
    jobs = [(name, data) for name in (*sets.ALL, "banking77_large", "mnist_vae")]
    jobs += [(name, None) for name in SYNTHETIC]
    jobs += [(path.stem, corpus) for path in sorted(corpus.glob("*.npz"))]
    with multiprocessing.get_context("fork").Pool() as pool:
        return {name: pickle.loads(found) for name, found in pool.imap(_examples_of, jobs)}


def _train(fold):
    real = [name for name in _examples if name not in SYNTHETIC and fold_of(name) != fold]
    layers = learn(
        *([task for name in names for task in _examples[name]] for names in (real, SYNTHETIC))
    )
    path = Path(network.__file__).with_suffix(".npz") if fold is None else path_of(fold)
    np.savez(path, *(layer.half().numpy() for layer in layers))


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.train", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="folder of the benchmarks' sets")
    parser.add_argument("--corpus", type=Path, required=True, help="folder of further .npz sets")
    given = parser.parse_args()
    torch.set_num_threads(1)
    _examples.update(gather(given.data, given.corpus))
    print(f"{sum(map(len, _examples.values()))} tasks", flush=True)
    with multiprocessing.get_context("fork").Pool() as pool:
        pool.map(_train, [None, *range(FOLDS)], 1)


if __name__ == "__main__":
    main()
