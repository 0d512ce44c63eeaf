"""Denoisers, terms and filters as the prior, and going on from an earlier solve."""

import copy
import warnings

import cvxpy as cp
import pytest
import torch
from references import (
    astronaut,
    blur_matrix,
    camera,
    close,
    dense,
    photograph,
    psnr,
    pure,
    rand,
    shake,
)
from skimage import data
from torch import nn

import tvtorch
from tvtorch import (
    ADMM,
    Convolution,
    KroneckerBlur,
    Stack,
    Subsample,
    Term,
    deconvolve,
    io,
    kernels,
    prox,
)
from tvtorch._admm.solves import choice
from tvtorch.priors import Filters

KERNEL = shake(5)


class Small(nn.Module):
    def __init__(self, channels=1, dropout=0.0, convolution=nn.Conv2d):
        super().__init__()
        first, last = convolution(channels, 4, 3, padding=1), convolution(4, channels, 3, padding=1)
        self.body = nn.Sequential(first, nn.Tanh(), nn.Dropout(dropout), last)

    def forward(self, x, sigma):
        return 0.9 * x + 0.05 - sigma * self.body(x)


def differences(x):
    return torch.stack([x.roll(-1, -1) - x, x.roll(-1, -2) - x], -3)


def variation():
    return Term(lambda v, step: prox.group_threshold(v, step, -3), differences)


@pytest.mark.parametrize(
    ("blur", "options"),
    [
        (KERNEL, {}),
        (KERNEL, {"noise": "poisson", "prior": "sparse", "background": 0.05}),
        (kernels.disk(2), {"boundary": "reflect"}),
        (KroneckerBlur.gaussian((40, 40), size=5), {}),
        (KERNEL, {"prior": Small(3), "iterations": 4}),
        (KERNEL, {"prior": [variation()], "iterations": 10}),
        (KERNEL, {"prior": "filters", "iterations": 5}),
    ],
)
def test_untrained_it_gives_the_functions_result(blur, options):
    y = astronaut(40) + 0.02 * torch.rand(3, 40, 40)
    close(ADMM(blur, **options)(y), deconvolve(y, blur, **options), 1e-4)


def test_a_denoiser_gets_the_images_units_and_a_falling_sigma():
    calls = []

    def identity(x, sigma):
        calls.append((x.shape[:2], float(x.mean()), sigma.shape, float(sigma.max())))
        return x

    y = 1000 * astronaut(40).expand(2, -1, -1, -1)
    deconvolve(y, KERNEL, prior=identity, noise_std=5.0)
    assert {(call[0], call[2]) for call in calls} == {((2, 3), (2, 1, 1, 1))}
    assert calls[0][1] == pytest.approx(float(y.mean()), rel=0.1)
    sigmas = [call[3] for call in calls]
    assert sigmas == sorted(sigmas, reverse=True)
    assert (sigmas[0] > 150, 5 < sigmas[-1] < 15) == (True, True)


def test_a_prox_as_the_denoiser_gives_its_priors_minimum():
    y, options = rand(6, 7), {"gamma": 0.05, "rho": 0.3, "iterations": 800, "boundary": "periodic"}
    x = deconvolve(y, KERNEL, prior=lambda x, sigma: prox.soft_threshold(x, sigma**2), **options)
    close(x, deconvolve(y, KERNEL, prior="sparse", **options), 1e-4)


def test_each_iterations_denoiser_serves_once_and_trains():
    layer = ADMM(KERNEL, nn.ModuleList([nn.Conv2d(1, 1, 1) for _ in range(3)]))
    layer(torch.rand(16, 16)).square().sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in layer.prior.parameters())
    assert layer.log_gamma.grad is not None
    with pytest.raises(ValueError, match="3 entries, for 5 iterations"):
        deconvolve(torch.rand(16, 16), KERNEL, prior=layer.prior, iterations=5)


def test_convolutional_terms_keep_the_fft_and_give_tvs_minimum(monkeypatch):
    monkeypatch.setattr(choice, "warm_solve", None)
    y, options = 50 * rand(2, 1, 8, 9), {"gamma": 1.0, "boundary": "periodic", "iterations": 600}
    close(
        deconvolve(y, KERNEL, prior=variation(), **options), deconvolve(y, KERNEL, **options), 1e-2
    )
    fit = Term(lambda v, step: (v + step * y) / (1 + step), Convolution(KERNEL))
    x = tvtorch.admm([fit, variation()], y, iterations=600, rho=0.3)
    close(x, deconvolve(y, KERNEL, **options), 1e-2)


