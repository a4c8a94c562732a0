"""Checks of GPU behaviour that need no GPU."""

import contextlib
import itertools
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


# These raise on CUDA under torch.use_deterministic_algorithms(True).
_NONDETERMINISTIC = "median.dim", "nanmedian.dim", "kthvalue.", "histc.", "put_.", "put."
# The most matrices in one call: eigh takes megabytes of workspace for each, and qr loops over them.
_MOST_MATRICES = {"_linalg_eigh.default": 512, "linalg_qr.default": 256}
# A bag is summed serially in float32, which loses a tight cluster's width.
_LONGEST_BAG = 2048


def _check_for_cuda(name, args):
    assert not name.startswith(_NONDETERMINISTIC), f"{name} has no deterministic CUDA kernel"
    if name in _MOST_MATRICES:
        assert args[0].shape[:-2].numel() <= _MOST_MATRICES[name], f"{name} on {args[0].shape}"
    if name.startswith("_embedding_bag") and "backward" not in name and len(args[2]):
        bounds = [*args[2].tolist(), len(args[1])]
        longest = max(b - a for a, b in itertools.pairwise(bounds))
        assert longest <= _LONGEST_BAG, f"{name} sums {longest} rows one after another"


class _OneDevice(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        _check_for_cuda(func.__name__, args)
        result = func(*args, **(kwargs or {}))
        for leaf in tree_leaves((args, kwargs, result)):
            if isinstance(leaf, torch.Tensor) and leaf.is_meta:
                raise AssertionError(f"{func} met a tensor made on the default device")
        return result


@contextlib.contextmanager
def device_guard():
    """Fail on a tensor that isn't made on its input's device, or a call that suits no GPU."""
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
