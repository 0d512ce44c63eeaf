"""Each boundary, noise model, constraint and operator reaches CVXPY's minimum."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from references import (
    TEXTBOOK,
    blur_matrix,
    camera,
    close,
    dense,
    gradients,
    minimiser,
    rand,
    textbook,
)
from skimage.restoration import denoise_tv_chambolle

import tvtorch

SHAPE = (7, 9)
LONG = {"iterations": 1500}


def kernel_of(*taps):
    kernel = rand(*taps) ** 3
    kernel[tuple(n // 2 for n in taps)] += 1.5
    return kernel


@pytest.mark.parametrize("shape", [(7, 9), (8, 16)])
@pytest.mark.parametrize("relaxation", [1.0, 1.7])
@pytest.mark.parametrize("iterations", [1, 6])
def test_textbook_options_give_the_textbook_iterates(device, shape, relaxation, iterations):
    y, kernel = rand(*shape), rand(3, 4)
    options = TEXTBOOK | {"relaxation": relaxation, "iterations": iterations}
    result = tvtorch.deconvolve(y.to(device), kernel, gamma=0.02, rho=0.3, **options)
    close(result, textbook(y, kernel, 0.02, 0.3, iterations, relaxation))


@pytest.mark.parametrize("boundary", ["unknown", "periodic", "reflect", "zero"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tv": "anisotropic"},
        {"bounds": (0.35, 0.6)},
        {"noise": "poisson"},
        {"noise": "impulse"},
    ],
    ids=str,
)
def test_boundaries_with_each_model(device, boundary, options):
    y, kernel = rand(*SHAPE) + 0.1, kernel_of(3, 4)
    matrix, shape, inside = blur_matrix(kernel, SHAPE, boundary)
    gamma = 0.1 if options.get("noise") == "impulse" else 0.03
    expected = minimiser(y, matrix, shape, gamma, periodic=boundary == "periodic", **options)
    result = tvtorch.deconvolve(
        y.to(device), kernel, gamma=gamma, boundary=boundary, **options, **LONG
    )
    close(result, expected[inside], 5e-3)


@pytest.mark.parametrize("boundary", ["unknown", "reflect", "periodic"])
@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_weights_bounds_and_noise_combine(boundary, noise):
    y, kernel = 20 * rand(*SHAPE), tvtorch.kernels.gaussian(0.6, 3).double()
    weights = 3 * rand(*SHAPE) * (rand(*SHAPE) > 0.15)
    y[weights == 0] = float("nan")
    options = {"weights": weights, "bounds": (4, 16), "noise": noise}
    matrix, shape, inside = blur_matrix(kernel, SHAPE, boundary)
    gamma = 0.8 if noise == "gaussian" else 0.1
    expected = minimiser(y, matrix, shape, gamma, periodic=boundary == "periodic", **options)
    result = tvtorch.deconvolve(y, kernel, gamma=gamma, boundary=boundary, **options, **LONG)
    close(result, expected[inside], 0.05)


@pytest.mark.parametrize("boundary", ["unknown", "reflect", "zero"])
@pytest.mark.parametrize(
    ("shape", "kernel", "spacing"),
    [
        ((21,), torch.tensor([1.0, 5.0, 2.0, 1.0]), None),
        ((3, 4, 4), tvtorch.kernels.gaussian((0.7, 0.5, 0.5), (5, 3, 3)), (2.0, 1.0, 1.0)),
        ((6, 7), tvtorch.kernels.gaussian(0.6, 5), None),
    ],
)
def test_signals_volumes_and_symmetric_kernels(shape, kernel, spacing, boundary):
    y, kernel = rand(*shape), kernel.double()
    matrix, full, inside = blur_matrix(kernel, shape, boundary)
    options = {"boundary": boundary, "spacing": spacing, "ndim": len(shape)}
    result = tvtorch.deconvolve(y, kernel, gamma=0.04, **options, **LONG)
    close(result, minimiser(y, matrix, full, 0.04, spacing=spacing)[inside], 5e-3)


def test_color_tv_couples_the_channels():
    y, x = rand(3, 5, 6), cp.Variable((3, 30))
    field = cp.vstack([gradients(x[c], (5, 6)) for c in range(3)])
    fit = cp.sum_squares(x - y.flatten(1).numpy()) / 2
    cp.Problem(cp.Minimize(fit + 0.15 * cp.sum(cp.norm(field, axis=0)))).solve(solver=cp.CLARABEL)
    close(tvtorch.denoise(y, gamma=0.15, tv="color", iterations=500).flatten(1), x.value, 1e-3)


@pytest.mark.parametrize("options", [{}, {"noise": "poisson"}, {"bounds": (0.4, 0.6)}], ids=str)
def test_denoise_with_a_gamma_map(options):
    y, gamma = rand(*SHAPE) + 0.1, 0.2 * rand(*SHAPE)
    expected = minimiser(y, np.eye(63), SHAPE, gamma, **options)
    close(tvtorch.denoise(y, gamma=gamma, **options, **LONG), expected, 2e-3)


def test_denoise_is_scikit_images():
    y = camera(37).double() + 0.1 * torch.randn(37, 37)
    expected = denoise_tv_chambolle(y.numpy(), weight=0.08, eps=1e-12, max_num_iter=6000)
    close(tvtorch.denoise(y, gamma=0.08, iterations=600), expected, 1e-3)


def operators():
    kronecker = tvtorch.KroneckerBlur.gaussian(SHAPE, strength=1, size=5, boundary="reflect")
    grid = tvtorch.GridBlur(torch.stack([kernel_of(3, 3) for _ in range(4)]).view(2, 2, 3, 3))
    return {"kronecker": kronecker, "grid": grid, "function": lambda x: grid(x.flip(-1))}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("kronecker", {}),
        ("kronecker", {"bounds": (0.3, 0.7)}),
        ("kronecker", {"noise": "poisson"}),
        ("grid", {}),
        ("function", {}),
    ],
    ids=str,
)
def test_operators_in_the_full_space(name, options):
    blur, y = operators()[name], rand(*SHAPE) + 0.1
    expected = minimiser(y, dense(lambda e: blur(torch.tensor(e)), SHAPE), SHAPE, 0.03, **options)
    close(tvtorch.deconvolve(y, blur, gamma=0.03, iterations=300, **options), expected, 5e-3)


def test_admm_on_a_problem_of_ones_own(device):
    A, b = torch.randn(20, 8).double(), torch.randn(20).double()
    x = cp.Variable(8)
    cost = cp.norm1(A.numpy() @ x - b.numpy()) + 0.5 * cp.norm1(x)
    cp.Problem(cp.Minimize(cost), [x >= -0.1]).solve(solver=cp.CLARABEL)
    A, b = A.to(device), b.to(device)
    terms = [
        tvtorch.Term(lambda v, step: b + tvtorch.prox.soft_threshold(v - b, step), lambda x: A @ x),
        tvtorch.Term(lambda v, step: tvtorch.prox.soft_threshold(v, 0.5 * step), rho=3.0),
        tvtorch.Term(lambda v, _: v.clamp_min(-0.1)),
    ]
    result, info = tvtorch.admm(terms, A.new_zeros(8), tol=1e-4, return_info=True)
    close(result, x.value, 5e-3)
    assert info.converged