def test_any_terms_give_their_minimum():
    y, mask = rand(5, 6), rand(5, 6)
    terms = [Term(prox.soft_threshold, lambda x: mask * x), Term(prox.soft_threshold, torch.diff)]
    x = cp.Variable(30)
    fit = cp.sum_squares(blur_matrix(shake(3), (5, 6), "periodic")[0] @ x - y.numpy().ravel()) / 2
    prior = sum(
        cp.norm1(dense(lambda e, t=t: t.operator(torch.tensor(e)), (5, 6)) @ x) for t in terms
    )
    cp.Problem(cp.Minimize(fit + 0.03 * prior)).solve(cp.CLARABEL)
    found = deconvolve(y, shake(3), prior=terms, gamma=0.03, boundary="periodic", iterations=500)
    close(found, x.value.reshape(5, 6), 1e-3)


def test_filters_give_the_minimum_of_their_objective():
    y, filters = rand(6, 7), Filters(4, 3, group=1).double().requires_grad_(False)
    filters.taps += torch.randn_like(filters.taps)
    filters.log_knee -= 20
    x, prior = cp.Variable(42), 0
    for taps, threshold in zip(filters.filters, filters.log_threshold.exp(), strict=True):
        matrix = dense(
            lambda e, t=taps: sum(
                t[i, j] * torch.tensor(e).roll((1 - i, 1 - j), (0, 1))
                for i in range(3)
                for j in range(3)
            ),
            (6, 7),
        )
        prior += float(threshold / taps.norm()) * cp.norm1(matrix @ x)
    fit = cp.sum_squares(blur_matrix(shake(3), (6, 7), "periodic")[0] @ x - y.numpy().ravel()) / 2
    cp.Problem(cp.Minimize(fit + 0.05 * prior)).solve(cp.CLARABEL)
    found = deconvolve(y, shake(3), prior=filters, gamma=0.05, boundary="periodic", iterations=1000)
    close(found, x.value.reshape(6, 7), 1e-3)


@pytest.mark.parametrize("scene", [camera(96), astronaut(96)], ids=["grey", "colour"])
def test_the_packaged_filters_beat_tv_and_have_one_minimum(scene):
    sharp, y = photograph(scene, shake(9))
    x, info = deconvolve(y, shake(9), prior="filters", return_info=True)
    assert psnr(x, sharp) > psnr(deconvolve(y, shake(9)), sharp)
    assert psnr(x, deconvolve(y, shake(9), prior="filters", rho=3 * info.rho, iterations=100)) > 42


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (Filters, (2, 1, 9, 10)),
        (lambda: Filters(4, channels=3, group=2), (3, 9, 10)),
        (lambda: Filters(4, ndim=3), (4, 6, 7)),
        (Filters, (4, 6, 7)),
    ],
)
def test_the_gradients_of_filters(make, shape):
    volume = shape[0] == 4
    layer = ADMM(
        rand(*[3] * (2 + volume)), make(), ndim=2 + volume, iterations=3, gamma=0.05
    ).double()
    (names, values), y = zip(*layer.named_parameters(), strict=True), rand(*shape)

    def call(*values):
        return torch.func.functional_call(layer, dict(zip(names, values, strict=True)), y)

    assert torch.autograd.gradcheck(call, values, fast_mode=True)


@pytest.mark.parametrize(
    ("blur", "shape", "options"),
    [
        (KERNEL, (2, 1, 12, 14), {"noise": "poisson", "boundary": "zero"}),
        (Subsample(2) @ Stack([KERNEL, shake(3)]), (2, 1, 1, 6, 7), {}),
        (torch.ones(3, 3, 3), (4, 8, 8), {"ndim": 3}),
    ],
)
def test_checkpoints_give_the_same_gradients_with_dropout(blur, shape, options):
    prior, y, results = (
        Small(1, 0.5, nn.Conv3d if options.get("ndim") else nn.Conv2d),
        torch.rand(shape),
        [],
    )
    for backward in ("unroll", "checkpoint"):
        torch.manual_seed(1)
        loss = ADMM(blur, prior, iterations=5, backward=backward, **options)(y).square().sum()
        results.append(torch.autograd.grad(loss, prior.body[0].weight)[0])
    close(*results, 1e-5, 1e-4)


