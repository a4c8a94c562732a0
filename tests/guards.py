"""Checks of GPU behaviour that need no GPU."""

import contextlib

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class _OneDevice(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for leaf in tree_leaves((args, kwargs, result)):
            if isinstance(leaf, torch.Tensor) and leaf.is_meta:
                raise AssertionError(f"{func} met a tensor made on the default device")
        return result


@contextlib.contextmanager
def device_guard():
    """Fail on any tensor that is made on the default device rather than on its input's."""
    with torch.device("meta"), _OneDevice():
        yield


class SyncCounter(TorchDispatchMode):
    """Counts the operations that would make the host wait for a GPU."""

    WAITS = ("_local_scalar_dense", "nonzero", "unique", "masked_select", "equal", "bincount")

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.__name__
        masked = name.startswith("index") and any(
            isinstance(leaf, torch.Tensor) and leaf.dtype == torch.bool
            for leaf in tree_leaves(args[1:2])
        )
        self.count += masked or any(wait in name for wait in self.WAITS)
        return func(*args, **(kwargs or {}))


class LaunchCounter(TorchDispatchMode):
    """Counts the operations that would launch a kernel on a GPU."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))
