"""deepinv's physics as the blur, and its denoisers as the prior."""

import deepinv
import pytest
import torch
from references import astronaut, close, psnr, shake

import tvtorch
from tvtorch import deconvolve

KERNEL = shake(7)


def noisy():
    return {"noise_model": deepinv.physics.GaussianNoise(0.01)}


def test_a_physics_draws_no_noise_in_the_solver():
    sharp, physics = (
        astronaut(48)[None],
        deepinv.physics.BlurFFT((3, 48, 48), KERNEL[None, None], **noisy()),
    )
    y = physics(sharp)
    x = deconvolve(y, physics)
    assert torch.equal(x, deconvolve(y, physics))
    assert psnr(x, sharp) > psnr(deconvolve(y, KERNEL, boundary="periodic"), sharp) - 0.5
    close(deconvolve(y[0], physics), x[0], 1e-4)


@pytest.mark.parametrize(
    ("make", "least"),
    [
        (lambda: deepinv.physics.Blur(KERNEL[None, None], **noisy()), 21),
        (lambda: deepinv.physics.Downsampling((3, 48, 48), "gaussian", 2, **noisy()), 19),
        (lambda: deepinv.physics.Inpainting((3, 48, 48), 0.7, **noisy()), 21),
    ],
    ids=["Blur", "Downsampling", "Inpainting"],
)
def test_physics_that_change_the_size_or_drop_pixels(make, least):
    sharp, physics = astronaut(48)[None], make()
    y = physics(sharp)
    x = deconvolve(y, physics, noise_std=0.01)
    assert psnr(x, sharp) > least
    close(tvtorch.ADMM(physics, noise_std=0.01)(y), x, 1e-3)


@pytest.mark.parametrize("unit", [1, 255])
def test_a_denoiser_needs_no_option(unit):
    sharp = astronaut(160)[None, :, 10:74, 40:104]
    y = tvtorch.Convolution(KERNEL, "reflect")(sharp) + 0.01 * torch.randn_like(sharp)
    total_variation = deepinv.models.TVDenoiser(n_it_max=30)
    x = deconvolve(unit * y, KERNEL, prior=lambda x, sigma: total_variation(x, sigma.mean()))
    assert psnr(x / unit, sharp) > psnr(y, sharp) + 3
