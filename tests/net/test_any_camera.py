"""`DeconvNet` on cameras other than one kernel."""

import pytest
import torch
from references import astronaut, camera, close, photograph, psnr, pure, shake
from skimage import data

import tvtorch
from tvtorch import GridBlur, KroneckerBlur, Mosaic, Stack, Subsample, deconvolve, denoise, kernels
from tvtorch._net import low_noise

SPOT = kernels.gaussian(1.0)
SHARP = astronaut(256)[:, 20:92, 80:152]
CAMERAS = {
    "coarse": lambda: Subsample(2) @ SPOT,
    "mosaic": lambda: Mosaic("GBRG"),
    "burst": lambda: Stack([shake(9, seed) for seed in range(2)]),
    "grid": lambda: GridBlur(torch.stack([shake(7, i) for i in range(4)]).view(2, 2, 7, 7)),
    "coarse lens": lambda: Subsample(2) @ KroneckerBlur.gaussian((72, 72), strength=2, size=9),
}


@pytest.fixture(scope="module")
def net():
    return tvtorch.DeconvNet.pretrained().requires_grad_(False)


@pytest.mark.parametrize("name", CAMERAS)
def test_it_is_sharper_than_tv(net, name):
    operator = CAMERAS[name]()
    y = operator(SHARP)
    y = y + 0.01 * torch.randn_like(y)
    assert psnr(net(y, operator), SHARP) > psnr(deconvolve(y, operator, tv="color"), SHARP) + 0.3


def test_no_blur_dead_pixels_and_photons(net):
    noisy, alive = SHARP + 0.05 * torch.randn_like(SHARP), torch.rand(72, 72) > 0.2
    x = net(noisy.where(alive, torch.nan), weights=alive)
    assert psnr(x, SHARP) > psnr(denoise(noisy, weights=alive, tv="color"), SHARP) + 0.3
    sharp, y = photograph(camera(96), shake(7), 0)
    counts = torch.poisson(300 * y.clamp_min(0))
    x, smooth = (solve(counts, shake(7), noise="poisson") / 300 for solve in (net, deconvolve))
    assert psnr(x, sharp) > psnr(smooth, sharp) + 0.3


def test_units_batches_tiles_and_paths(net):
    operator = CAMERAS["coarse"]()
    y = operator(SHARP) + 0.01 * torch.randn(3, 36, 36)
    x = net(y, operator)
    close(net(torch.stack([900 * y + 50, y.flip(-1)]), operator)[0], 900 * x + 50, 1)
    assert psnr(net(y, operator, tile=36), x) > 40
    with pure():
        close(net(y, operator), x, 1e-3)


@pytest.mark.parametrize("make", [tvtorch.DeconvNet.pretrained, lambda: tvtorch.DeconvNet(width=4)])
def test_every_parameter_fine_tunes_through_a_sensor(make):
    net, sharp, operator = make().train(), SHARP[:, :24, :24], Mosaic() @ SPOT
    y, optimizer = operator(sharp), torch.optim.Adam(net.parameters(), 3e-5)
    before = psnr(net(y, operator, noise_std=0.01), sharp)
    for _ in range(3):
        optimizer.zero_grad()
        (net(y, operator, noise_std=0.01) - sharp).square().mean().log().backward()
        optimizer.step()
    assert all(parameter.grad is not None for parameter in net.parameters())
    assert psnr(net(y, operator, noise_std=0.01), sharp) > before


def test_fine_texture_at_low_noise_is_not_behind_tv(net):
    sharp, y = photograph(torch.tensor(data.grass()[:110, :110]) / 255, kernels.disk(3), 0.002)
    scores = [
        psnr(solve(y, kernels.disk(3), noise_std=0.002), sharp) for solve in (net, deconvolve)
    ]
    assert scores[0] > scores[1] - 0.3


def test_a_bold_photograph_at_one_percent_of_noise_does_not_take_the_slow_stages(net, monkeypatch):
    calls, y = [], camera(64)
    monkeypatch.setattr(low_noise, "restore_any", lambda *arguments: calls.append(1) or y)
    net(y, SPOT, noise_std=0.01)
    assert not calls
    net(y, SPOT, noise_std=0.003)
    assert calls


