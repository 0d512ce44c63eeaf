"""A shake that is longer than the search reaches, in a large frame."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from references import aligned_psnr, astronaut, close, shake
from scipy import signal

from tvtorch import deblur, estimate_kernel, kernels
from tvtorch._operators.field import KernelField
from tvtorch._photo import long_blur
from tvtorch._photo.accept import accept
from tvtorch._photo.assessment import put_to_vote
from tvtorch._photo.blind import single
from tvtorch._photo.blind.estimate import as_estimate
from tvtorch._photo.blind.search import Found
from tvtorch._photo.blind.support import likeness, zoomed
from tvtorch._photo.local import field_of_grid
from tvtorch._photo.restore import restore

SHAKE = shake(41, 1)[None, None].float()
LONG = zoomed(SHAKE, 5)[0, 0]


@pytest.fixture(scope="module")
def pair():
    sharp = F.interpolate(0.9 * astronaut(512)[None, 1:2], 1200, mode="bicubic")[0, 0].clamp(0, 1)
    padded = np.pad(sharp.numpy(), len(LONG) // 2, "reflect")
    y = torch.tensor(signal.fftconvolve(padded, LONG.numpy(), "valid")).float()
    return sharp, y + 0.003 * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))


def coarse(image):
    return F.avg_pool2d(image[None], 4)[0]


def test_it_is_found_and_repaired_and_can_be_passed_back(pair):
    sharp, y = pair
    x, info = deblur(y, encoding="linear", return_info=True)
    assert x.shape == y.shape
    assert likeness(zoomed(info.kernel[None, None], 1 / 5), SHAKE) > 0.95
    before, after = (aligned_psnr(coarse(image), coarse(sharp)) for image in (y, x))
    assert after > before + 7
    close(deblur(y, as_estimate(info.blur.kernels.clone()), encoding="linear"), x, 1e-4)


@pytest.mark.filterwarnings("ignore:The photograph")
def test_size_still_bounds_the_kernel(pair):
    assert max(estimate_kernel(pair[1], encoding="linear", size=131).shape) <= 131


@pytest.mark.parametrize(
    ("side", "size", "gains", "length", "reduction"),
    [
        (1340, None, (0.1, 0.8), 61, 3),
        (1340, None, (-0.35, 0.25), 61, 3),
        (1340, None, (-0.5, 0.1), 61, 1),
        (1340, 141, (0.1, 0.8), 61, 2),
        (1340, 121, (0.1, 0.8), 61, 1),
        (1340, None, (0.1, 0.8), 25, 2),
        (1340, None, (0.1, 0.8), 9, 1),
        (1340, None, (0.6, 0.9), 61, 1),
        (1340, None, (0.35, 0.45), 61, 1),
        (800, None, (0.1, 0.8), 61, 1),
    ],
    ids=["long", "modest", "idle", "bounded", "barred", "soft", "short", "plain", "equal", "small"],
)
def test_when_a_copy_serves(side, size, gains, length, reduction, monkeypatch):
    """The copy that shows the blur has a third of the side."""
    first, coarse = (Found(kernels.motion(length)[None, None], 0.4, gain) for gain in gains)
    monkeypatch.setattr(single, "search", lambda *_: coarse)
    shot = accept(0.9 * torch.rand(side, side), "linear", None, None, None).shot
    assert single.reduction_needed(shot, first, size) == reduction


def test_a_batch_in_colour_has_a_gradient_under_a_long_estimate():
    y = (0.2 + 0.1 * torch.rand(2, 3, 270, 281)).requires_grad_()
    blur = as_estimate(long_blur.lengthened(SHAKE, 3))
    assessment, _ = put_to_vote(accept(y, "srgb", None, None, None).shot, field_of_grid(blur, y))
    x = restore(assessment, "net", None, False).values
    x[0].mean().backward()
    assert x.shape == y.shape
    assert float(y.grad[0].sum()) == pytest.approx(1, abs=0.2)
    assert not y.grad[1].any()


def test_a_sharp_subject_keeps_its_finest_detail(pair):
    y = pair[1].clone()
    y[900:1100, 100:400] = 0.9 * astronaut(512)[1, 50:250, 100:400]
    x = deblur(y, as_estimate(LONG[None, None]), encoding="linear", method="tv")
    close(x[950:1050, 150:350], y[950:1050, 150:350], 1e-4)


@pytest.mark.parametrize("reduction", [2, 3, 5])
@pytest.mark.parametrize("taps", [(41, 41), (21, 41), (41, 9)])
def test_a_kernel_comes_back_whole_on_the_copy_that_it_was_found_on(taps, reduction):
    kernel = torch.rand(1, 1, *taps) + 0.1
    kernel /= kernel.sum()
    shot = accept(torch.rand(300, 300), "linear", None, None, None).shot
    grid = KernelField.uniform(long_blur.lengthened(kernel, reduction))
    small, field = long_blur.shortened(shot, grid)
    assert small.image.shape[-1] == 300 // reduction
    down, across = ((own - given) // 2 for own, given in zip(field.taps, taps, strict=True))
    close(field.middle(), F.pad(kernel, [across, across, down, down]), 1e-6)
