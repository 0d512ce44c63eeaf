"""Each built-in term and solve trains on its fused form, and gets the right gradients there."""

from contextlib import contextmanager

import pytest
import torch
from references import close, pure, rand, shake

import tvtorch
from tvtorch import ADMM, GridBlur, Mosaic, Stack, Subsample, kernels
from tvtorch._admm.solves import adjoint
from tvtorch._admm.solves.diagonal import DiagonalSystem
from tvtorch._admm.terms.plain import Proximal, TotalVariation
from tvtorch._backends.cpu import grid_calls
from tvtorch._operators.bands import Bands
from tvtorch._operators.patches import Patches
from tvtorch.priors import Filters

IMAGE, VOLUME = (2, 3, 18, 20), (1, 1, 5, 10, 12)
SPOT = kernels.gaussian(0.7, 3, ndim=3)
PATHS = {
    "photons": (lambda: {"noise": "poisson", "bounds": (0.3, None)}, IMAGE),
    "impulses": (lambda: {"noise": "impulse"}, IMAGE),
    "saturation": (lambda: {"saturation": 0.9}, IMAGE),
    "colour": (lambda: {"tv": "color"}, IMAGE),
    "hessian": (lambda: {"prior": "hessian"}, IMAGE),
    "sparse": (lambda: {"prior": "sparse"}, IMAGE),
    "filters": (lambda: {"prior": Filters(4, 3)}, IMAGE),
    "colour filters": (lambda: {"prior": Filters(4, 3, channels=3)}, IMAGE),
    "learned blur": (lambda: {"prior": "hessian", "learn": ("gamma", "rho", "blur")}, IMAGE),
    "cosines": (lambda: {"blur": kernels.gaussian(1.0, 5), "boundary": "reflect"}, IMAGE),
    "coarse": (lambda: {"blur": Subsample(2) @ shake(5)}, (2, 3, 9, 10)),
    "mosaic": (lambda: {"blur": Mosaic() @ shake(5)}, (2, 1, 18, 20)),
    "burst": (lambda: {"blur": Stack([shake(5), shake(5, 1)])}, IMAGE),
    "grid": (lambda: {"blur": GridBlur(rand(2, 2, 3, 5))}, IMAGE),
    "volume": (lambda: {"blur": SPOT, "ndim": 3, "prior": "hessian"}, VOLUME),
    "photons in depth": (lambda: {"blur": SPOT, "ndim": 3, "noise": "poisson"}, VOLUME),
    "cosines in depth": (lambda: {"blur": SPOT, "ndim": 3, "boundary": "reflect"}, (2, 5, 11, 19)),
    "spacing": (lambda: {"blur": SPOT, "ndim": 3, "spacing": (2, 1, 1)}, VOLUME),
}


@contextmanager
def only_fused():
    def refuse(*_):
        raise AssertionError("A plain step ran.")

    with pytest.MonkeyPatch.context() as patch:
        for kind, name in (
            (Proximal, "update"),
            (TotalVariation, "update"),
            (DiagonalSystem, "inverse"),
            (Patches, "adjoint"),
            (Bands, "__call__"),
        ):
            patch.setattr(kind, name, refuse)
        yield


def made(name, **more):
    options, shape = PATHS[name]
    layer = ADMM(**{"blur": shake(5), "iterations": 3, "per_iteration": True} | options() | more)
    return layer.double(), (rand(*shape) + 0.1).requires_grad_()


def test_the_guard_sees_a_plain_step():
    layer, y = made("colour")
    with pure(), only_fused(), pytest.raises(AssertionError, match="plain step"):
        layer(y)


