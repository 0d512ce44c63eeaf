"""The solve for one blur that varies and for TV, which applies the blur as seldom as it can."""

from collections.abc import Sequence

from torch import Tensor

from tvtorch._admm.loop import Solve
from tvtorch._operators.base import Linear
from tvtorch._operators.convolution import filtered
from tvtorch._operators.spectra import laplacian
from tvtorch._tensors import divide, dots


class VaryingSolves:
    """Conjugate gradients on ``‖Kx - target‖² + ρ‖Dx - z‖²``, for periodic differences ``D``.

    ``K x`` is carried along from one solve to the next, so a step applies ``K`` once each way.
    """

    def __init__(self, blur: Linear, x: Tensor) -> None:
        self.blur, self.x, self.blurred = blur, x, blur(x)
        self.fineness = laplacian(x, x.shape[-2:], (1, 1))

    def __call__(self, rho: Tensor, steps: int) -> Solve:
        assert self.blur.power is not None
        gains = 1 / (self.blur.power + rho * self.fineness)

        def solve(rhs_parts: Sequence[Tensor], _: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
            (rhs, target), x, blurred = rhs_parts, self.x, self.blurred
            residual = self.blur.adjoint(target - blurred).addcmul(rho, rhs - _roughness(x))
            direction = filtered(residual, gains, 2)
            size = dots(residual, direction)
            for step in range(steps):
                image, rough = self.blur(direction), rho * _roughness(direction)
                length = divide(size, dots(image, image) + dots(direction, rough))
                x, blurred = x.addcmul(length, direction), blurred.addcmul(length, image)
                if step < steps - 1:
                    residual = residual.addcmul(length, self.blur.adjoint(image) + rough, value=-1)
                    steepest = filtered(residual, gains, 2)
                    size, old = dots(residual, steepest), size
                    direction = steepest.addcmul(divide(size, old), direction)
            self.x, self.blurred = x, blurred
            return x, [x, blurred]

        return solve


def _roughness(x: Tensor) -> Tensor:
    """``DᵀD x``."""
    near = x.roll(1, -1).add_(x.roll(-1, -1)).add_(x.roll(1, -2)).add_(x.roll(-1, -2))
    return near.sub_(x, alpha=4).neg_()
