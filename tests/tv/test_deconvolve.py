"""What `deconvolve` and `denoise` do with their defaults, and with images as they come."""

import numpy as np
import PIL.Image
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from references import camera, close, photograph, psnr, rand, shake

import tvtorch
from tvtorch import deconvolve, denoise, kernels

sides = st.tuples(st.integers(1, 20), st.integers(1, 20))
boundaries = st.sampled_from(["unknown", "periodic", "reflect", "zero"])


def test_defaults_sharpen_a_photograph_up_to_its_borders(device):
    sharp, blurred = photograph(camera(), shake())
    restored = deconvolve(blurred.to(device), shake()).cpu()
    assert psnr(restored, sharp) > psnr(blurred, sharp) + 5
    assert (
        psnr(restored, sharp) > psnr(deconvolve(blurred, shake(), boundary="periodic"), sharp) + 2
    )
    border = torch.ones_like(sharp, dtype=torch.bool)
    border[4:-4, 4:-4] = False
    assert psnr(restored[border], sharp[border]) > psnr(blurred[border], sharp[border]) + 1


@pytest.mark.parametrize("level", [0.005, 0.05])
@pytest.mark.parametrize("width", [0.1, 0.6])
def test_the_noise_estimate_holds_for_white_and_correlated_noise(level, width):
    noise = tvtorch.Convolution(kernels.gaussian(width))(torch.randn(256, 256))
    y = tvtorch.Convolution(shake(15), "reflect")(camera(256)) + level * noise / noise.std()
    y[:90] = 1  # A clipped sky shows no noise, and must not be taken for the level.
    info = deconvolve(y, shake(15), iterations=1, return_info=True)[1]
    assert float(info.noise_std) == pytest.approx(level, rel=0.3)


@pytest.mark.parametrize(
    ("noise", "degrade", "gain"),
    [
        ("gaussian", lambda x: x + 0.08 * torch.randn_like(x), 5),
        ("poisson", lambda x: torch.poisson(20 * x) / 20, 7),
        (
            "impulse",
            lambda x: torch.where(torch.rand_like(x) < 0.1, torch.rand_like(x).round(), x),
            10,
        ),
    ],
)
def test_each_noise_model_has_a_good_automatic_gamma(noise, degrade, gain):
    noisy = degrade(camera())
    assert psnr(denoise(noisy, noise=noise), camera()) > psnr(noisy, camera()) + gain
    sharp, blurred = photograph(camera(), kernels.disk(2), 0)
    y = degrade(blurred)
    assert psnr(deconvolve(y, kernels.disk(2), noise=noise), sharp) > psnr(y, sharp) + gain - 1.5


def test_dead_pixels_are_ignored_whatever_they_hold():
    sharp, y = photograph(camera(), shake())
    alive = torch.rand_like(y) > 0.05
    results = [
        deconvolve(y.where(alive, junk), shake(), weights=alive) for junk in (torch.nan, 1e9)
    ]
    assert torch.equal(*results)
    assert psnr(results[0], sharp) > psnr(deconvolve(y, shake()), sharp) - 0.7


@given(sides, sides, boundaries, st.sampled_from([(), (2,), (2, 1)]))
def test_any_shapes(shape, taps, boundary, batch):
    y = torch.rand(*batch, *shape)
    result = deconvolve(y, torch.rand(taps) + 0.01, boundary=boundary, iterations=4)
    assert (result.shape, result.dtype) == (y.shape, y.dtype)
    assert result.isfinite().all()


@given(
    sides,
    boundaries,
    st.sampled_from([None, 0.02]),
    st.sampled_from(["gaussian", "poisson", "impulse"]),
)
def test_no_result_depends_on_its_neighbours(shape, boundary, tol, noise):
    y, kernel = rand(2, 2, *shape) * torch.tensor([1, 300]).view(2, 1, 1, 1), rand(2, 2, 3, 2)
    options = {"boundary": boundary, "iterations": 12, "tol": tol, "noise": noise}
    close(
        deconvolve(y, kernel, **options)[0, 1], deconvolve(y[0, 1], kernel[0, 1], **options), 1e-8
    )


