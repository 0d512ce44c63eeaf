"""Faults of real sensors, which must not spoil the automatic values."""

import warnings

import dask.array
import numpy as np
import pytest
import torch
from references import camera, close, photograph, psnr, shake
from skimage import data

from tvtorch import ADMM, Convolution, deconvolve, denoise, kernels

PSF = kernels.gaussian(1.8)


def nuclei():
    field = Convolution(kernels.gaussian(5.0))(torch.randn(96, 96))
    sharp = 100.0 * (field > 0.5 * field.std()) + 3
    return sharp, torch.poisson(Convolution(PSF, "reflect")(sharp))


@pytest.mark.parametrize("level", [65535, 800])
@pytest.mark.parametrize(
    "options", [{"prior": "auto", "noise": "poisson", "background": "auto"}, {}], ids=str
)
def test_hot_pixels_and_a_cosmic_ray_change_nothing(level, options):
    sharp, y = nuclei()
    with warnings.catch_warnings(action="error"):
        clean, expected = deconvolve(y, PSF, return_info=True, **options)
    y[40, 50] = y[10:12, 70:72] = y[range(60, 68), range(20, 28)] = level
    with pytest.warns(UserWarning, match="hot pixels"):
        x, info = deconvolve(y, PSF, return_info=True, **options)
    assert info.prior == expected.prior
    close(info.gamma.mean(), expected.gamma.mean(), rtol=0.15)
    close(info.noise_std, expected.noise_std, rtol=0.05)
    assert psnr(x, sharp) > psnr(clean, sharp) - 0.2


def test_with_no_blur_a_hot_pixel_stays_and_sways_nothing():
    y = nuclei()[1]
    expected = denoise(y, return_info=True)[1].gamma
    y[40, 50] = 65535
    x, info = denoise(y, return_info=True)
    assert x[40, 50] == 65535
    close(info.gamma, expected, rtol=0.05)


def test_stars_are_no_hot_pixels():
    stars = torch.zeros(80, 80)
    stars[10::25, 10::25] = 1e6
    with warnings.catch_warnings(action="error"):
        for psf in (kernels.gaussian(0.6), kernels.moffat(3.0), kernels.motion(9)):
            y = torch.poisson(Convolution(psf)(stars).clamp_min(0) + 20)
            assert deconvolve(y, psf, iterations=1).isfinite().all()


def test_counts_with_read_noise_keep_their_light():
    sharp = (nuclei()[0] - 3) / 25
    y = torch.poisson(Convolution(PSF, "reflect")(sharp).clamp_min(0)) + 2 * torch.randn(96, 96)
    x = deconvolve(y, PSF, noise="poisson")
    close(x.mean(), sharp.mean(), rtol=0.05)
    assert psnr(x, sharp) > psnr(deconvolve(y.clamp_min(0), PSF, noise="poisson"), sharp) + 0.5
    close(ADMM(PSF, noise="poisson")(y), x, 1e-3)


def test_a_dask_array_keeps_its_mask():
    y, mask = photograph(camera(70), shake(7))[1].numpy(), np.zeros((64, 64), bool)
    mask[20:24, 10:50] = True
    masked = np.ma.masked_array(np.where(mask, np.float32(1e4), y), mask)
    lazy = deconvolve(dask.array.from_array(masked, chunks=32), shake(7), tile=32)
    close(lazy.compute(), deconvolve(masked, shake(7)), 0.05)


@pytest.mark.parametrize("kernel", [shake(13), kernels.disk(3), kernels.gaussian(1.5)])
def test_the_noise_of_a_small_textured_crop(kernel):
    grass = torch.tensor(data.grass()[: 63 + len(kernel), : 63 + len(kernel)]) / 255
    y = photograph(grass, kernel, 0.004)[1]
    found = deconvolve(y, kernel, iterations=1, return_info=True)[1].noise_std
    assert 0.0025 < found < 0.008
