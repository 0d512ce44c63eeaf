"""Triton's kernels in its interpreter, which test_triton.py runs in a process of its own."""

import functools
from collections import Counter

import pytest
import torch
from references import TEXTBOOK, close, pure, rand
from torch.utils._python_dispatch import TorchDispatchMode

import tvtorch
from tvtorch._backends import choice, portable, trial
from tvtorch._backends.cuda import calls

CPU = torch.device("cpu")


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(choice, "by_numba", lambda _: False)
    monkeypatch.setattr(choice, "take_step", lambda name, *rest: getattr(calls, name)(*rest))


def strided(value):
    return torch.stack([value, value], -1)[..., 0] if isinstance(value, torch.Tensor) else value


@pytest.mark.parametrize("sides", [(1, 2), (9, 11), (25, 23), (3, 5, 7), (9, 8, 9)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_kernel_equals_the_portable_step(sides, dtype):
    for name, arguments in trial.cases(CPU, dtype, sides):
        results = getattr(calls, name)(*map(strided, arguments))
        for actual, expected in zip(results, getattr(portable, name)(*arguments), strict=True):
            close(actual, expected, *[1e-4 if dtype == torch.float32 else 1e-10] * 2)


@pytest.mark.parametrize("sides", [(7, 9), (3, 5, 4)])
@pytest.mark.parametrize("options", [{}, TEXTBOOK, {"bounds": (0.2, 0.8)}], ids=str)
def test_values_and_gradients_of_a_solve(as_on_a_gpu, sides, options):
    y, kernel = rand(2, *sides).requires_grad_(), rand(2, *[2] * len(sides))
    values = {"gamma": 0.05 * rand(*sides), "rho": rand(2) + 0.2, "relaxation": rand() + 0.8}
    inputs = [y, *(value.requires_grad_() for value in values.values())]
    solve = functools.partial(tvtorch.deconvolve, y, kernel, ndim=len(sides), iterations=4)

    def results():
        with torch.no_grad():
            inferred = solve(**options | values)
        return inferred, *torch.autograd.grad(solve(**options | values).square().sum(), inputs)

    fused = results()
    with pure():
        for actual, expected in zip(fused, results(), strict=True):
            close(actual, expected, 1e-8, 1e-7)


def test_an_iteration_is_two_ffts_and_three_kernels(as_on_a_gpu, monkeypatch):
    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if not function.is_view and "empty" not in function.__name__:
                counts[function.__name__.split(".")[0]] += 1
            return function(*args, **kwargs or {})

    def count(iterations):
        counts.clear()
        with Counting():
            tvtorch.deconvolve(y, torch.ones(3, 3), iterations=iterations)
        return counts.copy()

    counts, y = Counter(), torch.rand(2, 14, 14)
    monkeypatch.setattr(calls, "_launch", lambda *_: counts.update(["kernel"]))
    for _ in range(2):  # The first calls make the constants, and keep the kernel's spectrum.
        count(1)
    assert count(5) - count(4) == {"kernel": 3, "_fft_r2c": 1, "_fft_c2r": 1}


@pytest.mark.parametrize("fault", [None, "differs", "no compiler", "switched off"])
def test_first_use_tries_the_kernels(monkeypatch, recwarn, fault):
    def broken(*arguments):
        if fault == "differs":
            return [1.01 * result for result in portable.fidelity_step(*arguments)]
        raise RuntimeError(fault)

    monkeypatch.setattr(choice, "_triton_failures", [])
    monkeypatch.setattr(choice, "_triton_tried", set())
    monkeypatch.setenv("TVTORCH_TRITON", "0" if fault == "switched off" else "1")
    if fault:
        monkeypatch.setattr(calls, "fidelity_step", broken)
    assert [choice.triton_serves(CPU, torch.float32, 2) for _ in range(2)] == [not fault] * 2
    said = [str(w.message) for w in recwarn if "Triton" in str(w.message)]
    assert [fault in text for text in said] == [True] * (fault in ("differs", "no compiler"))
