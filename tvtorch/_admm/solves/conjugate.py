"""The solve for any operators with adjoints, by preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tvtorch._operators.base import Map
from tvtorch._tensors import divide, dots

# A gradient's solve has no earlier answer to start from.
_COLD_STEPS = 25


def conjugate_gradients(
    matrix: Map, right: Tensor, x: Tensor, steps: int, ndim: int, precondition: Map
) -> Tensor:
    """A fixed number of steps on ``matrix(x) = right``, for each image on its own."""
    residual = right - matrix(x)
    direction = precondition(residual)
    size = dots(residual, direction, ndim)
    for step in range(steps):
        image = matrix(direction)
        length = divide(size, dots(direction, image, ndim))
        x = x.addcmul(length, direction)
        if step < steps - 1:
            residual = residual.addcmul(length, image, value=-1)
            steepest = precondition(residual)
            size, old = dots(residual, steepest, ndim), size
            direction = steepest.addcmul(divide(size, old), direction)
    return x


def warm_solve(
    matrix: Map, precondition: Map, steps: int, ndim: int, implicit: bool
) -> Callable[[Tensor, Tensor], Tensor]:
    """From a right side and the last ``x``, the next. A few steps keep up with ADMM.

    With ``implicit``, gradients are those of the exact solve. The steps' own have no limit as they
    converge, so a fixed point could not be differentiated through them.
    """

    def cold(right: Tensor) -> Tensor:
        zero = torch.zeros_like(right)
        return conjugate_gradients(matrix, right, zero, _COLD_STEPS, ndim, precondition)

    def solve(right: Tensor, guess: Tensor) -> Tensor:
        if not (implicit and torch.is_grad_enabled()):
            return conjugate_gradients(matrix, right, guess, steps, ndim, precondition)
        with torch.no_grad():
            x = conjugate_gradients(matrix, right, guess, steps, ndim, precondition)
        return x + _Correction.apply(right - matrix(x), cold)

    return solve


class _Correction(torch.autograd.Function):
    """``matrix⁻¹ residual`` where the residual is 0: no value, and a symmetric solve backward."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(residual)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return ctx.solve(gradients[0]), None
