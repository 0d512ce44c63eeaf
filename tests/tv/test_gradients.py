"""Gradients of the TV solvers, their memory, and what can be learned with them."""

import gc
import weakref

import pytest
import torch
from references import TEXTBOOK, camera, close, photograph, psnr, pure, rand, shake

import tvtorch
from tvtorch import TVDeconv, TVDenoise, deconvolve

EVERYTHING = ("gamma", "rho", "relaxation", "blur")


def gradients(layer, y):
    y = y.clone().requires_grad_()
    target = torch.linspace(0, 1, y.numel()).view(y.shape)
    return torch.autograd.grad((layer(y) - target).square().sum(), [y, *layer.parameters()])


def saved_copies(layer, y):
    storages = {}

    def record(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(record, lambda tensor: tensor):
        layer(y)
    return sum(storage.nbytes() for storage in storages.values()) / y.nbytes


@pytest.mark.parametrize(
    "options",
    [
        {},
        TEXTBOOK,
        {"boundary": "reflect", "bounds": (0.3, None)},
        {"boundary": "zero", "noise": "poisson"},
        {"noise": "impulse", "tv": "color"},
    ],
    ids=str,
)
def test_gradcheck(device, options):
    def solve(y, kernel, weights, gamma, rho, relaxation):
        values = {"gamma": gamma, "rho": rho, "relaxation": relaxation, "weights": weights}
        return deconvolve(y, kernel, iterations=4, **options | values)

    inputs = (
        rand(2, 6, 8) + 0.1,
        rand(3, 2),
        rand(6, 8) + 0.5,
        rand() / 30,
        rand() + 0.1,
        rand() + 0.7,
    )
    inputs = [x.to(device).requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True, nondet_tol=1e-10)


def test_gradcheck_through_the_noise_estimate_and_twice():
    y = (camera(16).double() + 0.05 * rand(16, 16)).requires_grad_()
    layer = TVDeconv(shake(5), iterations=4).double()
    assert torch.autograd.gradcheck(layer, y, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, y, fast_mode=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda p: tvtorch.KroneckerBlur.gaussian((6, 6), sigma=(p[:6] + 0.3, p[6:12] + 0.3)),
        lambda p: tvtorch.GridBlur(p.view(2, 1, 3, 2)),
        lambda p: lambda x: p[0] * x + p[1] * x.roll(1, -1),
    ],
)
def test_gradcheck_through_operators(make):
    inputs = rand(6, 6).requires_grad_(), rand(12).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda y, p: deconvolve(y, make(p), iterations=3), inputs, fast_mode=True
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"gamma": 0.01, **TEXTBOOK}, {"noise": "poisson"}, {"noise": "impulse"}],
    ids=str,
)
def test_gradients_are_finite_on_flat_zero_and_saturated_images(device, options):
    y = torch.stack([torch.zeros(16, 16), torch.ones(16, 16), (3 * camera(16)).clamp(0, 1)]).to(
        device
    )
    for layer in (
        TVDeconv(shake(5), learn=EVERYTHING, iterations=5, **options),
        TVDenoise(iterations=5, **options),
    ):
        y = y.detach().requires_grad_()
        layer.to(device)(y).square().sum().backward()
        assert all(t.grad.isfinite().all() for t in (y, *layer.parameters()))


@pytest.mark.parametrize("options", [{}, {"per_iteration": True, "learn": EVERYTHING}], ids=str)
def test_checkpointing_gives_the_same_gradients(options):
    y, layers = (
        rand(2, 12, 12),
        [
            TVDeconv(shake(5), iterations=11, backward=b, **options).double()
            for b in ("unroll", "checkpoint")
        ],
    )
    for unrolled, checkpointed in zip(*(gradients(layer, y) for layer in layers), strict=True):
        close(checkpointed, unrolled)


@pytest.mark.parametrize(
    ("blur", "options", "iterations"),
    [
        (tvtorch.kernels.gaussian(0.6, 3), {}, 800),
        (
            tvtorch.kernels.gaussian(0.6, 3),
            {"boundary": "periodic", "learn": ("gamma", "blur")},
            500,
        ),
        (tvtorch.KroneckerBlur.gaussian((8, 8), strength=0.5), {}, 500),
    ],
)
def test_implicit_gradients_are_the_limit_of_unrolled_ones(blur, options, iterations):
    y, options = (
        rand(8, 8),
        {"gamma": 0.02, "rho": 0.2, "learn": "gamma", "iterations": iterations} | options,
    )
    layers = [TVDeconv(blur, backward=b, **options).double() for b in ("unroll", "implicit")]
    close(layers[1](y), layers[0](y))
    for unrolled, implicit in zip(*(gradients(layer, y) for layer in layers), strict=True):
        assert (implicit - unrolled).norm() < 1e-3 * unrolled.norm()


