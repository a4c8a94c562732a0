"""Options and fixtures for the tests and the doctests."""

import gc
import os
import re

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
# The tests run two at a time, on small tensors.
torch.set_num_threads(1)
_TAKES_A_DEVICE = re.compile(r"^def test_\w+\([^)]*\bdevice\b", re.MULTILINE)


def pytest_addoption(parser):
    parser.addoption("--device", help="run only the tests that take a device, and on this one")


def pytest_configure(config):
    if config.getoption("--device") in (None, "cpu"):
        os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it once, and torch may import Triton.


def pytest_ignore_collect(collection_path, config):
    """With a device, other files aren't even imported, as they may need optional packages."""
    if config.getoption("--device") and collection_path.suffix == ".py":
        return not _TAKES_A_DEVICE.search(collection_path.read_text("utf-8")) or None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        marker = item.get_closest_marker("long_except")
        if marker and not any(re.fullmatch(kept, item.callspec.id) for kept in marker.args):
            item.add_marker("long")
    if config.getoption("--device"):
        others = [item for item in items if "device" not in item.fixturenames]
        config.hook.pytest_deselected(items=others)
        items[:] = [item for item in items if "device" in item.fixturenames]


def pytest_collection_finish():
    gc.freeze()  # Else every collection walks all that the imports made.


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device") or "cpu")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True, scope="session")
def _doctests_may_use_torch(doctest_namespace):
    doctest_namespace["torch"] = torch