@given(st.sampled_from([1e-18, 1e-3, 255, 65535, 1e20]), st.floats(-3, 3))
def test_a_change_of_units(factor, shift):
    y = photograph(camera(48), shake(7))[1]
    for solve in (lambda x: deconvolve(x, shake(7)), denoise):
        close(solve(factor * (y + shift)) / factor - shift, solve(y), 2e-4)


@pytest.mark.parametrize("value", [0.0, 0.3, 65535.0])
@pytest.mark.parametrize("noise", ["gaussian", "poisson", "impulse"])
def test_a_constant_image_stays_so(value, noise):
    y = torch.full((13, 18), value)
    close(deconvolve(y, shake(5), noise=noise), y, 1e-6, 1e-4)


def test_info_callback_and_progress(capsys):
    y, seen = photograph(camera(48), shake(7))[1].expand(2, -1, -1), []
    options = {"callback": lambda i, x: seen.append((i, x)), "progress": True, "return_info": True}
    x, info = deconvolve(y, shake(7), tol=1e-3, **options)
    assert info.converged
    assert [i for i, _ in seen] == list(range(1, info.iterations + 1))
    assert info.residuals.shape == (info.iterations, 2)
    assert info.residuals[-1, 0] <= 1e-3 < info.residuals[-2, 0]
    assert "iteration" in capsys.readouterr().err
    close(seen[2][1], deconvolve(y, shake(7), iterations=3), 1e-5)
    same = {"gamma": info.gamma, "rho": info.rho, "iterations": info.iterations}
    close(x, deconvolve(y, shake(7), **same), 1e-5)
    assert not deconvolve(y, shake(7), iterations=2, return_info=True)[1].converged


@pytest.mark.parametrize("tv", ["isotropic", "color"])
def test_what_info_reports_can_be_passed_back(tv):
    y, options = rand(12, 14, 3).numpy(), {"channel_axis": -1, "tv": tv, "iterations": 5}
    x, info = denoise(y, return_info=True, **options)
    close(denoise(y, gamma=info.gamma, rho=info.rho, **options), x)
    close(denoise(y, noise_std=info.noise_std, **options), x)


def test_tiles_leave_no_seam():
    sharp, y = photograph(camera(256), shake())
    whole = deconvolve(y, shake())
    tiled, info = deconvolve(y, shake(), tile=64, return_info=True)
    assert (tiled - whole).abs().max() < 0.02
    assert psnr(tiled, whole) > 55
    assert psnr(tiled, sharp) > psnr(whole, sharp) - 0.02
    close(info.noise_std, deconvolve(y, shake(), iterations=1, return_info=True)[1].noise_std, 0)


@pytest.mark.parametrize("tile", [5, (3, 20, 7)])
def test_tiles_of_a_volume_with_weights_and_a_gamma_map(tile):
    y, gamma, weights = rand(2, 6, 20, 9), 0.01 * rand(6, 1, 9), rand(20, 9) + 1
    options = {"gamma": gamma, "weights": weights, "ndim": 3, "iterations": 3}
    close(denoise(y, tile=tile, **options), denoise(y, **options), 1e-3)


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(np.uint16),
        lambda a: a.astype(">f4"),
        lambda a: a.astype(">i4"),
        lambda a: a[::-1].copy()[::-1],
        lambda a: np.broadcast_to(a, a.shape),
        lambda a: torch.tensor(a).T.contiguous().T,
        lambda a: torch.tensor(a).to(torch.uint16),
    ],
)
def test_arrays_as_they_come(convert):
    plain = (60000 * camera(24)).round()
    image = convert(plain.numpy())
    result = deconvolve(image, shake(5).numpy())
    assert type(result) is type(image)
    assert torch.as_tensor(result).dtype == torch.float32
    close(result, deconvolve(plain, shake(5)), 0.5)
    assert np.array_equal(image, plain)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_computes_in_float32(dtype):
    y = camera(23).to(dtype)
    assert torch.equal(deconvolve(y, shake(5)), deconvolve(y.float(), shake(5)).to(dtype))


