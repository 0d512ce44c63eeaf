"""The prox of each data term: ``argmin_v step_size · loss(v, y) + ½(v - q)²``."""

from collections.abc import Callable

import torch
from torch import Tensor

from tvtorch import prox
from tvtorch._operators.kronecker import KroneckerBlur
from tvtorch._tensors import may_need_gradients, root

Prox = Callable[[Tensor], Tensor]


def gaussian(y: Tensor, step_size: Tensor) -> Prox:
    """The loss ``½(v - y)²``."""
    share = step_size / (step_size + 1)
    return lambda q: q.lerp(y, share)


def poisson(y: Tensor, step_size: Tensor) -> Prox:
    """The loss ``v - y log v``. A pixel of step size 0 is free, and may be negative."""
    product, counted = step_size * y, step_size > 0

    def step(q: Tensor) -> Tensor:
        half = (q - step_size) / 2
        return torch.where(counted, half + root(product.addcmul(half, half)), q)

    return step


def impulse(y: Tensor, step_size: Tensor) -> Prox:
    """The loss ``|v - y|``."""
    return lambda q: y + prox.soft_threshold(q - y, step_size)


NOISES: dict[str, Callable[[Tensor, Tensor], Prox]] = {
    "gaussian": gaussian,
    "poisson": poisson,
    "impulse": impulse,
}


def saturated(prox: Prox, clipped: Tensor) -> Prox:
    """The same loss, but 0 for any ``v`` above a clipped pixel's ``y``."""

    def step(q: Tensor) -> Tensor:
        v = prox(q)
        return torch.where(clipped & (q > v), q, v)

    return step


def shifted(prox: Prox, background: Tensor) -> Prox:
    """The same loss, of ``v + background``."""
    return lambda q: prox(q + background) - background


def kronecker(y: Tensor, blur: KroneckerBlur, penalty: float) -> Prox:
    """The loss ``½‖Av - y‖²``: solve ``(AᵀA + penalty) v = Aᵀy + penalty q`` in A's eigenbases.

    ``q`` may lie on a larger frame, whose other pixels are free.
    """
    (down, rows), (across, columns) = blur.rows.eigen(y), blur.columns.eigen(y)
    gains, data = 1 / (down[:, None] * across + penalty), blur.adjoint(y)
    learning = may_need_gradients([blur.rows.values, blur.columns.values])
    image = (..., slice(y.shape[-2]), slice(y.shape[-1]))

    def inverse(right: Tensor) -> Tensor:
        return rows @ (rows.T @ right @ columns * gains) @ columns.T

    def step(q: Tensor) -> Tensor:
        right = data + penalty * q[image]
        v = inverse(right)
        if learning and torch.is_grad_enabled():
            # Eigenvectors have no derivative where eigenvalues meet, as symmetric profiles make
            # them. One step of refinement leaves v as it is, and has the derivative of the solve.
            v = v + inverse(right - blur.adjoint(blur(v)) - penalty * v)
        result = q.clone()
        result[image] = v
        return result

    return step
