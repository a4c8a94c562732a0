"""Every public class documents what it takes and what it learns."""

import importlib
import inspect
import re

import pytest

from tests.estimators import clusters, every_estimator, make

PACKAGES = [
    "cluster",
    "data",
    "distributions",
    "families",
    "functional",
    "heads",
    "lightning",
    "manifolds",
    "nn",
    "regression",
]
MODULES = [importlib.import_module(f"torchmix.{name}") for name in PACKAGES]
PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}


def unmentioned(names, cls):
    return [name for name in names if not re.search(rf"\b{name}\b", cls.__doc__)]


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_arguments_are_documented(name):
    parameters = inspect.signature(PUBLIC[name]).parameters.values()
    named = [p.name for p in parameters if p.kind != p.VAR_KEYWORD]
    assert unmentioned(named, PUBLIC[name]) == []


@every_estimator
def test_fitted_attributes_are_documented(name):
    model = make(name).fit(clusters(name, 30)[0])
    assert unmentioned([key for key in vars(model) if key.endswith("_")], type(model)) == []