def test_implicit_gradients_stay_bounded_when_pixels_cross_the_threshold():
    y = photograph(camera(40), shake(5), 0.02)[1]
    options = {"gamma": 0.003, "learn": "gamma", "backward": "implicit"}
    for iterations in (60, 1500):
        layer = TVDeconv(shake(5), iterations=iterations, **options)
        fused = gradients(layer, y)[0]
        with pure():
            assert (fused - gradients(layer, y)[0]).norm() < 0.05 * fused.norm()


def test_implicit_gradients_through_conjugate_gradients():
    y, blur = rand(8, 8), tvtorch.Convolution(tvtorch.kernels.gaussian(0.6, 3).double(), "reflect")
    options = {"gamma": 0.02, "rho": 0.2, "learn": "gamma", "iterations": 120}
    implicit = gradients(TVDeconv(lambda x: blur(x), backward="implicit", **options).double(), y)
    exact = gradients(TVDeconv(blur, **options | {"iterations": 800}).double(), y)
    for actual, expected in zip(implicit, exact, strict=True):
        assert (actual - expected).norm() < 1e-2 * expected.norm()


def test_what_each_backward_saves():
    y = torch.rand(2, 64, 64)
    copies = {
        (backward, n): saved_copies(
            TVDeconv(shake(), gamma=0.01, rho=0.1, iterations=n, backward=backward, **TEXTBOOK), y
        )
        for backward in ("unroll", "implicit")
        for n in (10, 100)
    }
    assert 1 < copies["unroll", 100] / 100 < 3.5
    assert copies["implicit", 100] == copies["implicit", 10]


@pytest.mark.parametrize("backward", ["unroll", "checkpoint", "implicit"])
def test_no_graph_outlives_its_step(backward):
    layer, y = (
        TVDeconv(shake(5), iterations=5, backward=backward),
        torch.rand(16, 16).requires_grad_(),
    )
    gc.disable()
    try:
        layer(y).sum().backward()
        alive = weakref.ref(y)
        del y
        assert alive() is None
    finally:
        gc.enable()


def test_functional_transforms():
    layer, y = TVDeconv(shake(5), iterations=4).double(), rand(3, 12, 12)
    close(torch.vmap(layer)(y), layer(y))

    def loss(parameters, image):
        return torch.func.functional_call(layer, parameters, image).square().sum()

    each = torch.vmap(torch.func.grad(loss), (None, 0))(dict(layer.named_parameters()), y)
    layer(y[1]).square().sum().backward()
    close(each["log_gamma"][1], layer.log_gamma.grad)
    tangent = torch.func.jvp(layer, (y,), (y.flip(0),))[1]
    close(tangent, (layer(y + 1e-7 * y.flip(0)) - layer(y - 1e-7 * y.flip(0))) / 2e-7, 1e-5)


def test_gradients_pass_through_vmap_of_the_function():
    def solve(image):
        return deconvolve(image, kernel, iterations=3)

    y, kernel = rand(2, 12, 12).requires_grad_(), shake(5)
    close(*(torch.autograd.grad(run(y).square().sum(), y)[0] for run in (torch.vmap(solve), solve)))


def fit(layer, y, sharp, steps, rate):
    optimizer = torch.optim.Adam(layer.parameters(), rate, betas=(0.9, 0.99))
    for _ in range(steps):
        optimizer.zero_grad()
        (layer(y) - sharp).square().mean().log().backward()
        optimizer.step()


def test_gamma_and_rho_train_per_iteration_and_channel():
    sharp, y = photograph(camera(48).expand(2, -1, -1), shake(7))
    layer = TVDeconv(shake(7), gamma=0.02, rho=0.4, iterations=6, per_iteration=True, channels=2)
    fit(layer, y, sharp, 100, 0.1)
    assert layer.gamma.shape == layer.rho.shape == (6, 2)
    assert psnr(layer(y), sharp) > psnr(deconvolve(y, shake(7)), sharp) - 0.3


def test_a_learned_kernel_nears_the_truth_and_stays_a_kernel():
    truth, start = tvtorch.kernels.motion(5, 40), tvtorch.kernels.gaussian(1.5, 5)
    sharp, y = photograph(camera(48), truth, 0.003)
    layer = TVDeconv(start, gamma=0.001, iterations=8, learn="blur")
    fit(layer, y, sharp, 60, 0.15)
    assert layer.kernel.min() >= 0
    close(layer.kernel.sum(), 1, 1e-6)
    assert (layer.kernel - truth).norm() < 0.3 * (start - truth).norm()


def test_a_kernel_per_sample_and_a_predicted_gamma_map():
    y, kernel = torch.rand(2, 3, 12, 12), torch.rand(2, 1, 3, 3)
    predictor = torch.nn.Conv2d(3, 1, 3, padding=1)
    gamma = 0.02 * predictor(y).sigmoid()
    result = TVDeconv(iterations=5)(y, kernel, gamma=gamma)
    close(result[1], deconvolve(y[1], kernel[1, 0], gamma=gamma[1], iterations=5), 1e-5)
    result.square().sum().backward()
    assert predictor.weight.grad.abs().min() > 0
