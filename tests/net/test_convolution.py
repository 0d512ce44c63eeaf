"""The network's fused convolutions equal torch's."""

import pytest
import torch
import torch.nn.functional as F
from references import close, rand

from tvtorch._net.convolution import add_layer, convolve, rectified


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


@pytest.mark.parametrize(
    "make",
    [
        lambda: torch.nn.Conv2d(4, 16, 4, stride=2, padding=1),
        lambda: torch.nn.Conv2d(3, 32, 2, stride=2),
        lambda: torch.nn.ConvTranspose2d(32, 16, 2, stride=2),
    ],
)
@pytest.mark.parametrize("sides", [(2, 2), (7, 15), (12, 24), (70, 62)])
def test_strided_layers_add_in_place(make, sides):
    layer = make().double()
    features = rand(2, layer.in_channels, *sides)
    alone = layer(features).detach()
    onto = rand(*alone.shape).contiguous(memory_format=torch.channels_last)
    expected = alone + onto
    with torch.no_grad():
        close(add_layer(layer, features, onto.contiguous().clone()), expected)
        add_layer(layer, features, onto)
        close(onto, expected)
        close(add_layer(layer.float(), features.float(), None), alone, 1e-5)


@pytest.mark.parametrize("channels", [3, 16])
def test_rectifying_on_both_sides(channels):
    layer = torch.nn.Conv2d(channels, channels, 3, padding=1).double()
    features, shifts = rand(2, channels, 9, 14) - 0.5, rand(2, channels) - 0.5
    expected = layer((features + shifts[..., None, None]).relu()).relu()
    with torch.no_grad():
        close(rectified(layer, features, shifts), expected)
        features[0, 0, 4, 4] = torch.nan
        assert rectified(layer, features, shifts)[0, :, 4, 4].isnan().all()


def test_it_follows_autocast():
    with torch.autocast("cpu", torch.bfloat16):
        assert convolve(*(x.float() for x in problem(1, 2, 2, 4, 4))).dtype == torch.bfloat16
