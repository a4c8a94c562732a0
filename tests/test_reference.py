"""docs/reference.md says what the docstrings say. Remake it with: python -m tests.test_reference"""

import importlib
import inspect
import re
from pathlib import Path

import torchmix

PAGE = Path(__file__).parents[1] / "docs/reference.md"
PACKAGES = "functional families distributions nn heads lightning regression manifolds special data"
INTRODUCTION = """# Reference

Every public name, with its docstring's summary. `help(name)` explains the arguments and fitted
attributes, and gives an example. Methods that only do what torch, geoopt, Lightning or
scikit-learn ask of all their classes are left out.
"""


def call(name, function):
    parameters = inspect.signature(function).parameters.values()
    own = [p for p in parameters if p.name != "self" and p.kind != p.VAR_KEYWORD]
    return f"`{name}{inspect.Signature([p.replace(annotation=p.empty) for p in own])}`"


def line(name, thing):
    summary = " ".join(thing.__doc__.split("\n\n")[0].split()).replace("``", "`")
    return f"- {call(name, thing)}: {re.sub(r':[a-z]+:`~?', '`', summary)}"


def methods(cls, public):
    """Yield a class's documented methods, but for those of another public class."""
    for name in dir(cls):
        owner = next((base for base in cls.__mro__ if name in vars(base)), object)
        method = getattr(cls, name, None)
        ours = owner.__module__.startswith("torchmix.") and (owner is cls or owner not in public)
        hidden = name.startswith("_") or name.endswith("_request")
        if ours and not hidden and inspect.isroutine(method) and method.__doc__:
            yield name, method


def render():
    names = [f"torchmix.{name}" for name in (*PACKAGES.split(), "plot")]
    parts, listed = [INTRODUCTION], []
    for module in (torchmix, *map(importlib.import_module, names)):
        things = {name: getattr(module, name) for name in module.__all__}
        things = {k: v for k, v in things.items() if callable(v) and v not in listed}
        listed += things.values()
        lines = []
        for name, thing in things.items():
            lines.append(line(name, thing))
            if inspect.isclass(thing) and (own := [*methods(thing, listed)]):
                lines.append("  - " + ", ".join(call(*method) for method in own))
        parts.append(f"## {module.__name__}\n\n" + "\n".join(lines) + "\n")
    return "\n".join(parts)


def test_the_reference_is_up_to_date():
    assert PAGE.read_text(encoding="utf-8") == render()


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
