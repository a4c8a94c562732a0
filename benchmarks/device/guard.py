"""Finds, with no GPU, the code that would fail on one."""

import contextlib
import itertools

import torch
import torch._dynamo  # Older torch imports it at the first vmap, making tensors inside a guard.
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# These raise on CUDA under torch.use_deterministic_algorithms(True).
_NONDETERMINISTIC = "median.dim", "nanmedian.dim", "kthvalue.", "histc.", "put_.", "put."
# The most matrices in one call: eigh takes megabytes of workspace for each, and qr loops over them.
_MOST_MATRICES = {"_linalg_eigh.default": 512, "linalg_qr.default": 256}
# A bag is summed serially in float32, which loses a tight cluster's width.
_LONGEST_BAG = 2048


def _check_for_cuda(name, args):
    assert not name.startswith(_NONDETERMINISTIC), f"{name} has no deterministic CUDA kernel"
    assert not name.startswith("_cdist_backward"), f"{name} takes N × K × D numbers on CUDA"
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
