import cvxpy as cp
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from references import close, rand

from tvtorch import prox


def by_cvxpy(y, penalty=lambda z: 0, limits=lambda z: []):
    z = cp.Variable(y.shape)
    objective = cp.Minimize(cp.sum_squares(z - y.numpy()) / 2 + penalty(z))
    cp.Problem(objective, limits(z)).solve(solver=cp.CLARABEL)
    return z.value


def test_closed_forms_against_cvxpy(device):
    y = 4 * rand(2, 6) - 2
    x = y.to(device)
    close(prox.soft_threshold(x, 0.7), by_cvxpy(y, lambda z: 0.7 * cp.sum(cp.abs(z))), 1e-3)
    close(
        prox.group_threshold(x, 1.2), by_cvxpy(y, lambda z: 1.2 * cp.sum(cp.norm(z, axis=0))), 1e-3
    )
    close(
        prox.project_ball(x, 1, 0.5),
        by_cvxpy(y, limits=lambda z: [cp.norm(z - 0.5, "fro") <= 1]),
        1e-3,
    )
    close(prox.project_box(x, None, 1), by_cvxpy(y, limits=lambda z: [z <= 1]), 1e-3)


@pytest.mark.parametrize("weight", [0.0, 0.05, 0.4, 50.0])
def test_tv1d_against_cvxpy(device, weight):
    y = rand(3, 40)
    expected = by_cvxpy(y, lambda z: weight * cp.sum(cp.abs(cp.diff(z, axis=1))))
    close(prox.tv1d(y.to(device), weight), expected, 1e-4)


@given(st.lists(st.integers(-3, 3), min_size=1, max_size=30), st.sampled_from([0, 0.5, 1, 2.5]))
def test_tv1d_meets_the_optimality_conditions_with_ties(values, weight):
    y = torch.tensor(values).double()
    z = prox.tv1d(y, weight)
    sums, jumps = (y - z).cumsum(0), z.diff().round(decimals=9).sign()
    close(sums[-1], 0)
    assert sums.abs().max() <= weight + 1e-9
    close(sums[:-1][jumps != 0], -weight * jumps[jumps != 0])


@pytest.mark.parametrize("weight", [0.01, 0.5, 300.0, 1e6])
def test_tv1d_of_one_long_signal_meets_the_optimality_conditions(weight):
    y = torch.randn(200_001).double().cumsum(0) / 30 + rand(200_001)
    z = prox.tv1d(y, weight)
    dual, jumps = (z - y).cumsum(0) / weight, z.diff()
    assert dual.abs().max() < 1 + 1e-4
    assert dual[-1].abs() < 1e-4
    close(dual[:-1][jumps.abs() > 1e-7], jumps[jumps.abs() > 1e-7].sign(), 1e-4)


def test_tv1d_in_parallel_equals_each_row_alone():
    y, weights = torch.rand(6, 4000), torch.rand(6)
    close(prox.tv1d(y, weights), torch.stack(list(map(prox.tv1d, y, weights))), 0)
    close(torch.vmap(prox.tv1d)(y, weights), prox.tv1d(y, weights), 0)


@pytest.mark.parametrize(
    "function", [prox.soft_threshold, prox.group_threshold, prox.project_ball, prox.tv1d]
)
def test_gradients(function):
    inputs = (rand(2, 9) - 0.5).requires_grad_(), torch.tensor(0.3).double().requires_grad_()
    assert torch.autograd.gradcheck(function, inputs)
    flat = torch.zeros(2, 9, requires_grad=True)
    assert all(
        g.isfinite().all()
        for g in torch.autograd.grad(function(flat, inputs[1]).sum(), (flat, inputs[1]))
    )
    with pytest.raises(ValueError, match="negative"):
        function(flat, -1.0)
