"""Scenes that no one blur explains."""

import warnings

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from references import astronaut, camera, close, exposed, psnr, shake, shaken
from torchvision.transforms.functional import pil_to_tensor

import tvtorch
from tvtorch import deblur, kernels
from tvtorch._photo.blind import single
from tvtorch._photo.blind.estimate import as_estimate
from tvtorch._photo.blind.search import Found


def test_a_sharp_subject_stays_while_the_rest_is_restored():
    sharp, subject = camera(224), (slice(140, 200), slice(20, 90))
    y = tvtorch.Convolution(shake(13), "reflect")(sharp) * 0.9
    y[subject] = 0.9 * astronaut(224)[1][20:80, 70:140]
    y = y + 0.003 * torch.randn(y.shape)
    x = deblur(y, shake(13), encoding="linear")
    assert psnr(x[subject], y[subject]) > 40
    assert psnr(x[:110], 0.9 * sharp[:110]) > psnr(y[:110], 0.9 * sharp[:110]) + 5


@pytest.mark.filterwarnings("ignore:The photograph")
def test_a_sharp_subject_on_a_soft_background_is_left_alone():
    y = 0.8 * tvtorch.Convolution(kernels.gaussian(4.0), "reflect")(astronaut(192)[1])
    y[130:180, 60:130] = 0.8 * camera(256)[50:100, 90:160]
    y = y + 0.002 * torch.randn(y.shape)
    assert psnr(deblur(y)[130:180, 60:130], y[130:180, 60:130]) > 40


def by_estimate(y, kernel):
    return deblur(y, as_estimate(kernel[None, None]), encoding="linear", method="tv")


@pytest.mark.parametrize(
    "kernel", [kernels.disk(3), kernels.disk(4), shake(13)], ids=["narrow", "wide", "shake"]
)
@pytest.mark.parametrize(
    ("own", "contrast"),
    [
        (kernels.gaussian(0.7), 0.7),
        (kernels.gaussian(0.6), 0.3),
        (kernels.motion(17, 20), 0.7),
        (kernels.motion(17, 110), 0.7),
    ],
    ids=["soft", "soft and faint", "moving across", "moving down"],
)
def test_a_subject_with_a_blur_of_its_own_stays_under_an_estimate(kernel, own, contrast):
    sharp, inside = 0.7 * astronaut(192)[1], (slice(115, 175), slice(20, 80))
    light = shaken(sharp, kernel)
    light[110:180, 15:85] = 0.35 + contrast * (shaken(camera(256), own)[40:110, 90:160] - 0.5)
    y = exposed(light)
    x = by_estimate(y, kernel)
    assert psnr(x[inside], y[inside]) > 45
    assert psnr(x[:95], sharp[:95]) > psnr(y[:95], sharp[:95]) + 5


@pytest.mark.parametrize("period", [5, 8, 13])
@pytest.mark.parametrize(
    ("kernel", "gain"), [(shake(13), 15), (kernels.disk(3), 2)], ids=["path", "haze"]
)
def test_stripes_are_not_taken_for_ringing(kernel, gain, period):
    """The disc erases some of them for good."""
    sharp, inside = 0.7 * astronaut(192)[1], (slice(115, 175), slice(20, 80))
    down, across = torch.meshgrid(torch.arange(70), torch.arange(70), indexing="ij")
    phase = 2 * torch.pi * (0.8 * down + 0.6 * across + 4 * (across / 15).sin()) / period
    sharp[110:180, 15:85] = 0.4 + 0.3 * (2 * phase.sin()).tanh()
    y = exposed(shaken(sharp, kernel))
    x = by_estimate(y, kernel)
    assert psnr(x[inside], sharp[inside]) > psnr(y[inside], sharp[inside]) + gain


@pytest.mark.parametrize("kernel", [shake(13), kernels.disk(3)], ids=["path", "haze"])
def test_masked_pixels_do_not_keep_their_neighbours_from_being_restored(kernel):
    sharp = 0.8 * astronaut(160)[1]
    y, dead = exposed(shaken(sharp, kernel)), torch.rand(160, 160) < 0.03
    masked = np.ma.array(y.masked_fill(dead, 9).numpy(), mask=dead.numpy())
    whole = psnr(by_estimate(y, kernel), sharp)
    assert psnr(torch.tensor(by_estimate(masked, kernel)), sharp) > whole - 1


