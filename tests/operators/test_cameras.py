"""Operators that compose, and the solves with them."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from PIL import Image
from references import (
    astronaut,
    blur_matrix,
    camera,
    close,
    dense,
    gradients,
    minimiser,
    psnr,
    pure,
    rand,
    shake,
)
from scipy import ndimage

import tvtorch
from tvtorch import (
    Convolution,
    GridBlur,
    KroneckerBlur,
    Mosaic,
    Stack,
    Subsample,
    deconvolve,
    kernels,
)

A, B = shake(3, 1).double(), kernels.gaussian((0.7, 0.4), (3, 2)).double()
SPOT = kernels.gaussian(1.0)
EXACT = {"gamma": 0.02, "iterations": 1500}


def grid():
    return GridBlur(torch.stack([shake(3, i) for i in range(4)]).view(2, 2, 3, 3).double())


OPERATORS = {
    "Subsample": (lambda: Subsample(3), (2, 6, 9)),
    "Subsample in depth": (lambda: Subsample(2, ndim=3) @ rand(3, 2, 3), (4, 6, 4)),
    "Mosaic": (lambda: Mosaic("GBRG") @ A, (2, 3, 5, 7)),
    "Stack": (lambda: Stack([A, Convolution(B), grid()], dim=1), (2, 6, 7)),
    "all": (lambda: Mosaic() @ Subsample(2) @ Stack([A, B]) @ grid(), (3, 8, 6)),
    "odd": (lambda: Subsample(2) @ KroneckerBlur.gaussian((7, 9), size=3), (7, 9)),
    "array first": (lambda: A.numpy() @ Subsample(2), (6, 8)),
    "function": (lambda: Subsample(2) @ (lambda x: x.cumsum(-1)), (6, 8)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_adjoints_and_gradients(name):
    operator, shape = OPERATORS[name][0](), OPERATORS[name][1]
    x = rand(*shape).requires_grad_()
    y = torch.rand_like(operator(x))
    close((operator(x) * y).sum(), (x * operator.adjoint(y)).sum())
    assert torch.autograd.gradcheck(operator, x, fast_mode=True)


def test_they_do_what_slices_and_scipy_do():
    x = rand(3, 7, 9).numpy()
    blurred = ndimage.convolve(x, (A / A.sum()).numpy()[None], mode="reflect")
    close((Subsample(2) @ A)(x), blurred[:, ::2, ::2])
    close(Stack([A, Subsample(1)], -1)(x), np.stack([blurred, x], -1))
    y = Mosaic("GRBG")(x)[0]
    for channel, row, column in ((1, 0, 0), (0, 0, 1), (2, 1, 0), (1, 1, 1)):
        close(y[row::2, column::2], x[channel, row::2, column::2])


@pytest.mark.parametrize("boundary", ["unknown", "periodic", "reflect", "zero"])
def test_a_coarse_sensors_minimum(boundary):
    y = rand(3, 4)
    matrix, shape, inside = blur_matrix(A, (6, 8), boundary)
    rows = np.arange(48).reshape(6, 8)[::2, ::2].ravel()
    expected = minimiser(y, matrix[rows], shape, 0.02, periodic=boundary == "periodic")[inside]
    x = deconvolve(y, Subsample(2) @ A, boundary=boundary, rho=0.05, **EXACT)
    close(x, expected, 2e-3)


@pytest.mark.parametrize("noise", ["gaussian", "poisson", "impulse"])
def test_a_stacks_minimum(noise):
    y, weights, other = (
        rand(2, 5, 6) + 0.2,
        rand(2, 5, 6) * (rand(2, 5, 6) > 0.2),
        shake(3, 2).double(),
    )
    (first, shape, inside), second = (blur_matrix(k, (5, 6), "unknown") for k in (A, other))
    matrix = np.vstack([first, second[0]])
    expected = minimiser(y, matrix, shape, 0.1, noise=noise, weights=weights)[inside]
    x = deconvolve(y, Stack([A, other]), noise=noise, weights=weights, gamma=0.1, iterations=3000)
    close(x, expected, 5e-3)


def color_minimum(y, matrix, sides, gamma):
    x = cp.Variable((3, int(np.prod(sides))))
    field = cp.vstack([gradients(x[channel], sides) for channel in range(3)])
    fit = cp.sum_squares(matrix @ cp.vec(x, "C") - y.numpy().ravel()) / 2
    cp.Problem(cp.Minimize(fit + gamma * cp.sum(cp.norm(field, 2, axis=0)))).solve(cp.CLARABEL)
    return x.value.reshape(3, *sides)


def test_a_mosaics_minimum():
    y, operator = rand(1, 5, 6), Mosaic("BGGR") @ Convolution(A, "reflect")
    expected = color_minimum(y, dense(operator, (3, 5, 6)), (5, 6), 0.02)
    close(deconvolve(y, operator, tv="color", rho=0.05, **EXACT), expected, 3e-3)


MIXING = torch.tensor([[0.6, 0.3, 0.1], [0.3, 0.5, 0.2], [0.0, 0.4, 0.6]]).double()


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (lambda x: torch.einsum("ij,jhw->ihw", MIXING, Convolution(A, "reflect")(x)), (3, 5, 6)),
        (lambda x: torch.nn.functional.avg_pool2d(x, 2), (1, 6, 8)),
        (lambda x: 3 * torch.conv2d(x, A[None, None]), (1, 7, 8)),
        (lambda x: torch.stack([x, x.roll(1, -1) / 2]), (1, 5, 6)),
        (Subsample(2) @ grid(), (1, 6, 8)),
        (Stack([grid(), KroneckerBlur.gaussian((40, 4), size=3)]), (1, 40, 4)),
    ],
    ids=["mixing", "binning", "valid", "frames", "coarse grid", "variant frames"],
)
def test_the_minimum_of_any_linear_function(function, shape):
    y = function(rand(*shape))
    matrix = dense(lambda e: function(torch.from_numpy(e)), shape)
    x = deconvolve(y, function, gamma=0.02, iterations=500, rho=0.1)
    assert x.shape == shape

    def objective(x):
        fit = cp.sum_squares(matrix @ cp.vec(x, "C") - y.numpy().ravel()) / 2
        return fit + 0.02 * sum(cp.sum(cp.norm(gradients(p, shape[1:]), 2, axis=0)) for p in x)

    least = cp.Problem(cp.Minimize(objective(cp.Variable((shape[0], x[0].numel())))))
    found = objective(cp.Constant(x.flatten(1).numpy())).value
    assert found == pytest.approx(least.solve(cp.CLARABEL), rel=1e-3)


def test_a_function_that_mixes_channels_has_sound_defaults():
    sharp, blur = astronaut(64), Convolution(SPOT, "reflect")

    def mixed(x):
        return torch.einsum("ij,jhw->ihw", MIXING.float(), blur(x))

    y = mixed(sharp) + 0.002 * torch.randn_like(sharp)
    x, info = deconvolve(y, mixed, return_info=True)
    settled = deconvolve(y, mixed, gamma=info.gamma, iterations=400)
    assert psnr(x, sharp) > max(psnr(settled, sharp) - 0.3, psnr(y, sharp) + 3)


def test_two_views_of_a_volume_beat_either():
    sharp = torch.nn.functional.interpolate(torch.rand(1, 1, 6, 6, 6), 24)[0, 0]
    views = [kernels.gaussian(widths, 11) for widths in ((2.5, 0.7, 0.7), (0.7, 0.7, 2.5))]
    y = Stack(views)(sharp) + 0.01 * torch.randn(2, 24, 24, 24)
    alone = [psnr(deconvolve(v, psf, ndim=3), sharp) for v, psf in zip(y, views, strict=True)]
    both = deconvolve(y, Stack(views), ndim=3)
    assert psnr(both, sharp) > max(alone) + 2
    with pure():
        close(deconvolve(y, Stack(views), ndim=3), both, 1e-3)


def test_frames_count_by_their_noise():
    sharp, burst = camera(96), Stack([shake(9, 1), shake(9, 2)])
    levels = torch.tensor([0.005, 0.08]).view(2, 1, 1)
    y = burst(sharp) + levels * torch.randn(2, 96, 96)
    x, info = deconvolve(y, burst, return_info=True)
    close(info.noise_std, levels, rtol=0.25)
    assert psnr(x, sharp) > psnr(deconvolve(y[0], shake(9, 1)), sharp) - 0.15
    close(deconvolve(y, burst, gamma=info.gamma, noise_std=info.noise_std), x, 1e-3)


CAMERAS = {
    "coarse": lambda: Subsample(2) @ SPOT,
    "mosaic": lambda: Mosaic() @ SPOT,
    "coarse burst": lambda: Subsample(2) @ Stack([SPOT, shake(5)], dim=1),
    "mosaic grid": lambda: Mosaic() @ GridBlur(SPOT.expand(2, 2, -1, -1)),
}


@pytest.mark.parametrize("name", CAMERAS)
@pytest.mark.parametrize(
    "options",
    [
        {"tv": "color"},
        {"noise": "poisson", "background": "auto", "prior": "hessian", "iterations": 40},
        {"noise": "impulse", "tile": 24, "bounds": (0, 1), "iterations": 40},
        {"prior": "filters", "iterations": 15},
    ],
    ids=["color", "photons", "tiles", "filters"],
)
def test_every_option_with_every_camera(name, options):
    sharp, operator = astronaut(200)[None, :, 20:66, 70:112].repeat(2, 1, 1, 1), CAMERAS[name]()
    sharp[1] = sharp[1].flip(-1) / 2
    y = operator(sharp)
    y = y + 0.005 * torch.randn_like(y)
    weights = torch.rand(y.shape[-2:]) > 0.05
    x = deconvolve(y.where(weights, torch.nan), operator, weights=weights, **options)
    assert psnr(x, sharp) > 23
    close(deconvolve(y[1:], operator, weights=weights, **options), x[1:], 2e-3)
    with torch.no_grad():
        close(tvtorch.ADMM(operator, **options)(y, weights=weights), x, 2e-3)


@pytest.mark.parametrize("name", CAMERAS)
def test_tiles_leave_no_seams(name):
    operator = CAMERAS[name]()
    y = operator(astronaut(126)[None])
    assert (
        psnr(
            deconvolve(y, operator, noise_std=0.01, tile=45),
            deconvolve(y, operator, noise_std=0.01),
        )
        > 48
    )


@pytest.mark.parametrize("name", ["coarse", "coarse burst"])
def test_the_automatic_prior_takes_a_sensor(name):
    operator, sharp = CAMERAS[name](), camera(48)[None]
    y = operator(sharp)
    y = y + 0.01 * torch.randn_like(y)
    x, info = deconvolve(y, operator, prior="auto", iterations=30, return_info=True)
    assert psnr(x, sharp) > psnr(deconvolve(y, operator), sharp) - 1
    assert torch.broadcast_shapes(info.noise_std.shape, y.shape) == y.shape


def test_gradients_reach_the_data_and_each_kernel():
    def solve(y, first, second):
        return deconvolve(y, Subsample(2) @ Stack([first, second]), gamma=0.02, iterations=3)

    inputs = [value.requires_grad_() for value in (rand(2, 4, 5), rand(3, 3), rand(2, 3))]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)


def test_arrays_pictures_and_odd_sizes():
    sharp = astronaut(33)
    y = (Subsample(2) @ SPOT)(sharp)
    x = deconvolve(y, Subsample(2) @ SPOT)
    assert x.shape == (3, 34, 34)
    assert deconvolve(y, Subsample(2) @ SPOT, start=sharp).shape == sharp.shape
    last = deconvolve(y.movedim(0, -1).numpy(), Subsample(2) @ SPOT, channel_axis=-1)
    close(last, x.movedim(0, -1), 1e-5)
    raw = (255 * Mosaic()(sharp)[0]).byte().numpy()
    picture = deconvolve(Image.fromarray(raw), Mosaic(), tv="color")
    assert (picture.mode, picture.size) == ("RGB", (33, 33))
    close(
        np.array(picture, float),
        deconvolve(raw, Mosaic(), tv="color").transpose(1, 2, 0).clip(0, 255),
        0.51,
    )


@pytest.mark.parametrize(
    ("shape", "make", "message"),
    [
        ((3, 8, 8), lambda: Stack([A, B]), r"\(3, 8, 8\).* 2 frames"),
        ((3, 8, 8), Mosaic, r"\(3, 8, 8\).*\(\.\.\., 1, H, W\)"),
        ((8, 8), lambda: Subsample(2) @ KroneckerBlur.gaussian((8, 8)), r"\(8, 8\).*Build"),
        ((2, 8, 8), lambda: Stack([A, Subsample(2)]), "shape|size"),
        ((8, 8), lambda: Mosaic("RGBW"), "row by row"),
        ((8, 8), lambda: Subsample(0), "whole number"),
        ((8, 8), lambda: Stack([]), "no operators"),
        ((8, 8), lambda: lambda x: x + 1, "not linear"),
    ],
)
def test_what_does_not_fit(shape, make, message):
    with pytest.raises(ValueError, match=message):
        deconvolve(torch.rand(shape), make())


@pytest.mark.parametrize("boundary", ["zero", None])
def test_a_lensless_camera_gains_from_less_noise_untold(boundary):
    sharp = torch.zeros(64, 64)
    sharp[14:34, 20:44], sharp[40:50, 16:30] = 0.8, 0.5
    dots = (torch.rand(63, 63) < 0.01).float()
    clean, scores = Convolution(dots, "zero")(sharp), []
    for level in (1e-3, 1e-4):
        y = clean + level * torch.randn(64, 64)
        told = psnr(deconvolve(y, dots, boundary=boundary, noise_std=level), sharp)
        assert psnr(deconvolve(y, dots, boundary=boundary), sharp) > told - 2
        scores.append(told)
    assert scores[1] > scores[0] + 5 > 45
