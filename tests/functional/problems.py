"""Batches of problems for the functional tests."""

import torch

from tests.estimators import clusters


def ragged(name, sizes=(60, 45, 52), counts=(3, 3, 3), dim=8):
    """Return rows with NaN padding strewn among them, their mask, and their classes."""
    problems = []
    for seed, (size, count) in enumerate(zip(sizes, counts, strict=True)):
        x, y = map(torch.from_numpy, clusters(name, max(sizes), count, dim, seed))
        x[size:], y[size:] = torch.nan, -1
        order = torch.randperm(len(y))
        problems.append((x[order], y[order]))
    x, y = map(torch.stack, zip(*problems, strict=True))
    return x, y >= 0, y
