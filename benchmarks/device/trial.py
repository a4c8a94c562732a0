"""One job, run on the device and on the CPU in a process of its own."""

import contextlib
import copy
import logging
import multiprocessing
import traceback
import warnings
from unittest import mock

import torch

from torchmix._inference.dp import compiling

from ..common import PeakMemory, Setting
from .guard import device_guard
from .jobs import all_jobs
from .results import faults

CPU = torch.device("cpu")
# Each process is forked from a server that has done the imports, but has not touched the device.
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload([__name__])


def _uncompiled():
    """Run traced graphs as they are: the CPU's compiler is slow, and says nothing of a GPU's."""
    return mock.patch.object(compiling, "compiled_graph", lambda graph, example: graph)


def _product_seconds(setting, x, clusters):
    rows = x.flatten(0, -2)
    centres = rows[:clusters].mT.contiguous()
    return setting.race(lambda: rows @ centres, repeats=3)[0]


def measure(job, setting):
    """Return the record of a job: its verdict, seconds, ratio to a bare product, and memory."""
    torch.manual_seed(0)
    inputs = job.make()
    device = setting.device
    there = [copy.deepcopy(value).to(device) for value in inputs]
    with contextlib.ExitStack() as stack:
        if device.type == "cpu":
            stack.enter_context(_uncompiled())
            stack.enter_context(device_guard() if job.guarded else contextlib.nullcontext())
        elif not job.compiles:
            job.run(0, *there)  # A first call loads the kernels.
        with PeakMemory(device) as memory:
            seconds, found = setting.time(lambda: job.run(0, *there))
    # Another seed, as two devices don't draw alike in any case.
    with _uncompiled():
        cpu_seconds, reference = Setting(setting.data, CPU).time(lambda: job.run(1, *inputs))
    wrong = faults(found, reference, device)
    return {
        "verdict": "DIFFERS" if wrong else "ok",
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
        "products": seconds / job.repeats / _product_seconds(setting, there[0], job.clusters),
        "megabytes": memory.megabytes,
        "detail": "; ".join(wrong),
    }


def _in_child(find_jobs, name, setting, threads, pipe):
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    torch.set_num_threads(threads)
    try:
        pipe.send(measure(find_jobs(setting)[name], setting))
    except Exception:
        pipe.send({"verdict": "FAILED", "detail": traceback.format_exc()})


def isolated(name, setting, threads, timeout, find_jobs=all_jobs):
    """Return the record of a job, even if it crashes or hangs."""
    receiver, sender = _PROCESSES.Pipe(duplex=False)
    process = _PROCESSES.Process(target=_in_child, args=(find_jobs, name, setting, threads, sender))
    process.start()
    sender.close()
    try:
        if not receiver.poll(timeout):
            return {"verdict": "HUNG", "detail": f"no result in {timeout:g} s"}
        record = receiver.recv()
        process.join(10)  # It has semaphores to clear away.
        return record
    except EOFError:
        process.join()
        return {"verdict": "FAILED", "detail": f"its process ended with code {process.exitcode}"}
    finally:
        process.kill()
        process.join()
