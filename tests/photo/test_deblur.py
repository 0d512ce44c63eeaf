from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from references import astronaut, camera, close, photograph, psnr, pure, rand, shake, shoot
from scipy import ndimage

import tvtorch
from tvtorch import deblur, kernels
from tvtorch._photo.jpeg import quantisation_step

LAMPS = [(30, 40), (70, 100), (100, 25)]


@pytest.mark.parametrize(
    ("scene", "options"),
    [
        (camera, {"quality": 60}),
        (astronaut, {"quality": 85}),
        (camera, {"lamps": LAMPS}),
        (astronaut, {"lamps": LAMPS}),
    ],
)
def test_it_beats_a_solver_that_knows_no_camera(scene, options, device):
    sharp, y = (x.to(device) for x in shoot(scene(), shake(13), **options))
    plain = psnr(tvtorch.deconvolve(y, shake(13)).clamp(0, 1), sharp)
    tv, net = (psnr(deblur(y, shake(13), method=method), sharp) for method in ("tv", "net"))
    assert net > tv > plain + (4 if "lamps" in options else 0.7)


def test_a_slightly_wrong_kernel_leaves_the_dark_in_peace():
    sharp, y = shoot(camera(), shake(13), lamps=LAMPS)
    turned = ndimage.rotate(shake(13), 4, reshape=False, order=1)
    assert psnr(deblur(y, turned), sharp) > psnr(y, sharp) + 5


def test_the_network_does_not_lose_a_checkerboard_unannounced():
    squares = torch.arange(150) // 25
    sharp, y = photograph(0.1 + 0.8 * ((squares[:, None] + squares) % 2), shake(15), 0.002)
    tv, net = (
        psnr(deblur(y, shake(15), method=m, encoding="linear"), sharp) for m in ("tv", "net")
    )
    assert net > tv - 0.5
    with pytest.warns(UserWarning, match="deconvolve may do better"):
        tvtorch.DeconvNet.pretrained()(y, shake(15), noise_std=0.006)


def test_a_flatter_tone_curve_is_noticed():
    sharp, y = photograph(astronaut(160)[1], shake(15), 0.004)
    assert (
        psnr(deblur(y, shake(15)), sharp) > psnr(deblur(y, shake(15), encoding="linear"), sharp) - 1
    )


@pytest.mark.parametrize("quality", [40, 75, 90])
def test_jpegs_step_is_found_from_cropped_pixels(tmp_path, quality):
    Image.fromarray((255 * camera(256)).byte().numpy()).save(tmp_path / "a.jpg", quality=quality)
    with Image.open(tmp_path / "a.jpg") as image:
        table, y = image.quantization[0], torch.tensor(np.array(image)) / 255
    close(
        quantisation_step(y[None, None, 3:, 5:]).item(),
        np.mean([table[i] for i in (1, 8, 9, 2, 16)]),
        1,
    )
    assert quantisation_step(camera(256)[None, None]) == 0


def test_any_container_and_unit_gives_the_same():
    y = shoot(astronaut(56), shake(7))[1]
    expected, levels = 255 * deblur(y, shake(7)), (255 * y).round().byte()
    array = levels.permute(1, 2, 0).numpy()
    close(deblur(levels, shake(7)), expected, 0.3)
    close(deblur(255 * y, shake(7), saturation=255), expected, 0.3)
    close(deblur(array, shake(7), channel_axis=-1), expected.permute(1, 2, 0), 0.3)
    close(np.array(deblur(Image.fromarray(array), shake(7))) / 1, expected.permute(1, 2, 0), 0.8)
    with pure():
        close(deblur(levels, shake(7)), expected, 0.5)


def test_twelve_bits_in_sixteen_are_no_dark_scene():
    sharp, y = photograph(0.9 * camera(80), shake(9), 0.004)
    x = deblur((4000 * y).clamp_min(0).to(torch.uint16), shake(9), encoding="linear")
    assert psnr(x / 4000, sharp) > psnr(tvtorch.deconvolve(y, shake(9)), sharp)


def test_a_batch_is_its_images_and_tiles_leave_no_seam():
    pairs = [shoot(astronaut(96), shake(7, seed), 70 + 20 * seed) for seed in (0, 1)]
    ys, blurs = (
        torch.stack([y for _, y in pairs]),
        torch.stack([shake(7, s) for s in (0, 1)])[:, None],
    )
    x, info = deblur(ys, blurs, return_info=True)
    close(x[1], deblur(ys[1], blurs[1, 0]), 2e-3)
    assert (info.kernel.shape, info.residuals.shape) == (blurs.shape, (100, 2))
    assert psnr(deblur(ys, blurs, tile=48), x) > 40


@pytest.mark.parametrize("shape", [(1, 1), (3, 2, 50), (5, 9, 9), (2, 2, 30, 17)])
@pytest.mark.parametrize("level", [0.0, 0.5, 1.0])
def test_any_size_and_a_flat_image(shape, level):
    close(deblur(torch.full(shape, level), shake(5)), torch.full(shape, level), 0.02)


