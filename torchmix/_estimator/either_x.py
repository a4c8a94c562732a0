"""scikit-learn calls the rows ``X``, and this package ``x``."""

import functools
import inspect
from collections.abc import Callable
from typing import Any


def _taking_either_x(method: Callable[..., Any]) -> Callable[..., Any]:
    """Let a method take its rows as ``X=``, which is scikit-learn's name, or as ``x=``."""

    @functools.wraps(method)
    def wrapped(self: object, *args: Any, **kwargs: Any) -> Any:
        if not args and ("X" in kwargs) != ("x" in kwargs):
            args = (kwargs.pop("X" if "X" in kwargs else "x"),)
        return method(self, *args, **kwargs)

    return wrapped


class EitherX:
    """Lets the public methods of our subclasses take either name."""

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for name, method in list(vars(cls).items()):
            ours = inspect.isfunction(method) and method.__module__.startswith("torchmix.")
            if not ours or name.startswith("_"):
                continue
            if list(inspect.signature(method).parameters)[1:2] in (["x"], ["X"]):
                setattr(cls, name, _taking_either_x(method))
