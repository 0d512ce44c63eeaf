import numpy as np
import pytest
import torch
from references import aligned_psnr, astronaut, camera, close, psnr, shake, shoot
from skimage import data

import tvtorch
from tvtorch import deblur, estimate_kernel, kernels
from tvtorch._photo.blind import estimate, search, single
from tvtorch._photo.blind.search import Found
from tvtorch._photo.blind.starts import main_piece, streak
from tvtorch._photo.blind.support import likeness
from tvtorch._photo.regions import telling_regions, without_blown_areas
from tvtorch._photo.shot import measured
from tvtorch._photo.tone import LINEAR, SRGB

SOFTNESS = kernels.gaussian(1.8)


def page():
    return torch.tensor(data.page()[:, :200] / 255).float()


@pytest.mark.parametrize(
    ("scene", "kernel", "options"),
    [
        (lambda: astronaut(256), shake(17, 1), {}),
        (lambda: camera(256), kernels.motion(13, 25), {"quality": 80}),
        (lambda: camera(256), kernels.disk(4), {}),
        (lambda: astronaut(256)[1], SOFTNESS, {}),
        (lambda: astronaut(256)[1], shake(15, 2), {"lamps": [(40, 60), (150, 200), (200, 90)]}),
        (page, shake(9, 3), {}),
    ],
    ids=["shake", "motion", "defocus", "softness", "night", "text"],
)
def test_it_finds_each_kind_of_blur(scene, kernel, options, device):
    sharp, y = (x.to(device) for x in shoot(scene(), kernel, **options))
    x, info = deblur(y, return_info=True)
    before, known = psnr(y, sharp), aligned_psnr(deblur(y, kernel), sharp)
    # No estimate can tell a Gaussian from the scene's own softness, so it removes both. Small print
    # has no edge that stands alone.
    share = 0.35 if kernel is SOFTNESS or scene is page else 0.5
    assert aligned_psnr(x, sharp) > before + share * (known - before)
    assert info.confidence > 0.5


def test_a_straight_motion_is_a_streak_and_neither_defocus_nor_a_pattern_is():
    def found(image):
        return streak((255 * image).round()[None, None] / 255, 60)

    motion = tvtorch.Convolution(kernels.motion(11, 30))
    close(
        tvtorch.Convolution(found(motion(camera(256)))[0, 0])(camera(256)),
        motion(camera(256)),
        0.05,
    )
    grass = torch.tensor(data.grass()[:256, :256] / 255).float()
    assert found(tvtorch.Convolution(kernels.disk(3))(grass)) is None
    assert found(torch.tensor(data.checkerboard() / 255).float()) is None


def test_the_kernel_is_centred_bounded_and_the_same_each_time():
    y = shoot(camera(200), shake(13))[1]
    state = torch.get_rng_state()
    kernel = estimate_kernel(y)
    assert torch.equal(state, torch.get_rng_state())
    assert kernel.min() >= 0
    close(kernel.sum(), 1, 1e-5)
    for profile in (kernel.sum(0), kernel.sum(1)):
        close(profile @ torch.arange(len(profile)).float(), len(profile) // 2, 0.6)
    both = estimate_kernel(torch.stack([y, y.T])[:, None].numpy())
    assert isinstance(both, np.ndarray)
    assert both.shape[:2] == (2, 1)
    close(both[0, 0].max(), kernel.max(), 1e-6)
    assert max(estimate_kernel(y, size=9).shape) <= 9


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: camera(256), "sharp"),
        (lambda: torch.full((3, 100, 100), 0.4), "blank"),
        (lambda: 0.5 + 0.02 * torch.randn(128, 128), "blank"),
        (lambda: torch.rand(20, 200), "too small"),
    ],
)
def test_it_does_no_harm(make, message):
    y = make()
    with pytest.warns(UserWarning, match=message):
        x, info = deblur(y, return_info=True)
    close(x, y, 1e-6)
    assert info.confidence < 0.5
    assert info.kernel.shape == (1, 1)


