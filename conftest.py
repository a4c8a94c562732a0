"""Options and fixtures for the tests and the doctests."""

import gc

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
# The tests run two at a time, on small tensors.
torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="device for the tests that take one")


def pytest_collection_finish():
    gc.freeze()  # Else every collection walks all that the imports made.


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True, scope="session")
def _doctests_may_use_torch(doctest_namespace):
    doctest_namespace["torch"] = torch
