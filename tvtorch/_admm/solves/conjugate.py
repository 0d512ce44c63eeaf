"""The solve for any operator with an adjoint, by preconditioned conjugate gradients."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tvtorch._admm.solves.system import Inverse, System, right_side
from tvtorch._operators.base import Map, adjoint_of, keeping_shape
from tvtorch._operators.convolution import filtered
from tvtorch._operators.differences import Differences
from tvtorch._operators.spectra import power
from tvtorch._tensors import cropped, divide, last

# Each solve starts from the last one's answer, so a few steps keep up with ADMM.
_WARM_STEPS = 3
_COLD_STEPS = 25


def conjugate_gradients(
    matrix: Map, right: Tensor, x: Tensor, steps: int, ndim: int, precondition: Map
) -> Tensor:
    """A fixed number of steps on ``matrix(x) = right``, for each image on its own."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(last(ndim), keepdim=True)

    residual = right - matrix(x)
    direction = precondition(residual)
    size = dot(residual, direction)
    for step in range(steps):
        image = matrix(direction)
        length = divide(size, dot(direction, image))
        x = x.addcmul(length, direction)
        if step < steps - 1:
            residual = residual.addcmul(length, image, value=-1)
            steepest = precondition(residual)
            size, old = dot(residual, steepest), size
            direction = steepest.addcmul(divide(size, old), direction)
    return x


def impulse_responses(operator: Map, image: Tensor, ndim: int) -> list[Tensor]:
    """The blur of single pixels spread over the frame, each laid out as the image is."""
    responses = []
    for sixths in itertools.product((1, 3, 5), repeat=ndim):
        impulse = torch.zeros_like(image)
        sides = zip(image.shape[-ndim:], sixths, strict=True)
        cropped(impulse, [1] * ndim, [side * sixth // 6 for side, sixth in sides]).fill_(1)
        responses.append(keeping_shape(operator, impulse))
    return responses


class ConjugateSystem:
    """It is preconditioned by the convolution with the operator's mean power spectrum.

    With ``implicit``, gradients are those of the exact solve. The steps' own have no limit as they
    converge, so a fixed point could not be differentiated through them.
    """

    def __init__(
        self, operator: Map, responses: Sequence[Tensor], differences: Differences, implicit: bool
    ) -> None:
        self.operator, self.differences, self.implicit = operator, differences, implicit
        self.transpose = adjoint_of(operator, differences.frame)
        spectra = [torch.fft.rfftn(x, dim=last(differences.ndim)) for x in responses]
        self.power = torch.stack([power(spectrum) for spectrum in spectra]).mean(0)

    def absorb(self, y: Tensor) -> tuple[System, Tensor]:
        return self, self.transpose(y)

    def inverse(self, rho: Tensor, shift: Tensor) -> Inverse:
        D, ndim = self.differences, self.differences.ndim
        gains = 1 / (self.power + rho * D.eigenvalues() + shift + 1e-6)

        def matrix(x: Tensor) -> Tensor:
            return self.transpose(self.operator(x)) + rho * D.adjoint(D(x)) + shift * x

        def steps(right: Tensor, guess: Tensor, count: int) -> Tensor:
            return conjugate_gradients(
                matrix, right, guess, count, ndim, lambda r: filtered(r, gains, ndim)
            )

        def solve(
            rhs: Tensor, offset: Tensor | None, target: Tensor | None, guess: Tensor
        ) -> tuple[Tensor, Tensor | None]:
            right = right_side(rho, rhs, offset)
            right = right if target is None else right + self.transpose(target)
            if self.implicit and torch.is_grad_enabled():
                with torch.no_grad():
                    x = steps(right, guess, _WARM_STEPS)
                x = x + _Correction.apply(
                    right - matrix(x), lambda g: steps(g, torch.zeros_like(g), _COLD_STEPS)
                )
            else:
                x = steps(right, guess, _WARM_STEPS)
            return x, None if target is None else self.operator(x)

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
