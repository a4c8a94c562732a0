"""Checks of users' arguments."""

import math
import numbers
from collections.abc import Collection
from typing import cast

import torch
from torch import Tensor


def check_integer(name: str, value: object, least: int = 1, optional: bool = False) -> None:
    """Raise unless ``value`` is an integer of at least ``least``, or None if that is allowed."""
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        none = "None or " if optional else ""
        raise ValueError(f"{name} must be {none}an integer of at least {least}, got {value!r}")


def check_number(
    name: str, value: object, *, zero: bool = False, most: float = math.inf, optional: bool = False
) -> None:
    """Raise unless ``value`` is finite, positive (or ``zero``) and at most ``most``."""
    if value is None and optional:
        return
    scalar = isinstance(value, numbers.Real) or getattr(value, "ndim", None) == 0
    number = float(cast(float, value)) if scalar and not isinstance(value, bool) else math.nan
    if not (math.isfinite(number) and (number > 0 or zero and number == 0) and number <= most):
        expected = ("None or " if optional else "") + ("a non-negative" if zero else "a positive")
        limit = f" of at most {most:g}" if most < math.inf else ""
        raise ValueError(f"{name} must be {expected} number{limit}, got {value!r}")


def check_temperature(value: object) -> None:
    """Raise unless ``value`` is a positive number or "auto"."""
    if not isinstance(value, str):
        check_number("temperature", value)
    elif value != "auto":
        raise ValueError(f'temperature must be a positive number or "auto", got {value!r}')


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, got {value!r}")


def check_generator(generator: object, device: torch.device | None) -> None:
    """Raise unless ``generator`` is None, or one that can draw on ``device`` if that is given."""
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be None or a torch.Generator, got {generator!r}")
    if generator is not None and device is not None and generator.device.type != device.type:
        raise ValueError(f"expected a generator on {device}, like x, got {generator.device}")


def check_vector(name: str, value: Tensor) -> None:
    """Raise unless ``value`` holds points of a sphere along its last axis."""
    if value.ndim < 1 or value.shape[-1] < 2:
        raise ValueError(f"{name} must have shape [..., D] with D >= 2, got {tuple(value.shape)}")


def check_square(name: str, value: Tensor) -> None:
    """Raise unless ``value`` holds square matrices."""
    if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
        raise ValueError(f"{name} must have shape [..., n, n], got {tuple(value.shape)}")
