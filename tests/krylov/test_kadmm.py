import cvxpy as cp
import numpy as np
import pytest
import torch
from references import camera, close, dense, gradients, psnr, rand

import tvtorch
from tvtorch import KADMM, KroneckerBlur, kadmm


def problem(side=48, noise_std=0.02):
    blur, sharp = KroneckerBlur.gaussian((side, side)), camera(side)
    return blur, sharp, blur(sharp) + noise_std * torch.randn(side, side)


def krylov(blur, y, order):
    """The matrix of the blur, and a basis of the subspace, by NumPy."""
    A = dense(lambda e: blur(torch.tensor(e)), y.shape)
    powers = [np.linalg.matrix_power(A, i) @ y.numpy().ravel() for i in range(order)]
    return A, np.linalg.qr(np.stack(powers, 1))[0]


@pytest.mark.parametrize("regularizer", ["tv1d", "l1", "tv"])
def test_the_minimum_in_the_subspace(device, regularizer):
    blur, _, y = problem(8)
    y = y.double()
    A, Q = krylov(blur, y, 5)
    x = Q @ cp.Variable(5)
    cost = {
        "tv1d": cp.norm1(cp.diff(x[np.arange(64).reshape(8, 8).T.ravel()])),
        "l1": cp.norm1(x),
        "tv": cp.sum(cp.norm(gradients(x, (8, 8)), axis=0)),
    }[regularizer]
    limits = [cp.norm(A @ x - y.numpy().ravel()) <= 0.03 * 8, x >= 0, x <= 0.85]
    cp.Problem(cp.Minimize(cost), limits).solve(solver=cp.CLARABEL)
    options = {"order": 5, "tau": 1.0, "bounds": (0, 0.85), "rho": 30.0, "iterations": 1500}
    result = kadmm(
        y.to(device), blur.to(device), noise_std=0.03, regularizer=regularizer, **options
    )
    close(result.flatten(), x.value, 2e-3)


def test_the_default_ends_where_a_hundred_plain_steps_do():
    blur, _, y = problem()
    seen = []
    watched = kadmm(y, blur, noise_std=0.02, callback=lambda i, _: seen.append(i))
    result, info = kadmm(y, blur, noise_std=0.02, return_info=True)
    assert (len(seen), info.iterations) == (100, 56)
    close(watched, kadmm(y, blur, noise_std=0.02, iterations=100, relaxation=1.0), 1e-6)
    close(result, watched, 2e-3)


def test_it_sharpens_with_a_function_that_has_no_adjoint():
    blur, sharp, y = problem()
    result, info = kadmm(
        y, lambda x: torch.tensor(blur(x).numpy()), noise_std=0.02, return_info=True
    )
    assert info.feasible
    assert psnr(result, sharp) > psnr(y, sharp) + 1.5
    close(kadmm(255 * y, blur, noise_std=5.1, bounds=(0, 255)) / 255, result, 1e-3)


def test_a_ball_out_of_reach_gives_the_best_fit_and_one_warning():
    blur, _, y = problem(8)
    y = y.double()
    A, Q = krylov(blur, y, 2)
    with pytest.warns(UserWarning, match="Raise order") as caught:
        x, info = kadmm(
            y, blur, noise_std=1e-5, order=2, bounds=None, iterations=400, return_info=True
        )
    assert len(caught) == 1
    assert not info.feasible
    close(x.flatten(), Q @ np.linalg.lstsq(A @ Q, y.numpy().ravel())[0], 1e-3)


def test_breakdown_in_a_batch():
    blur, _, y = problem(16)
    batch = torch.stack([y, torch.full_like(y, 0.5), torch.zeros_like(y)]).requires_grad_()
    layer = KADMM(blur, noise_std=0.03, iterations=10)
    result = layer(batch)
    close(result[0], kadmm(y, blur, noise_std=0.03, iterations=10), 1e-4)
    close(result[1:], batch[1:], 0.03)
    result.square().sum().backward()
    assert all(t.grad.isfinite().all() for t in (batch, *layer.parameters()))
    small = kadmm(rand(2, 3), KroneckerBlur.gaussian((2, 3), strength=0), noise_std=0.1, order=40)
    assert small.isfinite().all()


@pytest.mark.parametrize("regularizer", ["tv1d", "l1", "tv"])
def test_gradcheck(regularizer):
    blur, _, y = problem(5)
    layer = KADMM(blur, noise_std=0.05, order=3, iterations=4, regularizer=regularizer).double()

    def run(y, log_rho, log_tau):
        return torch.func.functional_call(layer, {"log_rho": log_rho, "log_tau": log_tau}, y)

    assert torch.autograd.gradcheck(run, (y.double().requires_grad_(), *layer.parameters()))


def test_training_improves_it():
    blur, sharp, y = problem(32)
    layer = KADMM(blur, noise_std=0.02, tau=8.0, rho=10.0, order=8, iterations=12)
    before, optimizer = psnr(layer(y), sharp), torch.optim.Adam(layer.parameters(), 0.2)
    for _ in range(20):
        optimizer.zero_grad()
        (layer(y) - sharp).square().mean().log().backward()
        optimizer.step()
    assert psnr(layer(y), sharp) > before + 2
    assert not hasattr(layer, "gamma")


def test_the_exact_solver_is_sharper():
    blur, sharp, y = problem()
    exact = tvtorch.deconvolve(y, blur, noise_std=0.02)
    assert psnr(exact, sharp) > psnr(kadmm(y, blur, noise_std=0.02), sharp)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"image": 255 * torch.rand(8, 8)}, r"bounds=\(0, 255\)"),
        ({"image": torch.rand(8, 9)}, "built for images of size"),
        ({"image": torch.full((8, 8), torch.nan)}, "NaN"),
        ({"order": 0}, "order"),
        ({"tau": 0}, "tau"),
        ({"regularizer": "l2"}, "Choose one of"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        kadmm(**{"image": torch.rand(8, 8), "blur": KroneckerBlur.gaussian((8, 8))} | change)
