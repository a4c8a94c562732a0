"""The lasting names of classes, under which files and pickles hold them."""

import copyreg
import importlib
from collections.abc import Callable
from typing import Any, TypeVar

from .._core.migrations import FORMAT_VERSION, Fields, migrate

CLASSES: dict[str, type] = {}
NAMES: dict[type, str] = {}
APART: set[str] = set()
_Class = TypeVar("_Class", bound=type)
_PICKLED: dict[str, type] = {}
_VERSION_KEY = "_torchmix_format"


def storable(name: str, *, apart: bool = False) -> Callable[[_Class], _Class]:
    """Let a class's attributes be saved under ``name``, which must never change once used.

    Objects that hold training rows are saved ``apart``, in a second file.
    """
    if apart:
        APART.add(name)

    def register(cls: _Class) -> _Class:
        CLASSES[name] = cls
        NAMES[cls] = name
        # A user's class is still pickled by its path, from which pickle can import it.
        return pickled_as(name)(cls) if cls.__module__.startswith("torchmix.") else cls

    return register


def _set_fields(instance: object, fields: Fields) -> None:
    vars(instance).update(fields)


def pickled_as(name: str) -> Callable[[_Class], _Class]:
    """Have pickles hold a class by ``name``, not by its path, and with the format's version.

    Pickle still walks the attributes. So what an object shares with others, as a module does its
    parameters with an optimizer, stays shared, and whatever a user has added is kept.
    """

    def register(cls: _Class) -> _Class:
        _PICKLED[name] = cls
        inherited: Callable[[Any, Fields], None] = getattr(cls, "__setstate__", _set_fields)

        def reduce(self: object, protocol: int) -> tuple[object, ...]:
            arguments = getattr(self, "__getnewargs__", lambda: ())()
            state = self.__getstate__()
            if isinstance(state, dict):
                state = {**state, _VERSION_KEY: FORMAT_VERSION}
            if type(self) is cls or NAMES.get(type(self)) == name:
                return _rebuild, (name, *arguments), state
            return copyreg.__newobj__, (type(self), *arguments), state  # type: ignore[attr-defined]

        def set_state(self: object, state: Fields) -> None:
            fields = dict(state)
            inherited(self, migrate(name, fields.pop(_VERSION_KEY, 1), fields))

        cls.__reduce_ex__, cls.__setstate__ = reduce, set_state  # type: ignore
        return cls

    return register


def pickled_class(name: str) -> type:
    """Return the class that pickles know by this name."""
    if name.startswith("lightning."):
        importlib.import_module("torchmix.lightning")
    if name not in _PICKLED:
        raise ValueError(
            f"this pickle holds a {name}, which is newer than this release of torchmix"
        )
    return _PICKLED[name]


def _rebuild(name: str, *arguments: object) -> object:
    cls = pickled_class(name)
    return cls.__new__(cls, *arguments)  # type: ignore[call-overload]


# The one path that pickles name: the package itself, which never moves.
_rebuild.__module__ = "torchmix"
