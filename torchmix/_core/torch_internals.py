"""Every use of torch that is private, or that only its later releases offer."""

import contextlib
import copy
import logging
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Generator, Tensor, nn
from torch.fx import GraphModule
from torch.utils import _pytree

_Class = TypeVar("_Class", bound=type)


class _OneSwitch:
    """The setting for all devices that torch had before 2.9, in the later one's terms."""

    _NAMES = {"ieee": "highest", "tf32": "high", "bf16": "medium"}

    @property
    def fp32_precision(self) -> str:
        level = torch.get_float32_matmul_precision()
        return next(new for new, old in self._NAMES.items() if old == level)

    @fp32_precision.setter
    def fp32_precision(self, value: str) -> None:
        torch.set_float32_matmul_precision(self._NAMES[value])


_backends: Any = torch.backends
#: Whatever has an ``fp32_precision`` that may round float32 products.
PRODUCT_SWITCHES = (
    (_backends.cuda.matmul, _backends.mkldnn.matmul)
    if hasattr(_backends.mkldnn, "matmul")
    else (_OneSwitch(),)
)


def own_precision(switch: Any) -> str:
    """Return a switch's setting, or "none" if it only inherits one: torch reports both alike."""
    setting = switch.fp32_precision
    if isinstance(switch, _OneSwitch):
        return setting
    backend = "cuda" if switch is PRODUCT_SWITCHES[0] else "mkldnn"
    read = torch._C._get_fp32_precision_getter
    write = torch._C._set_fp32_precision_setter
    for parent in ("generic", backend):
        if read(parent, "all") == setting:
            write(parent, "all", "ieee")
            follows = switch.fp32_precision == "ieee"
            backend_follows = read(backend, "all") == "ieee"
            write(parent, "all", setting)
            if follows or backend_follows:
                return "none" if follows else setting
    return setting


@contextlib.contextmanager
def with_checksums() -> Iterator[None]:
    """Have ``torch.save`` write checksums, whatever it was set to."""
    before = torch.serialization.get_crc32_options()
    torch.serialization.set_crc32_options(True)
    try:
        yield
    finally:
        torch.serialization.set_crc32_options(before)


#: The attribute that ``Module.compile`` adds.
COMPILED_CALL = "_compiled_call_impl"


def uncompiled(value: object) -> object:
    """Return the module that ``torch.compile`` wrapped, or anything else as it is."""
    return getattr(value, "_orig_mod", value) if isinstance(value, nn.Module) else value


def without_autocast() -> contextlib.AbstractContextManager[Any]:
    """Return a context with autocast off on all devices, at a tenth of ``autocast``'s cost."""
    return torch._C._DisableAutocast()


def standard_gamma(shape: Tensor, generator: Generator | None) -> Tensor:
    """Return Gamma(shape, 1) draws, which underflow for shapes far below 1/2."""
    if is_transformed():  # Else a shape that all mapped calls share would get one draw for all.
        shape = shape + 0 * torch.rand((), generator=generator, device=shape.device)
    return torch._standard_gamma(shape, generator=generator)


def is_exporting() -> bool:
    """Tell whether ``torch.export`` or TorchScript is tracing."""
    if torch.jit.is_tracing():
        return True
    return hasattr(torch.compiler, "is_exporting") and torch.compiler.is_exporting()


def is_traced() -> bool:
    """Tell whether a compiler or an exporter is recording a graph."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def exportable(name: str) -> Callable[[_Class], _Class]:
    """Let ``torch.export.save`` write a program that returns this named tuple."""

    def register(cls: _Class) -> _Class:
        _pytree._register_namedtuple(cls, serialized_type_name=name)
        return cls

    return register


def is_sharded(module: nn.Module) -> bool:
    """Tell whether either generation of FSDP manages the parameters of a module with no buffers."""
    managed = getattr(module, "_is_fsdp_managed_module", False)
    return managed or any(hasattr(parameter, "device_mesh") for parameter in module.parameters())


def is_transformed() -> bool:
    """Tell whether ``torch.vmap`` or its kin are running, under which no branch may read values."""
    return torch._C._are_functorch_transforms_active()


def is_replica(module: nn.Module) -> bool:
    """Tell whether ``nn.DataParallel`` made this module. It then lists no parameters."""
    return getattr(module, "_is_replica", False)


def index_sampler(loader: object) -> Any:
    """Return what draws the positions for a DataLoader, its iterator or a wrapper; else None."""
    sampler = getattr(loader, "_index_sampler", None)
    return getattr(loader, "batch_sampler", None) if sampler is None else sampler


def with_fresh_workers(loader: Any) -> Any:
    """Return a copy of a DataLoader that shares no persistent workers with it."""
    loader = copy.copy(loader)
    loader._iterator = None
    return loader


def may_need_gradient(x: object) -> bool:
    """Tell whether a tensor needs a gradient, or might: a mapped one doesn't show it."""
    return isinstance(x, Tensor) and (x.requires_grad or is_transformed())


def trace_operations(
    function: Callable[..., Any], example: list[Tensor], rewritten: dict[Any, Callable[..., Tensor]]
) -> GraphModule:
    """Return the graph of a function's operations on such tensors, with some ``rewritten``."""
    from torch.fx.experimental.proxy_tensor import make_fx  # It takes a second to import.

    return make_fx(function, rewritten)(*example)


def compiled_graph(graph: GraphModule, example: list[Tensor]) -> Callable[..., Any]:
    """Compile a traced graph for tensors like these. It draws what the graph would."""

    def compiled(in_cpp: bool) -> Callable[..., Any]:
        options: dict[str, Any] = {"fallback_random": True, "cpp_wrapper": in_cpp}
        options["triton.cudagraphs"] = example[0].is_cuda
        run = torch.compile(graph, fullgraph=True, dynamic=False, options=options)
        run(*example)
        return run

    # Calling many small kernels from Python takes longer than they do. But a C++ caller logs each
    # use of linear algebra as a warning, and some releases can't write one for every operation.
    logger = logging.getLogger("torch._inductor.ir")
    logger.addFilter(quiet := lambda record: "c-shim" not in str(record.msg))
    try:
        return compiled(in_cpp=example[0].is_cpu)
    except RuntimeError:
        return compiled(in_cpp=False)
    finally:
        logger.removeFilter(quiet)


def has_amx() -> bool:
    """Tell whether the CPU has matrix units for bfloat16."""
    if hasattr(torch.cpu, "get_capabilities"):
        return bool(torch.cpu.get_capabilities().get("amx_bf16"))
    return torch.cpu._is_amx_tile_supported()


def onednn_linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """Return ``x @ weight.T + bias`` from oneDNN, for float32 matrices on a CPU; no gradient."""
    return torch.ops.mkldnn._linear_pointwise(x, weight.contiguous(), bias, "none", [], "")