@pytest.mark.parametrize("name", PATHS)
def test_gradients_are_the_plain_ones_and_those_of_finite_differences(name):
    layer, y = made(name)
    inputs = [y, *layer.parameters()]
    with only_fused():
        x = layer(y)
        fused = torch.autograd.grad(x.sin().sum(), inputs)
    with pure():
        close(x, expected := layer(y), 1e-9)
        for actual, plain in zip(
            fused, torch.autograd.grad(expected.sin().sum(), inputs), strict=True
        ):
            close(actual, plain, 1e-8, 1e-6)

    for value, gradient in list(zip(inputs, fused, strict=True))[1:]:
        step, sides = 1e-7 * torch.randn_like(value), []
        with torch.no_grad():
            for sign in (1, -2, 1):
                value += sign * step
                sides.append(layer(y).sin().sum())
        close((sides[0] - sides[1]) / 2e-7, (gradient * step).sum() / 1e-7, 1e-4, 1e-3)


@pytest.mark.parametrize("name", ["photons", "colour", "filters", "grid"])
def test_second_gradients(name):
    layer, y = made(name)

    def second():
        (first,) = torch.autograd.grad(layer(y).sin().sum(), y, create_graph=True)
        return torch.autograd.grad(first.square().sum(), [y, layer.log_gamma])

    fused = second()
    with pure():
        for actual, expected in zip(fused, second(), strict=True):
            close(actual, expected, 1e-7, 1e-6)


@pytest.mark.parametrize("options", [{"tv": "color"}, {"noise": "poisson"}], ids=str)
def test_gradients_of_maps_and_weights(options):
    y = rand(3, 16, 18) + 0.1
    maps = [(value + 0.1).requires_grad_() for value in (rand(16, 18) / 10, rand(3, 16, 18))]

    def solve(gamma, weights):
        with only_fused():
            return tvtorch.deconvolve(
                y, shake(5), gamma=gamma, weights=weights, iterations=3, **options
            )

    assert torch.autograd.gradcheck(solve, maps, fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("boundary", ["reflect", "zero", "periodic"])
@pytest.mark.parametrize(("shape", "taps"), [((37, 50), (3, 4, 6, 9)), ((20, 9), (5, 2, 23, 4))])
@pytest.mark.parametrize("product", [grid_calls.SparseProduct, grid_calls.PatchProduct])
@pytest.mark.filterwarnings("ignore:The kernel")
def test_both_products_of_a_grid(product, shape, taps, boundary):
    x, values = rand(2, *shape), rand(*taps)
    grid = GridBlur(values * (values > 0.6), boundary=boundary)
    fused = product(grid._patches(x))
    close(fused(x), grid(x), 1e-12)
    close(fused.adjoint(x), grid.adjoint(x), 1e-12)


@pytest.mark.skipif(torch.__version__ < "2.14", reason="Its compiler runs the layers eagerly.")
@pytest.mark.parametrize(
    "options",
    [
        lambda: {"blur": Mosaic() @ shake(5), "prior": "filters", "noise": "poisson"},
        lambda: {"blur": Subsample(2) @ GridBlur(rand(2, 2, 3, 3)), "prior": "hessian"},
        lambda: {"blur": tvtorch.Convolution(shake(3)) @ shake(3), "prior": "sparse"},
        lambda: {"blur": Stack([shake(5)]), "prior": Filters(2, 3), "noise": "impulse"},
    ],
)
def test_each_prior_noise_and_operator_compiles_as_one_graph(options):
    torch.compiler.reset()
    layer, y = ADMM(**options(), iterations=2), torch.rand(1, 1, 16, 16) + 0.1
    close(torch.compile(layer, fullgraph=True, backend="eager")(y), layer(y), 1e-4)


def test_large_images_get_the_same_gradients_by_the_kernels_for_products(monkeypatch):
    layer, y = made("hessian")
    expected = torch.autograd.grad(layer(y).sin().sum(), [y, *layer.parameters()])
    monkeypatch.setattr(adjoint, "_LEAST_FOR_KERNELS", 0)
    actual = torch.autograd.grad(layer(y).sin().sum(), [y, *layer.parameters()])
    for pair in zip(actual, expected, strict=True):
        close(*pair, 1e-9, 1e-9)
