"""`deblur` on values in any range."""

import subprocess
import sys

import pytest
import torch
from references import camera, close, photograph, psnr, shake

import tvtorch

KERNEL = shake(7)


@pytest.fixture
def pair():
    return photograph(0.1 + 0.5 * camera(72), KERNEL, 0.003)


@pytest.mark.parametrize("unit", [1e-8, 1e-15, 1e-30])
def test_linear_light_may_have_any_unit(pair, unit):
    x = tvtorch.deblur(pair[1], KERNEL, encoding="linear", method="tv")
    close(tvtorch.deblur(unit * pair[1], KERNEL, encoding="linear", method="tv") / unit, x, 2e-3)


def test_a_frame_less_its_sky_keeps_its_negative_values(pair):
    sharp, y = pair
    usual = psnr(tvtorch.deblur(y, KERNEL, encoding="linear"), sharp)
    assert psnr(tvtorch.deblur(y - 0.4, KERNEL, encoding="linear") + 0.4, sharp) > usual - 0.5


@pytest.mark.parametrize(("gain", "offset", "word"), [(2, -1, "black"), (3.1, 0, "white")])
def test_values_beyond_black_or_white_are_kept_with_a_warning(pair, gain, offset, word):
    sharp, y = pair
    with pytest.warns(UserWarning, match=f"taken for {word}"):
        x = tvtorch.deblur(gain * y + offset, KERNEL)
    assert psnr((x - offset) / gain, sharp) > psnr(y, sharp) + 3


def test_a_hot_pixel_does_not_set_the_unit(pair):
    sharp, y = (400 * part for part in pair)
    y = y.round()
    usual = psnr(tvtorch.deblur(y.to(torch.uint16), KERNEL, encoding="linear"), sharp)
    y[30, 30] = 65535
    with pytest.warns(UserWarning, match="hot pixels"):
        x = tvtorch.deblur(y.to(torch.uint16), KERNEL, encoding="linear")
    assert psnr(x, sharp) > usual - 0.3


def test_the_first_call_leaves_the_generator_alone():
    code = (
        "import torch, tvtorch; y = torch.rand(48, 48); before = torch.get_rng_state();"
        "tvtorch.deblur(y); tvtorch.deblur(y, torch.ones(3, 3)); tvtorch.DeconvNet.pretrained();"
        "assert torch.equal(before, torch.get_rng_state())"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
