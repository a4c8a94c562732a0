"""Compiling a function of nested tensors that draws random numbers."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import torch
from torch import Generator, Tensor

from ..._core.mapping import filled, tensors_of
from ..._core.torch_internals import trace_operations

Result = TypeVar("Result")


@contextlib.contextmanager
def _drawing_from(generator: Generator) -> Iterator[None]:
    """Lend a generator's state to its device's default one, the only one that a graph can use."""
    device = generator.device
    default = torch.default_generator
    if device.type != "cpu":
        default = torch.get_device_module(device).default_generators[device.index or 0]
    before = default.get_state()
    default.set_state(generator.get_state())
    try:
        yield
        generator.set_state(default.get_state())
    finally:
        default.set_state(before)


class Compiled:
    """Keeps one graph for each ``key`` and set of shapes. All else in the arguments is fixed.

    The function's operations are traced first, so the compiler never sees ``vmap`` or our classes.
    """

    def __init__(self) -> None:
        self._graphs: dict[Hashable, tuple[Callable[..., list[Tensor]], Any]] = {}

    def __call__(
        self,
        key: Hashable,
        function: Callable[..., Result],
        generator: Generator,
        *arguments: object,
    ) -> Result:
        # Copies, so that two arguments which are one tensor now aren't taken to be for ever.
        given = [v.clone(memory_format=torch.contiguous_format) for v in tensors_of(arguments)]
        key, on_gpu = (key, *(tensor.shape for tensor in given)), generator.device.type == "cuda"
        if key not in self._graphs:
            results = []

            def flat(*tensors: Tensor) -> list[Tensor]:
                results.append(function(*filled(arguments, list(tensors))))
                return tensors_of(results[0])

            with _drawing_from(generator.clone_state()):
                graph = trace_operations(flat, given)
            options: dict[str, Any] = {"fallback_random": True, "triton.cudagraphs": on_gpu}
            compiled = torch.compile(graph, fullgraph=True, dynamic=False, options=options)
            self._graphs[key] = compiled, results[0]
        run, form = self._graphs[key]
        with _drawing_from(generator):
            found = run(*given)
        # A CUDA graph writes its next results over these.
        result: Result = filled(form, [tensor.clone() for tensor in found] if on_gpu else found)
        return result
