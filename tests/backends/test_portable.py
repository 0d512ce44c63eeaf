"""The path of a device that has no kernels of ours, such as Apple's."""

import pytest
import torch
from references import close, pure, rand, shake
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tvtorch
from tvtorch._backends import choice
from tvtorch.prox._levels import by_levels


@pytest.fixture
def portable(monkeypatch):
    monkeypatch.setattr(choice, "by_numba", lambda _: False)


def saved_bytes(layer, y):
    storages = {}

    def keep(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        x = layer(y)
    return (
        sum(storages.values()),
        x,
        *torch.autograd.grad(x.square().sum(), list(layer.parameters())),
    )


@pytest.mark.parametrize("sides", [(30, 38), (6, 14, 14)])
@pytest.mark.parametrize("tv", ["isotropic", "anisotropic"])
def test_the_lean_backward_gives_the_same_from_less(portable, sides, tv):
    options = {
        "ndim": len(sides),
        "iterations": 20,
        "tv": tv,
        "learn": ("gamma", "rho", "relaxation"),
    }
    layer, y = (
        tvtorch.TVDeconv(rand(*[3] * len(sides)), gamma=0.02, **options).double(),
        rand(2, *sides),
    )
    size, *results = saved_bytes(layer, y)
    with pure():
        plain_size, *expected = saved_bytes(layer, y)
    assert size < 0.5 * plain_size
    for actual, wanted in zip(results, expected, strict=True):
        close(actual, wanted, 1e-8, 1e-7)


@pytest.mark.parametrize(
    "make",
    [
        lambda: tvtorch.TVDeconv(
            shake(5), iterations=2, prior="hessian", noise="poisson", background="auto"
        ),
        lambda: tvtorch.TVDeconv(shake(5), iterations=2),
        lambda: tvtorch.TVDenoise(iterations=2),
        lambda: tvtorch.DeconvNet(stages=1),
    ],
)
def test_nothing_needs_double_precision_or_a_factorisation(make):
    class Limited(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            kinds = {t.dtype for t in tree_leaves(result) if isinstance(t, torch.Tensor)}
            assert not kinds & {torch.float64, torch.complex128}, function
            assert "linalg" not in str(function) or "norm" in str(function), function
            return result

    layer, y, kernel = make(), torch.rand(1, 1, 24, 24), shake(5)
    with pure(), Limited():
        (layer(y, kernel) if isinstance(layer, tvtorch.DeconvNet) else layer(y)).sum().backward()


@pytest.mark.parametrize("length", [1, 2, 7, 300])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_parallel_tv1d_equals_the_sequential_one(length, dtype):
    signal = torch.stack(
        [rand(length), (4 * rand(length)).round(), rand(length).cumsum(0), torch.ones(length)]
    )
    signal, weight = (
        signal.to(dtype)[:, None].expand(-1, 4, -1),
        torch.tensor([0, 0.05, 1, 1e3], dtype=dtype),
    )
    expected = tvtorch.prox.tv1d(signal, weight.expand(4, 4))
    close(by_levels(signal, weight[:, None]), expected, 3e-3 if dtype == torch.float32 else 1e-10)


def test_the_parallel_tv1d_reads_no_value():
    assert by_levels(torch.empty(3, 50, device="meta"), torch.empty(3, 1, device="meta")).is_meta


@pytest.mark.parametrize(("side", "most"), [(28, 330), (200, 195)])
def test_the_set_up_is_short(portable, side, most):
    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            operations.extend([] if function.is_view else [function])
            return function(*args, **kwargs or {})

    layer, y, operations = tvtorch.TVDeconv(shake(5), iterations=1), torch.rand(3, side, side), []
    layer(y)
    with Counting():
        layer(y)
    assert len(operations) < most