def test_channels_last_with_weights_and_a_kernel_per_channel():
    y, kernel, weights = torch.rand(3, 12, 14), torch.rand(3, 3, 3), torch.rand(12, 14)
    result = deconvolve(
        y.permute(1, 2, 0).numpy(), kernel, ndim=2, channel_axis=-1, weights=weights
    )
    close(result.transpose(2, 0, 1), deconvolve(y, kernel[None], weights=weights), 1e-5)


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "I;16"])
def test_pil_images_keep_their_mode_and_alpha(mode):
    pixels = np.random.default_rng(0).integers(0, 256, (12, 14, 4), np.uint8)
    image = PIL.Image.fromarray(pixels)
    image = image.convert("L").convert(mode) if mode == "I;16" else image.convert(mode)
    result, before = deconvolve(image, shake(5)), np.atleast_3d(image)
    expected = deconvolve(before[..., :3], shake(5), channel_axis=-1)
    assert result.mode == mode
    close(
        np.atleast_3d(result)[..., :3].astype(float),
        expected.clip(0, np.iinfo(before.dtype).max),
        0.51,
    )
    assert np.array_equal(np.atleast_3d(result)[..., 3:], before[..., 3:])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"image": torch.full((8, 8), torch.nan)}, "NaN or infinity"),
        ({"image": torch.full((8, 8), -torch.inf)}, "NaN or infinity"),
        ({"image": torch.zeros(0, 8)}, "empty"),
        ({"image": torch.zeros(8)}, "2 axes"),
        ({"image": np.zeros((8, 8, 3))}, "channel_axis=-1"),
        ({"image": torch.zeros(8, 8, dtype=torch.cfloat)}, "complex"),
        ({"image": "photo.png"}, "tensor or array"),
        ({"image": -torch.ones(8, 8), "noise": "poisson"}, "negative"),
        ({"blur": torch.tensor([[1.0, -1.0]])}, "sums to zero"),
        ({"blur": torch.full((3, 3), torch.nan)}, "kernel holds NaN"),
        ({"blur": torch.ones(3, 3, 3)}, "ndim=3 or ndim=2"),
        ({"blur": torch.ones(2, 1, 3, 3)}, "does not fit"),
        ({"blur": None}, "call denoise"),
        ({"blur": lambda x: x[:3, :3]}, r"gives shape \(3, 3\).*start="),
        ({"blur": lambda x: x.detach() * 1}, "no adjoint"),
        ({"blur": tvtorch.KroneckerBlur.gaussian((9, 9))}, "built for images of size"),
        ({"blur": tvtorch.Convolution(torch.ones(3, 3)), "boundary": "zero"}, "brings its own"),
        ({"gamma": -1}, "gamma has the negative value"),
        ({"gamma": torch.nan}, "gamma has the value nan"),
        ({"gamma": torch.ones(3, 3)}, "does not fit"),
        ({"rho": 0}, "above 0"),
        ({"rho": torch.ones(8, 8)}, "varies within an image"),
        ({"noise_std": -1}, "noise_std"),
        ({"relaxation": 2.5}, "below 2"),
        ({"iterations": 0}, "1 or more"),
        ({"tol": -1}, "tol"),
        ({"tv": "huber"}, "Choose one of 'isotropic'"),
        ({"tv": "color"}, "needs channels"),
        ({"boundary": "wrap"}, "Choose one of"),
        ({"noise": "pink"}, "Choose one of"),
        ({"bounds": (1, 0)}, "low <= high"),
        ({"weights": torch.zeros(8, 8)}, "0 everywhere"),
        ({"weights": -torch.ones(8, 8)}, "negative"),
        ({"spacing": (1, 1, 1)}, "one for each"),
        ({"channel_axis": 0}, "channel_axis"),
        ({"tile": 4, "boundary": "periodic"}, "not periodic"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        deconvolve(**{"image": torch.rand(8, 8), "blur": torch.ones(3, 3)} | change)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (255, 0), (1e-20, 0), (1e20, 0), (1, 500)])
@pytest.mark.parametrize("boundary", ["periodic", "unknown", "zero"])
def test_given_parameters_serve_in_any_units(scale, offset, boundary):
    offset = 0 if boundary == "zero" else offset
    y, options = camera(32), {"rho": 0.1, "boundary": boundary, "iterations": 10}
    expected, _ = tvtorch.deconvolve(y.double(), shake(5), gamma=0.01, return_info=True, **options)
    x = tvtorch.deconvolve(scale * y + offset, shake(5), gamma=0.01 * scale, **options)
    close((x - offset) / scale, expected, 2e-4)
