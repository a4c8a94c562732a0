"""Runs a function on two real gloo processes on loopback."""

import datetime
import importlib
import os
import subprocess
import sys

import torch
import torch.distributed as dist


def on_two_ranks(function, folder):
    """Return what ``function(rank, folder)`` gives on each rank; a hang fails the test."""
    command = [
        sys.executable,
        "-m",
        "tests.ranks",
        function.__module__,
        function.__name__,
        str(folder),
    ]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    processes = [subprocess.Popen([*command, str(rank)], env=environment) for rank in range(2)]
    try:
        assert [process.wait(240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"result{rank}", weights_only=False) for rank in range(2)]


if __name__ == "__main__":
    module, name, folder, rank = sys.argv[1:]
    dist.init_process_group(
        "gloo", f"file://{folder}/meeting", datetime.timedelta(seconds=40), 2, int(rank)
    )
    torch.save(
        getattr(importlib.import_module(module), name)(int(rank), folder), f"{folder}/result{rank}"
    )
    dist.destroy_process_group()