def test_a_denoiser_follows_autocast():
    prior, seen = Small(), []
    prior.body.register_forward_hook(lambda *call: seen.append(call[-1].dtype))
    with torch.autocast("cpu", torch.bfloat16):
        assert ADMM(KERNEL, prior, iterations=2)(torch.rand(16, 16)).dtype == torch.float32
    assert seen == [torch.bfloat16] * 2


def test_implicit_gradients_stop_early_or_warn():
    prior, y, results, steps = Small().double(), rand(10, 12), [], []
    prior.body.register_full_backward_hook(lambda *_: steps.append(1))
    for backward in ("unroll", "implicit"):
        layer = ADMM(KERNEL, prior, gamma=0.003, rho=0.3, iterations=300, backward=backward)
        steps.clear()
        with warnings.catch_warnings(action="error"):
            results.append(torch.autograd.grad(layer(y).square().sum(), prior.body[0].weight)[0])
    assert (results[0] - results[1]).norm() < 2e-4 * results[0].norm()
    assert len(steps) < 200
    with pytest.warns(UserWarning, match="did not converge"):
        ADMM(KERNEL, iterations=3, backward="implicit")(y).square().sum().backward()


@pytest.mark.parametrize("prior", ["tv", Filters(), Small()], ids=["tv", "filters", "network"])
def test_one_iteration_leaves_no_parameter_without_a_gradient(prior):
    layer = ADMM(
        KERNEL, prior, iterations=1, gamma=0.01, rho=0.1, learn=("gamma", "rho", "relaxation")
    )
    for options in ({}, {"gamma": 0.02, "rho": 0.2}):
        layer.zero_grad()
        layer(torch.rand(16, 16), **options).sum().backward()
        assert all(parameter.grad is not None for parameter in layer.parameters())


@pytest.mark.parametrize(
    ("blur", "options"),
    [
        (KERNEL, {}),
        (KERNEL, {"gamma": 0.01, "rho": 0.1, "boundary": "periodic"}),
        (KERNEL, {"tv": "color", "noise": "poisson", "bounds": (0, 1), "tile": 16}),
        (Subsample(2) @ Stack([KERNEL] * 3), {"prior": "hessian"}),
        (tvtorch.GridBlur(KERNEL.expand(2, 2, -1, -1)), {"prior": "filters"}),
        (
            lambda x: x.roll(1, -1) / 2 + x / 2,
            {"prior": Small(3).double(), "gamma": 1e-3, "rho": 0.1},
        ),
    ],
)
@torch.no_grad()
def test_calls_that_go_on_equal_one_call(blur, options):
    y, info = astronaut(24).double(), None
    for i in range(3):
        with pure() if i == 1 else torch.no_grad():
            _, info = deconvolve(y, blur, iterations=4, start=info, return_info=True, **options)
    for _ in range(2):
        x = deconvolve(y, blur, iterations=4, start=info, **options)
        close(x, deconvolve(y, blur, iterations=16, **options), 1e-8)


def test_a_videos_next_frame_needs_fewer_iterations():
    first, second = (photograph(camera(80), shake(9))[1] for _ in range(2))
    settled = deconvolve(second, shake(9), iterations=300)
    x, info = deconvolve(first, shake(9), return_info=True)
    cold = psnr(deconvolve(second, shake(9), iterations=3), settled)
    for start, lead in ((x, 1), (info, 3)):
        assert psnr(deconvolve(second, shake(9), iterations=3, start=start), settled) > cold + lead
    with pytest.raises(ValueError, match="same sizes and options"):
        deconvolve(second, shake(9), start=info, prior="hessian")


