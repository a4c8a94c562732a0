"""Compiling a function of nested tensors that draws random numbers."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import torch
from torch import Generator, Tensor
from torch.fx import GraphModule, Node

from ..._core.draws import drawing_from
from ..._core.mapping import filled, tensors_of
from ..._core.torch_internals import compiled_graph, trace_operations

Result = TypeVar("Result")
# Budgets for speed: the longest product that is written as a sum, and how many times larger than
# an operand a result must be for that operand to be stored.
_SHORT = 7
_MUCH_LARGER = 32


def _short_product(a: Tensor, b: Tensor) -> Tensor:
    """Write a batch of short products as sums, which a compiler fuses and BLAS takes one by one."""
    if a.shape[2] > _SHORT:
        return cast(Tensor, NotImplemented)
    return (a[:, :, :, None] * b[:, None]).sum(2)


def _store_small_operands(graph: GraphModule) -> None:
    """Have the compiler store what belongs to clusters, and not work it out again for every row."""

    def size(node: Node) -> int:
        value = node.meta.get("val")
        return value.numel() if isinstance(value, Tensor) else 0

    for node in list(graph.graph.nodes):
        for operand in node.all_input_nodes:
            if operand.op != "placeholder" and 0 < _MUCH_LARGER * size(operand) <= size(node):
                with graph.graph.inserting_before(node):
                    stored = graph.graph.call_function(_stored, (operand,))
                node.replace_input_with(operand, stored)
    graph.recompile()


def _stored(tensor: Tensor) -> Tensor:
    """Return a strided view, which only a tensor in memory has."""
    tensor = _copy(tensor)
    return tensor.as_strided(tensor.shape, tensor.stride())


def _copy(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)


def _plain(tensor: Tensor) -> Tensor:
    """Return a tensor with the strides that graphs are compiled for, copied only if need be."""
    # The compiler would also specialise on what a view looks into, and a detached one hides that.
    return tensor.contiguous().view(-1).view(tensor.shape).detach()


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
        given = [*map(_plain, tensors_of(arguments))]
        on_gpu = generator.device.type == "cuda"
        key = key, *(tensor.shape for tensor in given)
        if key not in self._graphs:
            results = []

            def flat(*tensors: Tensor) -> list[Tensor]:
                results.append(function(*filled(arguments, list(tensors))))
                return [*map(_copy, tensors_of(results[0]))]

            # Copies, so that two arguments which are one tensor now aren't taken to be for ever.
            example = [*map(_copy, given)]
            rewritten = {torch.ops.aten.bmm.default: _short_product}
            with drawing_from(generator.clone_state()):
                graph = trace_operations(flat, example, rewritten)
                _store_small_operands(graph)
                self._graphs[key] = compiled_graph(graph, example), results[0]
        run, form = self._graphs[key]
        with drawing_from(generator):
            found = run(*given)
        # A CUDA graph writes its next results over these.
        result: Result = filled(form, [tensor.clone() for tensor in found] if on_gpu else found)
        return result
