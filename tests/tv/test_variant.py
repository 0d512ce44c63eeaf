"""Blur that varies across the frame, whole and in tiles."""

import pytest
import torch
from references import camera, close, dense, minimiser, psnr, rand, shake

import tvtorch
from tvtorch import GridBlur, KroneckerBlur, deconvolve, kadmm


def blurs(shape, boundary):
    kernels = torch.stack([shake(7, seed) for seed in range(6)]).view(2, 3, 7, 7)
    return {
        "grid": GridBlur(kernels, boundary=boundary),
        "kronecker": KroneckerBlur.gaussian(shape, size=7, boundary=boundary),
    }


@pytest.mark.parametrize("boundary", ["reflect", "periodic", "zero"])
@pytest.mark.parametrize("name", ["grid", "kronecker"])
def test_functions_and_layers_share_the_minimum(name, boundary):
    y = rand(9, 16)
    blur = blurs(y.shape, boundary)[name]
    expected = minimiser(y, dense(lambda e: blur(torch.tensor(e)), y.shape), y.shape, 0.03)
    with torch.no_grad():
        close(deconvolve(y, blur, gamma=0.03, iterations=1000), expected, 5e-3)
        close(tvtorch.TVDeconv(blur, gamma=0.03, rho=0.1, iterations=200)(y), expected, 1e-3)


@pytest.mark.parametrize("boundary", ["reflect", "periodic", "zero"])
@pytest.mark.parametrize("name", ["grid", "kronecker"])
@pytest.mark.filterwarnings("ignore:A subspace")
@pytest.mark.parametrize(("solve", "loss"), [(deconvolve, 0.1), (kadmm, 0.3)])
def test_tiles_are_as_sharp_as_the_whole(solve, loss, name, boundary):
    sharp = camera(150)
    blur = blurs(sharp.shape, boundary)[name]
    with torch.no_grad():
        y = blur(sharp) + 0.01 * torch.randn_like(sharp)
        whole, tiled = (solve(y, blur, noise_std=0.01, tile=tile) for tile in (None, 60))
    assert psnr(whole, sharp) > psnr(y, sharp) + 1
    assert psnr(tiled, sharp) > psnr(whole, sharp) - loss


@pytest.mark.parametrize("prior", ["tv", "hessian"])
def test_tiles_do_not_smooth_across_the_ends_of_a_periodic_image(prior):
    sharp = camera(150)
    blur = blurs(sharp.shape, "periodic")["kronecker"]
    with torch.no_grad():
        y = blur(sharp) + 0.01 * torch.randn_like(sharp)
        whole, tiled = (deconvolve(y, blur, prior=prior, tile=tile) for tile in (None, 60))
    assert psnr(tiled, sharp) > psnr(whole, sharp) - 0.1


@pytest.mark.parametrize("solve", [deconvolve, kadmm])
def test_a_function_cannot_be_tiled(solve):
    with pytest.raises(ValueError, match="tile needs a GridBlur"):
        solve(rand(30, 30), lambda x: x + x.roll(1, -1), tile=10)
