"""Runs a function on two real gloo processes on loopback."""

import datetime
import multiprocessing
import os

import torch
import torch.distributed as dist

# Ranks are forked from a server that has done the imports, which take longer than most tests.
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["torchmix", "torch._dynamo"])


def _as_rank(function, rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    patience = datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", f"file://{folder}/meeting", patience, 2, rank)
    torch.save(function(rank, folder), f"{folder}/result{rank}")
    dist.destroy_process_group()


def on_two_ranks(function, folder):
    """Return what ``function(rank, folder)`` gives on each rank; a hang fails the test."""
    processes = [
        _PROCESSES.Process(target=_as_rank, args=(function, rank, str(folder))) for rank in range(2)
    ]
    for process in processes:
        process.start()
    try:
        for process in processes:
            process.join(240)
        assert [process.exitcode for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"result{rank}", weights_only=False) for rank in range(2)]