@pytest.mark.parametrize("seed", [11, 32, 36])
def test_far_too_low_a_noise_level_does_not_make_it_diverge(seed):
    net = tvtorch.DeconvNet.pretrained()
    torch.manual_seed(seed)
    with pytest.warns(UserWarning, match="almost no noise"):
        x = net(torch.rand(3, 16, 16), torch.rand(1, 3, 3, 3), noise_std=5e-4)
    assert x.abs().max() < 100


def test_every_bayer_pattern_and_every_tile_is_as_sharp(net):
    """Without its first row or column, one mosaic has each other pattern, and the same samples."""
    y, inner = Mosaic("RGGB")(SHARP[:, :48, :48]), SHARP[:, 4:44, 4:44]

    def score(pattern, top, left, tile=None):
        x = net(y[:, top:, left:], Mosaic(pattern), noise_std=0.002, tile=tile)
        return psnr(x[:, 4 - top : -4, 4 - left : -4], inner)

    scores = [score("RGGB", 0, 0), score("GRBG", 0, 1), score("GBRG", 1, 0), score("BGGR", 1, 1)]
    scores += [score("RGGB", 0, 0, tile=25), score("BGGR", 1, 1, tile=25)]
    assert min(scores) > max(scores) - 0.5


def test_the_colour_noise_of_a_burst_is_below_that_of_the_filters(net):
    burst = Stack([shake(9, seed) for seed in range(3)])
    y = burst(SHARP) + 0.03 * torch.randn(3, *SHARP.shape)
    errors = [x - SHARP for x in (net(y, burst), deconvolve(y, burst, prior="filters"))]
    own, other = ((error - error.mean(0)).norm() for error in errors)
    assert own < 0.93 * other


def test_a_widened_network_keeps_its_result_on_a_sensor(net):
    operator = CAMERAS["coarse"]()
    y = operator(SHARP[:, :32, :32])
    close(net._widened(51)(y, operator, noise_std=0.01), net(y, operator, noise_std=0.01), 1e-3)


@pytest.mark.parametrize("level", [0.002, 0.005, 0.01])
def test_with_no_blur_and_little_noise_it_is_not_behind_tv(net, level):
    y = SHARP + level * torch.randn_like(SHARP)
    smooth = denoise(y, tv="color", noise_std=level)
    assert psnr(net(y, noise_std=level), SHARP) > psnr(smooth, SHARP) - 0.3


@pytest.mark.parametrize("level", [0.002, 0.01])
@pytest.mark.parametrize("scene", [data.grass, data.gravel, data.brick])
def test_with_no_blur_texture_is_not_removed_as_noise(net, scene, level):
    sharp = torch.tensor(scene()[:96, :96] / 255).float()
    y = sharp + level * torch.randn_like(sharp)
    for given in ({}, {"noise_std": level}):
        assert psnr(net(y, **given), sharp) > psnr(denoise(y, **given), sharp) - 0.3


@pytest.mark.parametrize("scene", [data.grass, data.gravel])
def test_under_one_kernel_texture_is_not_estimated_as_noise(net, scene):
    sharp, y = photograph(torch.tensor(scene()[:130, :130]) / 255, shake(15), 0.002)
    assert psnr(net(y, shake(15)), sharp) > psnr(deconvolve(y, shake(15)), sharp)


@pytest.mark.parametrize(
    ("scene", "level"), [(data.rocket, 0.002), (data.hubble_deep_field, 0.005)]
)
def test_with_no_blur_it_removes_no_more_than_the_noise(net, scene, level):
    sharp = torch.tensor(scene()[100:196, 150:246]).movedim(-1, 0) / 255
    y = sharp + level * torch.randn_like(sharp)
    smooth = denoise(y, tv="color", noise_std=level)
    assert psnr(net(y, noise_std=level), sharp) > psnr(smooth, sharp) - 0.3


def test_under_a_lens_at_low_noise_it_is_not_behind_tv(net):
    sharp = torch.tensor(data.astronaut()[100:196, 150:246]).movedim(-1, 0) / 255
    lens = KroneckerBlur.gaussian((96, 96), strength=2, size=9)
    y = lens(sharp) + 0.002 * torch.randn_like(sharp)
    assert psnr(net(y, lens), sharp) > psnr(deconvolve(y, lens, tv="color"), sharp) - 0.3