@pytest.mark.parametrize("shape", [(9, 11), (37, 50)])
@pytest.mark.parametrize("kernel", [shake(5), kernels.disk(3)], ids=["path", "haze"])
def test_an_image_of_any_size_and_precision_is_judged(shape, kernel):
    sharp = 0.8 * astronaut(64)[1, : shape[0], : shape[1]].double()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The photograph")
        x = by_estimate(exposed(shaken(sharp, kernel)), kernel)
    assert (x.shape, x.dtype) == (shape, torch.float64)
    assert psnr(x, sharp) > 15


@pytest.mark.parametrize("ink", [0.9, 1.0], ids=["grey", "clipped"])
@pytest.mark.parametrize("size", [13, 25])
def test_a_date_stamp_stays_and_the_shaken_scene_behind_it_is_restored(size, ink):
    stamp, sharp = Image.new("L", (160, 160)), 0.8 * astronaut(160)[1]
    font = ImageFont.load_default(12)
    ImageDraw.Draw(stamp).text((20, 140), "2011/04/17 12:35", font=font, fill=255)
    y = exposed(shaken(sharp, shake(size)).lerp(torch.tensor(ink), pil_to_tensor(stamp)[0] / 255))
    x = by_estimate(y, shake(size))
    assert psnr(x[140:155, 20:120], y[140:155, 20:120]) > 40
    assert psnr(x[:120], sharp[:120]) > psnr(y[:120], sharp[:120]) + 9


@pytest.mark.parametrize("rows", [4, 160], ids=["on the rim", "everywhere"])
def test_an_estimate_is_dropped_if_the_detail_is_sharp(rows):
    light = shaken(0.8 * astronaut(160)[1], shake(25))
    light[-rows:] = 0.9 * camera(256)[90 : 90 + rows, 40:200]
    y = exposed(light)
    with pytest.warns(UserWarning, match="estimated blur does not explain"):
        close(by_estimate(y, shake(25)), y, 1e-6)


def test_estimate_kernel_drops_what_deblur_would(monkeypatch):
    def searched(*_):
        return Found(shake(25)[None, None], 0.05, 1.0)

    monkeypatch.setattr(single, "search", searched)
    sharp = 0.8 * astronaut(160)[1]
    y = exposed(torch.stack([shaken(sharp, shake(25)), sharp]))[:, None]
    with pytest.warns(UserWarning, match="estimated blur does not explain") as caught:
        peaks = tvtorch.estimate_kernel(y, encoding="linear").amax((1, 2, 3))
    assert len(caught) == 1
    close(peaks, torch.tensor([shake(25).max(), 1]), 1e-3)


@pytest.mark.parametrize(("size", "seed", "lamp"), [(13, 0, 60), (19, 2, 30), (25, 3, 15)])
def test_the_trails_of_lamps_are_not_taken_for_sharp_detail(size, seed, lamp):
    sharp = 0.08 * astronaut(160)[1]
    for i, j in [(30, 40), (50, 120), (100, 70), (110, 130)]:
        sharp[i : i + 3, j : j + 3] = lamp
    y, seen = exposed(shaken(sharp, shake(size, seed))), sharp.clamp_max(1)
    assert psnr(by_estimate(y, shake(size, seed)), seen) > psnr(y, seen) + 8


@pytest.mark.parametrize("kernel", [kernels.disk(5), shake(21, 1)], ids=["defocus", "shake"])
def test_blown_out_areas_do_not_excuse_a_wrong_estimate_as_lamps_do(kernel):
    y = (1.5 * astronaut(192)).clamp_max(1)
    with pytest.warns(UserWarning, match="estimated blur does not explain"):
        close(deblur(y, as_estimate(kernel[None, None]), method="tv"), y, 1e-6)
