"""Checks of GPU behaviour that need no GPU."""

import contextlib
from unittest import mock

import pytest
import torch
import torch._dynamo  # Older torch imports it at the first vmap, making tensors inside a guard.
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

RECENT_TORCH = torch.__version__ >= "2.13"
needs_recent_torch = pytest.mark.skipif(
    not RECENT_TORCH, reason="older tracers and dispatch modes refuse tensor subclasses"
)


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
    """Counts what would make the host wait for a GPU: reads, uploads, and linalg's checks."""

    WAITS = (
        *("_local_scalar_dense", "nonzero", "unique", "masked_select", "equal", "bincount"),
        *("_linalg_eigh", "_linalg_svd", "_linalg_check_errors"),
    )
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, result = func.__name__, func(*args, **(kwargs or {}))
        masked = name.startswith("index") and any(
            isinstance(leaf, torch.Tensor) and leaf.dtype == torch.bool
            for leaf in tree_leaves(args[1:2])
        )
        uploaded = name.startswith("lift_fresh") and result.ndim > 0
        self.count += masked or uploaded or any(wait in name for wait in self.WAITS)
        return result

    def _counting(self, name):
        """On a CPU these methods dispatch nothing. ``to`` a device stands for an upload."""
        method = getattr(torch.Tensor, name)

        def counted(tensor, *args, **kwargs):
            self.count += name != "to" or any(isinstance(v, torch.device) for v in args)
            return method(tensor, *args, **kwargs)

        return mock.patch.object(torch.Tensor, name, counted)

    def __enter__(self):
        self._patches = contextlib.ExitStack()
        for name in ("tolist", "numpy", "to"):
            self._patches.enter_context(self._counting(name))
        return super().__enter__()

    def __exit__(self, *error):
        self._patches.close()
        return super().__exit__(*error)


class LaunchCounter(TorchDispatchMode):
    """Counts the operations that would launch a kernel on a GPU."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))
