"""Timing, memory and data for the benchmarks."""

import mmap
import statistics
import threading
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch

from torchmix.manifolds import Sphere

BENCHMARKS, UNTIMED = {}, set()


def benchmark(function):
    BENCHMARKS[function.__name__] = function
    return function


def untimed(function):
    """Register a benchmark that measures only quality, and so may share the machine."""
    UNTIMED.add(function.__name__)
    return benchmark(function)


class MissingData(Exception):
    """A data set isn't in the folder."""


@dataclass
class Setting:
    data: Path
    device: torch.device

    def load(self, name):
        path = self.data / f"{name}.npz"
        if not path.exists():
            raise MissingData(path)
        return np.load(path)

    def time(self, function):
        """Return the seconds that one call takes, and its result."""
        wait = partial(torch.get_device_module(self.device).synchronize, self.device)
        wait()
        start = time.perf_counter()
        result = function()
        wait()
        return time.perf_counter() - start, result

    def race(self, *functions, repeats=7):
        """Return each function's median seconds, over interleaved calls after a first one."""
        rounds = [[self.time(function)[0] for function in functions] for _ in range(repeats + 1)]
        return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]

    def clusters(self, rows, dim, count, noise=1.0):
        """Return unit rows around ``count`` random directions, and their labels."""
        centres = Sphere().projx(torch.randn(count, dim, device=self.device))
        labels = torch.randint(count, (rows,), device=self.device)
        x = torch.empty(rows, dim, device=self.device)
        for part, owner in zip(x.split(4096), labels.split(4096), strict=True):
            part.copy_(Sphere().projx(centres[owner] + noise / dim**0.5 * torch.randn_like(part)))
        return x, labels.cpu().numpy()


class PeakMemory:
    """The most private memory, in MB, that a block takes beyond what was held before it.

    A GPU's allocator knows its peak. A CPU's is sampled, from Linux's account of the process.
    """

    def __init__(self, device):
        self.device = device
        self.megabytes = 0.0

    def _held(self):
        if self.device.type == "cuda":
            return torch.cuda.max_memory_allocated(self.device) / 1e6
        _, resident, shared, *_ = map(int, Path("/proc/self/statm").read_text().split())
        return (resident - shared) * mmap.PAGESIZE / 1e6

    def _look(self):
        self.megabytes = max(self.megabytes, self._held() - self._before)

    def _watch(self):
        while self.device.type == "cpu" and not self._stop.wait(0.01):
            self._look()

    def __enter__(self):
        if self.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self.device)
        self._before = self._held()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self._look()


def show(label, target=None, **figures):
    text = ", ".join(
        f"{k} {v:.3f}" if isinstance(v, float) else f"{k} {v}" for k, v in figures.items()
    )
    print(f"{label:44} {text}" + (f"   (target: {target})" if target else ""), flush=True)


def means(rows):
    return {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}


def host(x):
    return x.cpu().numpy() if isinstance(x, torch.Tensor) else x
