"""Subjects that show only in part in the brightness, or in the costs of a blur that is given."""

import pytest
import torch
from references import astronaut, camera, exposed, psnr, shake, shaken

from tvtorch import deblur, kernels
from tvtorch._operators.field import KernelField
from tvtorch._photo.blind.estimate import as_estimate
from tvtorch._photo.shot import measured
from tvtorch._photo.tone import Curve
from tvtorch._photo.whole_subject import with_whole_subjects

# Adding this leaves the brightness as it is.
REDDER = torch.tensor([1, -0.299 / 0.587, 0]).view(3, 1, 1)
SUBJECT, ABOVE = (..., slice(135, 175), slice(30, 150)), (..., slice(90), slice(None))
BLURS = {"given": lambda kernel: kernel, "estimate": lambda kernel: as_estimate(kernel[None, None])}


def red_checks():
    checks = torch.zeros(192, 192)
    checks[SUBJECT] = torch.rand(10, 30).round().repeat_interleave(4, 0).repeat_interleave(4, 1)
    return 0.3 * REDDER * checks


@pytest.mark.parametrize("blur", BLURS.values(), ids=BLURS)
@pytest.mark.parametrize("size", [13, 21])
def test_a_subject_that_differs_in_color_alone_stays(size, blur):
    sharp = 0.2 + 0.45 * astronaut(192)
    y = exposed(shaken(sharp, shake(size)) + red_checks())
    x = deblur(y, blur(shake(size)), encoding="linear", method="tv")
    assert psnr(x[SUBJECT], y[SUBJECT]) > 45
    assert psnr(x[ABOVE], sharp[ABOVE]) > psnr(y[ABOVE], sharp[ABOVE]) + 6


@pytest.mark.parametrize("blur", BLURS.values(), ids=BLURS)
def test_shaken_edges_of_color_alone_are_restored(blur):
    sharp = 0.2 + 0.45 * astronaut(192) + red_checks()
    y = exposed(shaken(sharp, shake(13)))
    x = deblur(y, blur(shake(13)), encoding="linear", method="tv")
    assert psnr(x[SUBJECT], sharp[SUBJECT]) > psnr(y[SUBJECT], sharp[SUBJECT]) + 10


def test_each_color_is_judged_by_its_own_kernel():
    sharp = 0.2 + 0.45 * astronaut(192) + red_checks()
    own = torch.stack([shake(13), shake(13).flip(0, 1), shake(13).flip(0, 1)])[None]
    y = exposed(shaken(sharp[None], own))[0]
    x = deblur(y, own, encoding="linear", method="tv")
    assert psnr(x[SUBJECT], sharp[SUBJECT]) > psnr(y[SUBJECT], sharp[SUBJECT]) + 10


@pytest.mark.parametrize("kernel", [shake(13), shake(21, 1)], ids=["short", "long"])
@pytest.mark.parametrize("contrast", [0.7, 0.3], ids=["bold", "faint"])
def test_a_soft_subject_stays_whole_under_a_given_blur(kernel, contrast):
    sharp, inside = 0.7 * astronaut(192)[1], (slice(115, 175), slice(20, 80))
    light, subject = shaken(sharp, kernel), shaken(camera(256), kernels.gaussian(1.1))
    light[110:180, 15:85] = 0.35 + contrast * (subject[40:110, 90:160] - 0.5)
    y = exposed(light)
    x = deblur(y, kernel, encoding="linear", method="tv")
    assert psnr(x[inside], y[inside]) > 45
    assert psnr(x[:90], sharp[:90]) > psnr(y[:90], sharp[:90]) + 5


def test_a_given_blur_that_explains_little_is_reported():
    y = exposed(0.8 * camera(160))
    with pytest.warns(UserWarning, match=r"does not explain \d+% of the photograph"):
        assert psnr(deblur(y, shake(21), encoding="linear", method="tv"), y) > 35


def test_a_hole_in_a_subject_is_closed_and_its_outline_is_not_moved():
    shot, whole = measured(torch.rand(1, 1, 161, 170), Curve(1.0)), torch.zeros(1, 1, 161, 170)
    whole[..., 40:120, 50:130] = 1
    kept = whole.clone()
    kept[..., 60:90, 70:100] = 0
    field = KernelField.uniform(shake(13)[None, None])
    assert torch.equal(with_whole_subjects(kept, shot, field), whole)
