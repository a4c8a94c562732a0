"""Running code that is written for one problem on a batch of them, through ``torch.vmap``."""

import contextvars
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from .indices import arange_like

_MAPPED = contextvars.ContextVar("mapped", default=0)
Tree = TypeVar("Tree")


class Record:
    """An object whose attributes may hold tensors, as those of a dataclass may."""


def mapped() -> int:
    """Return how many problems tensors stand for. Unless 0, no shape or branch may read them."""
    return _MAPPED.get()


def surely(condition: Tensor) -> bool:
    """Read a condition that allows a short cut. In a batch none is taken, as problems differ."""
    return not mapped() and bool(condition)


def map_tensors(function: Callable[[Tensor], Any], tree: Tree) -> Tree:
    """Return a copy of nested tuples, dataclasses and records, with each tensor transformed."""
    result: Any = tree
    if isinstance(tree, Tensor):
        result = function(tree)
    elif type(tree) in (tuple, list):
        result = type(result)(map_tensors(function, part) for part in result)
    elif isinstance(tree, Record) or dataclasses.is_dataclass(type(tree)):
        result = object.__new__(type(tree))
        vars(result).update({k: map_tensors(function, v) for k, v in vars(tree).items()})
    return result


def tensors_of(tree: object) -> list[Tensor]:
    """Return the tensors that :func:`map_tensors` visits, in order."""
    if isinstance(tree, Tensor):
        return [tree]
    if isinstance(tree, Record) or dataclasses.is_dataclass(type(tree)):
        tree = list(vars(tree).values())
    parts: Any = tree if type(tree) in (tuple, list) else ()
    return [tensor for part in parts for tensor in tensors_of(part)]


def filled(tree: Tree, tensors: list[Tensor]) -> Tree:
    """Return a copy of a tree with these tensors in place of its own."""
    supply = iter(tensors)
    return map_tensors(lambda _: next(supply), tree)


def where(condition: Tensor, first: Tree, second: Tree) -> Tree:
    """Return one of two trees of the same form, by a condition that is one boolean."""
    pairs = zip(tensors_of(first), tensors_of(second), strict=True)
    return filled(first, [torch.where(condition, a, b) for a, b in pairs])


def for_each(function: Callable[..., Tree], *arguments: object) -> Tree:
    """Call ``function`` once for all problems, which lie along the first axis of every tensor."""
    results = []

    def flat(tensors: list[Tensor]) -> list[Tensor]:
        results.append(function(*filled(arguments, tensors)))
        return tensors_of(results[0])

    given = tensors_of(arguments)
    token = _MAPPED.set(len(given[0]))
    try:
        tensors = torch.vmap(flat, randomness="different")(given)
    finally:
        _MAPPED.reset(token)
    return filled(results[0], tensors)


def take(values: Tensor, index: Tensor) -> Tensor:
    """Return each problem's ``values`` [B, N, ...] at its own positions [B, M]."""
    first = arange_like(index)[:, None] * values.shape[1]
    return values.flatten(0, 1).index_select(0, (first + index).flatten()).unflatten(0, index.shape)
