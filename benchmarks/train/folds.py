"""Networks that were each trained without some families of sets, to score those sets by."""

import zlib
from pathlib import Path
from unittest import mock

import numpy as np
import torch

from torchmix._inference.graph import network

FOLDS = 4
# Sets of one family share items or an origin. A name's first word is its family, but for these.
_FAMILIES = {
    "xsid": "snips",
    "jmmlu": "mmlu",
    "congress": "nyt",
    "dbpedia14": "dbpedia",
    "dbpedia70": "dbpedia",
    "digits": "mnist",
}


def fold_of(name):
    first = name.split("_")[0]
    return zlib.crc32(_FAMILIES.get(first, first).encode()) % FOLDS


def path_of(fold):
    return Path(__file__).with_name(f"without_{fold}.npz")


def without(name):
    """Return a context in which the package's network is one that never saw this set's family."""
    with np.load(path_of(fold_of(name))) as stored:
        layers = [torch.from_numpy(layer).float() for layer in stored.values()]
    return mock.patch.object(network, "layers", lambda device: [w.to(device) for w in layers])