def test_operators():
    sharp = camera(150)
    grid = tvtorch.GridBlur(torch.stack([shake(9), shake(9).T.flip(0)])[None])
    for blur in (grid, tvtorch.KroneckerBlur.gaussian(sharp.shape, strength=2, boundary="reflect")):
        y = blur(sharp) + 0.004 * torch.randn(sharp.shape)
        assert psnr(deblur(y, blur, encoding="linear"), sharp) > psnr(y, sharp) + 2
    close(deblur(y, tvtorch.Convolution(shake(5))), deblur(y, shake(5)), 1e-3)


@pytest.mark.parametrize("method", ["tv", "net"])
def test_gradients_against_finite_differences(method):
    y, kernel = (0.1 + 0.8 * photograph(camera(22), shake(3))[1].double()), rand(3, 3) + 0.2
    inputs, weights = [y.requires_grad_(), kernel.requires_grad_()], rand(20, 20)

    def value(y, kernel):
        return (deblur(y, kernel, method=method, noise_std=0.01) * weights).sum()

    directions = [torch.randn_like(x) for x in inputs]
    slope = sum(
        (g * d).sum()
        for g, d in zip(torch.autograd.grad(value(*inputs), inputs), directions, strict=True)
    )
    with torch.no_grad():
        up, down = (
            value(*(x + h * d for x, d in zip(inputs, directions, strict=True)))
            for h in (1e-7, -1e-7)
        )
    close(slope, (up - down) / 2e-7, 0, 0.02)


@pytest.mark.parametrize("learned", ["image", "kernel", "operator", "grid", "noise"])
def test_any_one_input_gets_its_gradient(learned):
    y, kernel, noise = photograph(camera(40), shake(5))[1], shake(5), torch.tensor(0.01)
    leaf = {"image": y, "noise": noise}.get(learned, kernel).requires_grad_()
    blur = {
        "operator": tvtorch.Convolution(kernel, "reflect"),
        "grid": tvtorch.GridBlur(torch.stack([kernel, kernel.flip(0)])[None]),
    }.get(learned, kernel)
    (grad,) = torch.autograd.grad(deblur(y, blur, method="tv", noise_std=noise).std(), leaf)
    assert grad.isfinite().all() and grad.abs().sum() > 0


def test_with_nothing_to_learn_it_takes_the_steps_of_inference():
    y = photograph(camera(64), shake(7))[1]
    with torch.no_grad():
        expected = deblur(y, shake(7))
    assert torch.equal(deblur(y, shake(7)), expected)


@pytest.mark.parametrize("solve", [deblur, tvtorch.deconvolve])
def test_a_mask_counts_as_weight_0(solve):
    sharp, y = photograph(camera(64), shake(7), 0.005)
    dead = np.random.default_rng(0).random(y.shape) < 0.03
    masked = np.ma.array(np.where(dead, -999, y), mask=dead)
    options = {"encoding": "linear"} if solve is deblur else {}
    whole = psnr(solve(y, shake(7), **options), sharp)
    assert psnr(torch.tensor(solve(masked, shake(7), **options)), sharp) > whole - 1.5


@pytest.mark.parametrize("solve", [deblur, tvtorch.deconvolve, tvtorch.DeconvNet.pretrained()])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda k: k.max() - k, "inverted"),
        (lambda k: k + 0.05 * k.max(), "background"),
        (torch.fft.ifftshift, "corner"),
    ],
)
def test_a_misread_kernel_is_told(solve, spoil, message):
    with pytest.warns(UserWarning, match=message):
        solve(photograph(camera(48), shake(15))[1], spoil(shake(15)))


@pytest.mark.filterwarnings("error")
def test_usual_kernels_draw_no_warning():
    usual = [
        kernels.disk(6),
        torch.ones(9, 9),
        kernels.gaussian(4.0, 9),
        kernels.motion(21, 45),
        kernels.moffat(5.0),
    ]
    for kernel in usual + [shake(15, seed) for seed in range(30)]:
        tvtorch.Convolution(kernel)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (255 * torch.rand(9, 9), {}, "saturation=255"),
        (torch.ones(9, 9, dtype=torch.int64), {}, "what white is"),
        (torch.rand(9, 9, 3), {}, "channel_axis"),
        (torch.full((9, 9), torch.nan), {}, "NaN"),
        (torch.rand(9, 9), {"method": "wiener"}, "unknown"),
        (torch.rand(9, 9), {"encoding": "log"}, "unknown"),
        (torch.rand(9, 9), {"size": 9}, "the blur is given"),
    ],
)
def test_bad_input(image, options, message):
    with pytest.raises(ValueError, match=message):
        deblur(image, shake(5), **options)


def test_the_packaged_weights_stay_under_12_mb():
    assert (
        sum(path.stat().st_size for path in Path(tvtorch.__file__).parent.rglob("*.safetensors"))
        < 12e6
    )
