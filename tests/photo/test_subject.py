"""A subject that holds much of the detail, and does not have the blur of the rest."""

import pytest
import torch
import torch.nn.functional as F
from references import aligned_psnr, astronaut, camera, close, psnr, shake

import tvtorch
from tvtorch import deblur, estimate_kernel, kernels
from tvtorch._photo import outcome
from tvtorch._photo.blind.estimate import Estimate
from tvtorch._photo.blind.search import Found
from tvtorch._photo.blind.sharpness import is_path
from tvtorch._photo.blind.support import likeness
from tvtorch._photo.unexplained import Verdict

SUBJECT, INSIDE = (slice(125, 190), slice(20, 110)), (slice(130, 185), slice(25, 105))


def with_subject(kernel):
    """The scene, and a shot in which only its subject is sharp."""
    sharp = 0.8 * astronaut(192)[1]
    y = tvtorch.Convolution(kernel, "reflect")(sharp)
    y[SUBJECT] = sharp[SUBJECT] = 0.8 * camera(256)[45:110, 85:175]
    return sharp, y + 0.003 * torch.randn(y.shape)


def background(image):
    """Enlarged, so that it aligns by half pixels: an estimate's centre is not fixed more finely."""
    return F.interpolate(image[None, None, :110], scale_factor=2, mode="bicubic")[0, 0]


@pytest.mark.parametrize(
    "kernel", [shake(17, 1), shake(15, 4), kernels.motion(13, 20)], ids=["shake", "other", "pan"]
)
def test_the_shake_behind_a_sharp_subject_is_found_and_repaired(kernel):
    sharp, y = with_subject(kernel)
    x, info = deblur(y, encoding="linear", return_info=True)
    assert likeness(info.kernel[None, None], kernel[None, None]) > 0.95
    assert psnr(x[INSIDE], y[INSIDE]) > 40
    before, after = (aligned_psnr(background(image), background(sharp)) for image in (y, x))
    assert after > before + 7
    close(deblur(y, info.blur, encoding="linear"), x, 1e-6)


def test_a_mild_first_estimate_still_leads_to_the_shake(monkeypatch):
    """It wins the vote, and would keep too little of the subject to mask it."""
    kernel, mild = kernels.motion(13, 20), kernels.gaussian(0.42, 5)[None, None]
    first = Estimate(mild, 0.6, found=Found(mild, 0.7, 0.2))
    monkeypatch.setattr(outcome, "estimated", lambda *_: first)
    monkeypatch.setattr(Verdict, "refutes", lambda *_: False)
    found = estimate_kernel(with_subject(kernel)[1], encoding="linear")
    assert likeness(found[None, None], kernel[None, None]) > 0.95


def test_estimate_kernel_looks_behind_the_subject_too():
    found = estimate_kernel(with_subject(shake(17, 1))[1], encoding="linear")
    assert likeness(found[None, None], shake(17, 1)[None, None]) > 0.95


def test_the_result_behind_a_subject_has_a_gradient():
    y = with_subject(shake(17, 1))[1].requires_grad_()
    deblur(y, encoding="linear", method="tv")[INSIDE].sum().backward()
    close(y.grad[INSIDE].median(), torch.tensor(1.0), 1e-3)


@pytest.mark.parametrize("kernel", [kernels.disk(3), kernels.gaussian(2.5)], ids=["disc", "soft"])
def test_a_background_out_of_focus_stays_so(kernel):
    y = with_subject(kernel)[1]
    with pytest.warns(UserWarning, match="left as it is") as caught:
        close(deblur(y, encoding="linear"), y, 1e-6)
    assert len(caught) == 1


def test_a_photograph_with_one_blur_is_searched_once(monkeypatch):
    seconds, search = [], outcome.without_subject
    monkeypatch.setattr(outcome, "may_be_misled", lambda _: True)
    monkeypatch.setattr(outcome, "without_subject", lambda *a: seconds.append(search(*a)))
    y = tvtorch.Convolution(shake(17, 1), "reflect")(0.8 * astronaut(192)[1])
    estimate_kernel(y + 0.003 * torch.randn(y.shape), encoding="linear")
    assert seconds == [None]


def test_defocus_of_any_size_is_no_path():
    paths = [shake(15, seed) for seed in range(4)] + [kernels.motion(n, 30) for n in (9, 40)]
    lenses = [*map(kernels.disk, (1.5, 4, 12)), *map(kernels.gaussian, (0.8, 2.0, 5.0))]
    assert all(is_path(kernel[None, None]) for kernel in paths)
    assert not any(is_path(kernel[None, None]) for kernel in lenses)
