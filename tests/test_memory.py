from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from references import close, pure, shake

import tvtorch
from tvtorch import _memory
from tvtorch._inputs.statistics import level_and_contrast, measure


def test_a_repeated_kernel_is_worked_on_twice_at_most():
    calls, kernel = [], torch.rand(3, 3)
    work = calls.append
    for _ in range(5):
        _memory.remembered(work, kernel.clone())
    assert len(calls) == 2


def test_a_write_through_data_leaves_nothing_stale():
    y, kernel = torch.rand(24, 24), shake(7)
    for _ in range(3):
        tvtorch.deconvolve(y, kernel, gamma=0.01, iterations=3)
    kernel.data.copy_(shake(7, 1))
    x = tvtorch.deconvolve(y, kernel, gamma=0.01, iterations=3)
    with pure():
        close(x, tvtorch.deconvolve(y, shake(7, 1), gamma=0.01, iterations=3), 1e-4)
    kernel.data.zero_()
    with pytest.raises(ValueError, match="sums to zero"):
        tvtorch.deconvolve(y, kernel)


def test_a_misread_kernel_warns_each_time():
    for _ in range(4):
        with pytest.warns(UserWarning, match="inverted"):
            tvtorch.deconvolve(torch.rand(24, 24), 1 - shake(9) / shake(9).max(), iterations=1)


def test_what_inference_mode_left_serves_training():
    layer, y = tvtorch.ADMM(shake(7, 5), iterations=2), torch.rand(24, 24)
    with torch.inference_mode():
        for _ in range(3):
            layer(y)
    layer(y).square().sum().backward()
    assert layer.log_gamma.grad.abs() > 0


def test_it_is_bounded_and_right_under_threads(monkeypatch):
    monkeypatch.setattr(_memory, "_MOST_BYTES", 4000)

    def right(seed):
        value = torch.full((100,), float(seed // 3 % 90))
        return torch.equal(_memory.remembered(torch.neg, value), -value)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(right, range(600)))
    assert len(_memory._entries) <= _memory._MOST_ENTRIES
    assert 0 < sum(size for _, size in _memory._entries.values()) <= 4000


@pytest.mark.parametrize("shape", [(9, 13), (2, 3, 70, 41), (700, 900)])
def test_the_quick_contrast_is_that_of_the_blocks(shape):
    y = 1000 + torch.rand(shape).double().cumsum(-1)
    for quick, slow in zip(level_and_contrast(y, 2), measure(y, 2), strict=False):
        close(quick, slow, 1e-9)
