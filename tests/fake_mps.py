"""A device that lacks what Apple's MPS mostly does, like float64. It passes for "meta"."""

import contextlib
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from torchmix._core import devices

DEVICE = torch.device("meta")


class Held(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.dtype == torch.float64:
            raise TypeError("this device has no float64")
        return cls._make_wrapper_subclass(
            cls,
            values.shape,
            values.stride(),
            values.storage_offset(),
            dtype=values.dtype,
            device=DEVICE,
        )

    def __init__(self, values):
        self.values_on_host = values

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


def _run(func, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    held, target = any(isinstance(v, Held) for v in tensors), kwargs.get("device")
    if not held and target != DEVICE:
        return func(*args, **kwargs)
    name = func.__name__.split(".")[0]
    integer_reduction = name.startswith("scatter_reduce") and args[0].dtype == torch.int64
    if integer_reduction or name in ("_linalg_eigh", "_linalg_svd", "index_copy", "index_copy_"):
        raise NotImplementedError(f"this device has no {name}")
    if (
        held
        and name not in ("copy_", "index")
        and any(not isinstance(v, Held) and v.ndim for v in tensors)
    ):
        raise RuntimeError(f"{name} met tensors on two devices")
    plain, options = tree_map_only(Held, lambda v: v.values_on_host, (args, kwargs))
    result = func(*plain, **(options | {"device": "cpu"} if target else options))
    if target not in (None, DEVICE) or (name == "copy_" and not isinstance(args[0], Held)):
        return result
    result = tree_map(lambda v: Held(v) if isinstance(v, torch.Tensor) else v, result)
    return return_and_correct_aliasing(func, args, kwargs, result) if held else result


class _Mode(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


@contextlib.contextmanager
def fake_mps():
    """Yield the device."""
    with mock.patch.object(devices, "_WITHOUT_FLOAT64", {"meta"}), _Mode():
        yield DEVICE
