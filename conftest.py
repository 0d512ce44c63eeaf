"""Set-up for the tests and for the examples in docstrings."""

import matplotlib
import pytest
import torch
from hypothesis import settings

import tvtorch
from tvtorch._backends import choice, thrift

thrift.allowance = 0  # So that even the first test runs the kernels.
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update(torch=torch, tvtorch=tvtorch)


@pytest.fixture(autouse=True)
def _threads(request):
    """The workers share the cores, so one thread is faster. Only the kernels' tests need more."""
    before = torch.get_num_threads()
    torch.set_num_threads(before if request.path.parent.name in ("backends", "net") else 1)
    yield
    torch.set_num_threads(before)


@pytest.fixture(autouse=True)
def _kernels_serve():
    """The fallback only warns, after which a test would compare plain steps with plain ones."""
    yield
    assert not choice._failures


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)
