"""The network's fused convolution equals torch's."""

import pytest
import torch
import torch.nn.functional as F
from references import close, rand

from tvtorch._fused.convolution import convolve


def problem(batch, inputs, outputs, height, width):
    shapes = (batch, inputs, height, width), (outputs, inputs, 3, 3), (outputs,)
    return [(rand(*shape) - 0.5).requires_grad_() for shape in shapes]


@pytest.mark.parametrize(
    "sizes",
    [
        (1, 1, 1, 1, 1),
        (2, 3, 5, 7, 2),
        (1, 16, 32, 8, 12),
        (3, 20, 12, 13, 18),
        (2, 16, 16, 61, 67),
    ],
)
def test_values_and_gradients(sizes):
    inputs = problem(*sizes)
    actual, expected = convolve(*inputs), F.conv2d(*inputs, padding=1)
    assert "tvtorch" in actual.grad_fn.name()
    close(actual, expected)
    close(convolve(*(x.float() for x in inputs)), expected, 1e-4)
    direction = rand(*expected.shape)
    gradients = (torch.autograd.grad(x, inputs, direction) for x in (actual, expected))
    for mine, theirs in zip(*gradients, strict=True):
        close(mine, theirs, 1e-8)


def test_second_derivatives():
    assert torch.autograd.gradgradcheck(convolve, problem(1, 2, 2, 3, 5), fast_mode=True)


def test_it_traces_with_the_shapes_and_strides_that_it_gives():
    results = torch.library.opcheck(torch.ops.tvtorch.convolve, problem(2, 3, 5, 6, 7))
    assert set(results.values()) == {"SUCCESS"}


def test_it_follows_autocast():
    with torch.autocast("cpu", torch.bfloat16):
        assert convolve(*(x.float() for x in problem(1, 2, 2, 4, 4))).dtype == torch.bfloat16
