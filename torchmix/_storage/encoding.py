"""Objects as trees of tensors and plain values, in which classes are named and not pickled."""

import numbers
import os
from collections import OrderedDict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.devices import restore_generator
from .._core.geoopt import geoopt
from .._core.migrations import OLD_ENTRIES, migrate
from .._core.torch_internals import COMPILED_CALL, uncompiled
from ..manifolds import build_manifold, describe_manifold
from ..nn import DistributionModule, PointParameter, restore_manifolds
from .registry import CLASSES, NAMES

_MODULE_INTERNALS = frozenset(vars(torch.nn.Module())) | {COMPILED_CALL}
# Where scikit-learn keeps what ``set_fit_request`` and its kin were told.
_REQUESTS = "_metadata_request"
_BIT_GENERATORS = {
    kind.__name__: kind
    for kind in (
        np.random.MT19937,
        np.random.PCG64,
        np.random.PCG64DXSM,
        np.random.Philox,
        np.random.SFC64,
    )
}


def _compact(tensor: Tensor) -> Tensor:
    """Copy a tensor, since saving a view would write all of its storage.

    The layout is kept: it decides the order of sums, and so whether a resumed fit is exact.
    """
    return tensor.detach().to("cpu", copy=True)


def _encode_array(array: np.ndarray) -> object:
    if array.dtype.kind not in "biuf":
        entries = array.astype(str) if array.dtype.kind in "SMm" else array
        return ["objects", [encode(item) for item in entries.flat], list(array.shape)]
    native = np.float64 if array.dtype.itemsize > 8 else array.dtype.str[1:]
    return ["array", torch.from_numpy(np.array(array, native, order="C"))]


def encode(value: object) -> object:
    """Return a plain value as it is, and anything else as a list that starts with a tag."""
    if type(value) is int and value.bit_length() > 63:  # Older torch can't read these as they are.
        return ["integer", hex(value)]
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, torch.nn.Parameter):
        manifold = encode(value.manifold) if hasattr(value, "manifold") else None
        return ["parameter", _compact(value.data), value.requires_grad, manifold]
    if isinstance(value, Tensor):
        return ["tensor", _compact(value)]
    if isinstance(value, np.bool_):
        return bool(value)
    if isinstance(value, numbers.Real):
        return encode(int(value)) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, str):
        return "".join(value)  # ``str`` would give the name of an enum's member.
    if hasattr(value, "__array__") and type(value) not in NAMES:
        return _encode_array(np.asarray(value))
    if isinstance(value, torch.Size):
        return ["size", list(value)]
    if isinstance(value, list | tuple | range):
        return ["tuple" if isinstance(value, tuple) else "list", [encode(item) for item in value]]
    if isinstance(value, dict):
        if all(type(key) in (str, int) for key in value):
            return ["dict", {key: encode(item) for key, item in value.items()}]
        return ["items", encode(list(value.items()))]
    if isinstance(value, torch.dtype):
        return ["dtype", torch.empty(0, dtype=value, device="cpu")]
    if isinstance(value, torch.device | os.PathLike):
        return str(value)
    if isinstance(value, torch.Generator):
        return ["generator", value.get_state(), str(value.device)]
    if isinstance(value, np.random.RandomState):
        return ["numpy_random_state", encode(value.get_state(legacy=False))]
    if isinstance(value, np.random.Generator):
        return ["numpy_generator", encode(value.bit_generator.state)]
    if isinstance(value, geoopt.manifolds.Manifold) and (described := describe_manifold(value)):
        return ["manifold", described]
    if isinstance(value, geoopt.ProductManifold):  # One of its factors is a user's own.
        return ["product", encode(list(zip(value.manifolds, value.shapes, strict=True)))]
    value = uncompiled(value)
    if type(value) not in NAMES:
        raise TypeError(
            f"can't save a {type(value).__name__}: only torchmix's objects, and classes marked "
            "with torchmix.data.storable, can be loaded without running code"
        )
    fields = dict(vars(value._as_saved() if hasattr(value, "_as_saved") else value))
    if isinstance(value, torch.nn.Module):
        kept = ("training", "_parameters", "_buffers", "_modules")
        fields = {k: v for k, v in fields.items() if k in kept or k not in _MODULE_INTERNALS}
    if (request := fields.get(_REQUESTS)) is not None:
        methods = ((k, v) for k, v in vars(request).items() if hasattr(v, "add_request"))
        fields[_REQUESTS] = {name: dict(method.requests) for name, method in methods}
    return ["object", NAMES[type(value)], encode(fields)]


def decode(node: Any, device: torch.device, version: int) -> Any:
    if not isinstance(node, list):
        return node
    tag, body, *rest = node
    match tag:
        case "tensor":
            return body.to(device)
        case "parameter" if rest[1] is None:
            return torch.nn.Parameter(body.to(device), rest[0])
        case "parameter":
            manifold = ["manifold", rest[1]] if isinstance(rest[1], str) else rest[1]
            return PointParameter(body.to(device), decode(manifold, device, version), rest[0])
        case "integer":
            return int(body, 16)
        case "array":
            return body.numpy()
        case "objects":
            entries = (decode(item, device, version) for item in body)
            return np.fromiter(entries, object, len(body)).reshape(rest[0])
        case "size":
            return torch.Size(body)
        case "list" | "tuple":
            items = [decode(item, device, version) for item in body]
            return items if tag == "list" else tuple(items)
        case "dict":
            return {key: decode(item, device, version) for key, item in body.items()}
        case "items":
            return dict(decode(body, device, version))
        case "numpy_generator" | "numpy_random_state":
            state = decode(body, device, version)
            source: Any = _BIT_GENERATORS[state["bit_generator"]]()
            if tag == "numpy_generator":
                source.state = state
                return np.random.Generator(source)
            (legacy := np.random.RandomState(source)).set_state(state)
            return legacy
        case "dtype":
            return body.dtype
        case "generator":
            # A fit only takes a seed from it, so any device will do.
            home = device if torch.device(device).type == torch.device(rest[0]).type else "cpu"
            return restore_generator(torch.Generator(home), body)
        case "manifold":
            return build_manifold(body).to(device)
        case "product":
            return geoopt.ProductManifold(*decode(body, device, version))
        case "object":
            return _rebuild(body, migrate(body, version, decode(rest[0], device, version)))
    if tag in OLD_ENTRIES:
        return OLD_ENTRIES[tag](body, lambda part: decode(part, device, version))
    raise ValueError(f"unknown entry {tag!r}")


def _rebuild(name: str, fields: dict[str, Any]) -> Any:
    if name not in CLASSES:
        raise ValueError(f"it holds a {name!r}; import the module that defines that class first")
    value: Any = object.__new__(CLASSES[name])
    if isinstance(value, torch.nn.Module):
        torch.nn.Module.__init__(value)
        fields["_modules"] = OrderedDict(fields["_modules"])
    requests = fields.pop(_REQUESTS, {})
    vars(value).update(fields)
    if isinstance(value, DistributionModule):
        restore_manifolds(value)
    for method, aliases in requests.items():
        vars(value)[_REQUESTS] = request = value.get_metadata_routing()
        for parameter, alias in aliases.items():
            getattr(request, method).add_request(param=parameter, alias=alias)
    return value
