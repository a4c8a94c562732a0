"""Checks of GPU behaviour that need no GPU."""

import contextlib
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.device.guard import device_guard as device_guard

RECENT_TORCH = torch.__version__ >= "2.13"
needs_recent_torch = pytest.mark.skipif(
    not RECENT_TORCH, reason="older tracers and dispatch modes refuse tensor subclasses"
)
# These factorise by LU, which beyond this size goes to MAGMA and synchronises.
_BY_LU = "_linalg_solve_ex", "linalg_inv_ex", "linalg_lu", "_linalg_slogdet", "_linalg_det"
_LARGEST_LU = 16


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
        factored = name.startswith(_BY_LU) and args[0].shape[-1] > _LARGEST_LU
        self.count += masked or uploaded or factored or any(wait in name for wait in self.WAITS)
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


class Watch(TorchDispatchMode):
    """Shows every operation to a function, which returns the arguments to run it on."""

    def __init__(self, look):
        super().__init__()
        self.look = look

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return func(*self.look(func.__name__.split(".")[0], args), **(kwargs or {}))


class LargestTensor(TorchDispatchMode):
    """Records the most ``numbers`` that any operation allocates."""

    numbers = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for leaf in tree_leaves(result):
            if isinstance(leaf, torch.Tensor):
                held = leaf.untyped_storage().nbytes() // leaf.element_size()
                self.numbers = max(self.numbers, held)
        return result


class AtomicSums(TorchDispatchMode):
    """Gives scattered sums an error of their own on each call, as a GPU's atomic additions do.

    The error is far larger than a GPU's, so that it changes some decision on a small table.
    """

    def __init__(self, seed, error):
        super().__init__()
        self.generator = torch.Generator().manual_seed(seed)
        self.error = error

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func.__name__.startswith(("scatter_add", "index_add")) and result.is_floating_point():
            noise = self.error * torch.randn(result.shape, generator=self.generator)
            result.mul_(1 + noise * (result != result.round()))  # Counts are exact in any order.
        return result