def test_a_large_photograph_is_estimated_where_its_edges_are():
    y = torch.full((600, 800), 0.5)
    y[:, :300] = (torch.arange(300) // 20 % 2) * 0.6 + 0.2  # Strong, but all in one direction.
    y[380:580, 560:760] = 0.9 * camera(200)
    (region,) = telling_regions(measured(y[None, None], SRGB), 192, 192**2).image
    assert region.shape == (1, 192, 192)
    assert region.diff(dim=1).abs().mean() > 0.7 * y[380:580, 560:760].diff(dim=0).abs().mean()


def test_grey_is_restored_alike_in_one_channel_and_in_three():
    """An estimate's error is the same in every channel, so three do not average it away."""
    sharp = camera(160)
    y = (tvtorch.Convolution(shake(13))(sharp) + 0.002 * torch.randn(sharp.shape)).clamp(0, 1)
    one, info = deblur(y, encoding="linear", return_info=True)
    assert psnr(deblur(y.expand(3, -1, -1), info.blur, encoding="linear")[0], one) > 55


TRAIL, OTHER = (kernels.motion(21, angle)[None, None] for angle in (0, 90))
PIXEL = torch.ones(1, 1, 1, 1)


def chosen(y):
    """The kernel before the vote, which a made-up one would lose."""
    found = estimate.estimated(measured(y[None, None], SRGB), None, turns=False)
    return (PIXEL if found.objection else found.kernel)[0, 0]


@pytest.mark.parametrize(
    ("decoded", "flat", "expected"),
    [
        ((TRAIL, 0.3, 0.35), (OTHER, 0.4, 0.65), TRAIL),
        ((TRAIL, 0.2, 0.17), (OTHER, 0.1, 0.28), TRAIL),
        ((TRAIL, 0.9, 0.14), (OTHER, 0.6, 0.24), OTHER),
        ((TRAIL, 0.5, 0.0), (OTHER, 0.7, 0.5), OTHER),
        ((TRAIL, 1.1, 0.0), (TRAIL, 1.3, 0.0), TRAIL),
        ((TRAIL, 1.1, 0.0), (OTHER, 1.3, 0.0), PIXEL),
    ],
    ids=["sure", "just sure", "better twice", "unsure", "doubted and alike", "doubted"],
)
def test_the_choice_between_the_searches_under_two_curves(decoded, flat, expected, monkeypatch):
    def searched(shot, _):
        return Found(*(flat if shot.curve.linear else decoded))

    monkeypatch.setattr(single, "search", searched)
    monkeypatch.setattr(estimate, "stays_sharp", lambda _: False)
    kernel = chosen((2 * camera(64)).clamp_max(1))
    for axis in (-2, -1):
        close(kernel.sum(axis).max(), expected.sum(axis).max(), 1e-3)


@pytest.mark.parametrize(
    ("first", "second", "replaced"),
    [
        ((0.4, 0.35), (0.32, 0.7), False),  # Most of that gain is the wrong curve's.
        ((0.6, 0.3), (0.35, 0.55), True),
        ((0.9, 0.1), (0.82, 0.2), True),  # The first is in doubt.
    ],
)
def test_a_sure_kernel_yields_only_to_clearly_less_regret(first, second, replaced):
    found, other = (Found(torch.ones(1, 1, 1, 1), *values) for values in (first, second))
    assert single._replaces(other, found) == replaced


@pytest.mark.filterwarnings("ignore:The photograph")
def test_the_hard_rims_of_blown_out_areas_do_not_pass_for_sharp():
    """One of these searches is so close that rounding decides it."""
    scene, found = astronaut(256), 0
    for kernel in (shake(15, seed) for seed in range(1, 5)):
        y = shoot(scene * (1 + (scene.mean(0) > 0.8)), kernel)[1]
        found += likeness(estimate_kernel(y)[None, None], kernel[None, None]) > 0.95
    assert found >= 3


@pytest.mark.parametrize(
    ("rest", "whole", "expected"),
    [(0.8, None, TRAIL), (0.6, 0.45, TRAIL), (0.6, 0.65, OTHER), (0.48, 0.42, OTHER)],
    ids=["plain", "better", "worse", "too weak to count"],
)
def test_the_choice_between_the_searches_with_and_without_blown_out_areas(
    rest, whole, expected, monkeypatch
):
    def searched(shot, _):
        kernel, gain = (OTHER, whole) if shot.valid is None else (TRAIL, rest)
        return Found(kernel, 0.3, gain)

    monkeypatch.setattr(single, "search", searched)
    kernel = chosen((2 * camera(64)).clamp_max(1))
    assert likeness(kernel[None, None], expected) > 0.99


def test_a_sky_is_blown_out_with_its_rim_and_a_lamp_is_not():
    y = torch.full((1, 1, 200, 200), 0.4)
    y[..., 150:153, 90:110] = 1
    assert without_blown_areas(measured(y, SRGB)) is None
    y[..., :40, :] = 1
    valid = without_blown_areas(measured(y, SRGB)).valid
    assert not valid[..., :44, :].any()
    assert valid[..., 44:, :].all()


def test_likeness_allows_for_a_shift_and_not_for_a_reversal():
    kernel = shake(13, 1)[None, None]
    shifted = torch.nn.functional.pad(kernel, (4, 0, 0, 2))
    assert likeness(kernel, shifted) == pytest.approx(1, abs=0.02)
    assert likeness(kernel, kernel.flip(-2, -1)) < 0.95


def with_a_stray_piece(kernel):
    wide = torch.nn.functional.pad(kernel, [14] * 4)
    stray = torch.zeros_like(wide)
    stray[2:5, 2:5] = 0.3 / 9
    return wide[None, None], (0.7 * wide + stray)[None, None]


def test_the_main_piece_of_a_kernel_is_the_heaviest():
    path, both = with_a_stray_piece(shake(13))
    close(main_piece(both), path, 1e-3)
    assert main_piece(path) is None
    assert main_piece(PIXEL) is None


@pytest.mark.parametrize("real", [False, True], ids=["stray", "real"])
def test_a_piece_apart_is_dropped_only_if_the_photograph_does_not_have_it(real, monkeypatch):
    """The search is made to end at both pieces, and to be in doubt of them."""
    path, both = with_a_stray_piece(shake(13))
    true = both if real else path
    y = tvtorch.Convolution(true[0, 0], "reflect")(0.9 * camera(240))
    y = y + 0.003 * torch.randn(y.shape)
    monkeypatch.setattr(search._Pyramid, "descended", lambda _: both)
    monkeypatch.setattr(search._Pyramid, "restarted", lambda _, first: first)
    monkeypatch.setattr(search, "_CLEAR", -1)
    monkeypatch.setattr(search, "_LAST_STEPS", 1)
    kernel = search.search(measured(y[None, None], LINEAR), None).kernel
    assert (main_piece(kernel) is not None) == real
