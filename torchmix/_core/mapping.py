"""Running code that is written for one problem on a batch of them, through ``torch.vmap``."""

import contextvars
import copy
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

_MAPPED = contextvars.ContextVar("mapped", default=0)
Tree = TypeVar("Tree")


class Record:
    """An object whose attributes may hold tensors, as those of a dataclass may."""


def mapped() -> int:
    """Return how many problems tensors stand for. Unless 0, no shape or branch may read them."""
    return _MAPPED.get()


def map_tensors(function: Callable[[Tensor], Any], tree: Tree) -> Tree:
    """Return a copy of nested tuples, dataclasses and records, with each tensor transformed."""
    result: Any = tree
    if isinstance(tree, Tensor):
        result = function(tree)
    elif type(tree) in (tuple, list):
        result = type(result)(map_tensors(function, part) for part in result)
    elif isinstance(tree, Record) or dataclasses.is_dataclass(type(tree)):
        result = copy.copy(tree)
        vars(result).update({k: map_tensors(function, v) for k, v in vars(tree).items()})
    return result


def _tensors(tree: object) -> list[Tensor]:
    found: list[Tensor] = []
    map_tensors(found.append, tree)
    return found


def _filled(tree: Tree, tensors: list[Tensor]) -> Tree:
    supply = iter(tensors)
    return map_tensors(lambda _: next(supply), tree)


def where(condition: Tensor, first: Tree, second: Tree) -> Tree:
    """Return one of two trees of the same form, by a condition that is one boolean."""
    pairs = zip(_tensors(first), _tensors(second), strict=True)
    return _filled(first, [torch.where(condition, a, b) for a, b in pairs])


def for_each(function: Callable[..., Tree], *arguments: object) -> Tree:
    """Call ``function`` once for all problems, which lie along the first axis of every tensor."""
    results = []

    def flat(tensors: list[Tensor]) -> list[Tensor]:
        results.append(function(*_filled(arguments, tensors)))
        return _tensors(results[0])

    given = _tensors(arguments)
    token = _MAPPED.set(len(given[0]))
    try:
        tensors = torch.vmap(flat, randomness="different")(given)
    finally:
        _MAPPED.reset(token)
    return _filled(results[0], tensors)