def test_a_predicted_schedule_gets_its_gradients():
    y, layer = rand(2, 3, 8, 9), ADMM(KERNEL, iterations=3).double()
    gamma, rho = (0.05 * rand(3, 2, 1, 8, 9)).requires_grad_(), (0.2 + rand(3, 2)).requires_grad_()

    def solve(gamma, rho, y=y):
        return layer(y, gamma=list(gamma), rho=list(rho))

    assert torch.autograd.gradcheck(solve, (gamma, rho), fast_mode=True)
    close(solve(gamma[:, 1:], rho[:, 1:], y[1:]), solve(gamma, rho)[1:])
    numbers = deconvolve(y, KERNEL, gamma=[0.01, 0.01], rho=[0.1, 0.1], iterations=2)
    close(numbers, deconvolve(y, KERNEL, gamma=0.01, rho=0.1, iterations=2))


@pytest.mark.parametrize("backward", ["unroll", "checkpoint", "implicit"])
@pytest.mark.parametrize("operator", [differences, torch.diff])
def test_the_gradients_of_admm(backward, operator):
    def solve(y, weight):
        fit = Term(lambda v, step: (v + step * y) / (1 + step))
        smooth = Term(lambda v, step: v / (1 + step * weight), operator)
        count = 60 if backward == "implicit" else 4
        return tvtorch.admm([fit, smooth], y, iterations=count, backward=backward)

    inputs = rand(3, 4).requires_grad_(), (rand() + 0.5).requires_grad_()
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)


def test_admm_goes_on_and_serves_in_inference_mode():
    with torch.inference_mode():
        y, mask = rand(6, 7), rand(6, 7)
        fit = Term(lambda v, step: (v + step * y) / (1 + step), lambda x: mask * x)
        _, info = tvtorch.admm([fit, variation()], y, iterations=5, return_info=True)
        x = tvtorch.admm([fit, variation()], info, iterations=5)
        close(x, tvtorch.admm([fit, variation()], y, iterations=10))


def test_an_average_through_data_leaves_nothing_stale():
    y = torch.rand(48, 48)
    wide, narrow = (KroneckerBlur.gaussian((48, 48), sigma=(s, s), size=2 * s + 1) for s in (7, 1))
    for dense_rows in (torch.eye(48), torch.rand(48, 48)):
        layer = ADMM(KroneckerBlur(dense_rows, narrow.horizontal), iterations=3)
        layer(y)
        average = copy.deepcopy(layer)
        average(y)
        average.blur.rows.values.data.copy_(wide.vertical.sqrt())
        fresh = ADMM(KroneckerBlur(wide.vertical.sqrt(), narrow.horizontal), iterations=3)
        close(average(y), fresh(y), 1e-4)


@pytest.mark.parametrize("prior", ["hessian", "filters", Filters(4, 3, channels=3)])
def test_weights_files_hold_the_built_in_priors(tmp_path, prior):
    layer, y = ADMM(KERNEL, prior, iterations=3, learn=("gamma", "prior")), astronaut(16)
    for parameter in layer.parameters():
        parameter.data += 0.1
    io.write_layer(tmp_path / "w", layer)
    assert torch.equal(io.read_layer(tmp_path / "w")(y), layer(y))
    with pytest.raises(ValueError, match="state_dict"):
        io.write_layer(tmp_path / "w", ADMM(KERNEL, Small()))


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("wavelets", "Choose one of"),
        (3, "a denoiser"),
        (lambda x: x[..., 1:], "shape that it gets"),
    ],
)
def test_bad_priors(prior, message):
    with pytest.raises(ValueError, match=message):
        deconvolve(torch.rand(16, 16), KERNEL, prior=prior)


def test_a_layer_trained_at_low_noise_holds_at_high_noise():
    layer, plain = (ADMM(shake(9), iterations=6, per_iteration=True) for _ in range(2))
    optimizer, grass = torch.optim.Adam(layer.parameters(), 0.1), torch.tensor(data.grass()) / 255
    for step in range(30):
        sharp, y = photograph(grass[8 * step : 8 * step + 48, :48], shake(9))
        optimizer.zero_grad()
        (layer(y) - sharp).square().mean().log().backward()
        optimizer.step()
    sharp, y = photograph(camera(128), shake(9), 0.08)
    assert layer.gamma[-2:].mean() < 0.7
    assert psnr(layer(y), sharp) > psnr(plain(y), sharp) - 0.8
