"""The saved format: a tree of tensors and plain values, in which classes are named, not pickled."""

import os
import secrets
import zipfile
from collections import OrderedDict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import manifolds
from .._core.aliases import FilePath
from .._core.devices import restore_generator
from .._core.geoopt import geoopt
from ..nn import PointParameter
from .migrations import FORMAT_VERSION, check_version, migrate
from .registry import CLASSES, NAMES

_MANIFOLDS = {m.__name__: m for m in (manifolds.Sphere, manifolds.SPD, manifolds.Grassmann)}
_MODULE_INTERNALS = frozenset(vars(torch.nn.Module()))


def _compact(tensor: Tensor) -> Tensor:
    """Copy a tensor, since saving a view would write all of its storage.

    The layout is kept: it decides the order of sums, and so whether a resumed fit is exact.
    """
    return tensor.detach().to("cpu", copy=True)


def _encode(value: object) -> object:
    """Return a plain value as it is, and anything else as a list that starts with a tag."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, torch.nn.Parameter):
        manifold = type(value.manifold).__name__ if hasattr(value, "manifold") else None
        return ["parameter", _compact(value.data), value.requires_grad, manifold]
    if isinstance(value, Tensor):
        return ["tensor", _compact(value)]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "OU":
            return ["objects", [_encode(item) for item in value.flat], list(value.shape)]
        return ["array", torch.from_numpy(np.array(value, order="C"))]
    if isinstance(value, torch.Size):
        return ["size", list(value)]
    if isinstance(value, list | tuple):
        return ["list" if isinstance(value, list) else "tuple", [_encode(item) for item in value]]
    if isinstance(value, dict):
        return ["dict", {key: _encode(item) for key, item in value.items()}]
    if isinstance(value, torch.dtype):
        return ["dtype", torch.empty(0, dtype=value, device="cpu")]
    if isinstance(value, torch.device | os.PathLike):
        return str(value)
    if isinstance(value, torch.Generator):
        return ["generator", value.get_state(), str(value.device)]
    if isinstance(value, np.random.RandomState):
        return ["random_state", _encode(tuple(value.get_state()))]
    if isinstance(value, np.random.Generator) and isinstance(value.bit_generator, np.random.PCG64):
        state: Any = value.bit_generator.state
        return ["pcg64", {**state, "state": {k: str(v) for k, v in state["state"].items()}}]
    if isinstance(value, geoopt.manifolds.Manifold) and type(value).__name__ in _MANIFOLDS:
        return ["manifold", type(value).__name__]
    if type(value) not in NAMES:
        raise TypeError(
            f"can't save a {type(value).__name__}: only torchmix's objects, and classes marked "
            "with torchmix.data.storable, can be loaded without running code"
        )
    fields = dict(vars(value))
    if isinstance(value, torch.nn.Module):
        kept = ("training", "_parameters", "_buffers", "_modules")
        fields = {k: v for k, v in fields.items() if k in kept or k not in _MODULE_INTERNALS}
    return ["object", NAMES[type(value)], _encode(fields)]


def _decode(node: Any, device: torch.device, version: int) -> Any:
    if not isinstance(node, list):
        return node
    tag, body, *rest = node
    match tag:
        case "tensor":
            return body.to(device)
        case "parameter" if rest[1] is None:
            return torch.nn.Parameter(body.to(device), rest[0])
        case "parameter":
            return PointParameter(body.to(device), _MANIFOLDS[rest[1]](), rest[0])
        case "array":
            return body.numpy()
        case "strings":
            return np.array(body, dtype=object)
        case "objects":
            entries = (_decode(item, device, version) for item in body)
            return np.fromiter(entries, object, len(body)).reshape(rest[0])
        case "size":
            return torch.Size(body)
        case "list" | "tuple":
            items = [_decode(item, device, version) for item in body]
            return items if tag == "list" else tuple(items)
        case "dict":
            return {key: _decode(item, device, version) for key, item in body.items()}
        case "dtype":
            return body.dtype
        case "generator":
            # A fit only takes a seed from it, so any device will do.
            home = device if torch.device(device).type == torch.device(rest[0]).type else "cpu"
            return restore_generator(torch.Generator(home), body)
        case "random_state":
            legacy = np.random.RandomState()
            legacy.set_state(_decode(body, device, version))
            return legacy
        case "pcg64":
            bits = np.random.PCG64()
            body["state"] = {k: int(v) for k, v in body["state"].items()}
            bits.state = body
            return np.random.Generator(bits)
        case "manifold":
            return _MANIFOLDS[body]()
        case "object":
            return _rebuild(body, migrate(body, version, _decode(rest[0], device, version)))
    raise ValueError(f"unknown entry {tag!r}")


def _rebuild(name: str, fields: dict[str, Any]) -> Any:
    if name not in CLASSES:
        raise ValueError(f"it holds a {name!r}; import the module that defines that class first")
    value: Any = object.__new__(CLASSES[name])
    if isinstance(value, torch.nn.Module):
        torch.nn.Module.__init__(value)
        fields["_modules"] = OrderedDict(fields["_modules"])
    vars(value).update(fields)
    return value


def write_archive(value: object, path: FilePath) -> None:
    """Write ``value`` so that ``path`` holds either its old content or all of the new."""
    content = {"format": "torchmix", "version": FORMAT_VERSION, "content": _encode(value)}
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"can't save to {path}: the folder {target.parent} does not exist")
    staged = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(staged, "xb") as file:
            torch.save(content, file)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            staged.chmod(target.stat().st_mode)
        os.replace(staged, target)
    finally:
        staged.unlink(missing_ok=True)


def read_archive(path: FilePath, device: torch.device) -> Any:
    """Read what :func:`write_archive` wrote, without running any code from the file."""
    with open(path, "rb") as file:
        try:
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile("a checksum is wrong")
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError(f"{path} is truncated, damaged or not a torchmix file") from error
    if not isinstance(content, dict) or content.get("format") != "torchmix":
        raise ValueError(f"{path} is not a torchmix file: it was not written by torchmix.save")
    version = check_version(path, content.get("version"))
    try:
        return _decode(content["content"], device, version)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"can't load {path}: {error}") from error
