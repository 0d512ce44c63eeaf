"""What the optical kernels share: means over a pixel, and integrals over a pupil."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tvtorch._tensors import check_count, root
from tvtorch.kernels._sampling import check_size, pixel_offsets

# A pixel's mean is settled long before so many points each way.
_MOST_OVERSAMPLING = 100
# The Bessel functions of an integral are made in parts of so many values.
_MOST_AT_ONCE = 2**21


def pixel_means(
    profile: Callable[[Tensor], Tensor],
    shape: Sequence[int],
    oversampling: int,
    beside: Tensor,
    steps: Sequence[Tensor | float] = (1.0, 1.0),
) -> Tensor:
    """Each pixel's mean of a function of the distance from the centre, one point at a time."""
    check_count("oversampling", oversampling)
    if oversampling > _MOST_OVERSAMPLING:
        raise ValueError(f"oversampling is {oversampling}. Give at most {_MOST_OVERSAMPLING}.")
    check_size(shape)
    within = ((torch.arange(oversampling) + 0.5).double() / oversampling - 0.5).to(beside.device)
    down, across = (
        step * (pixel_offsets(side, beside) + within[:, None])
        for side, step in zip(shape, steps, strict=True)
    )
    total: Any = 0
    for rows, columns in itertools.product(down, across):
        total = total + profile(root(rows[:, None].square() + columns.square()))
    return total / oversampling**2


def hankel(weights: Tensor, frequencies: Tensor, radii: Tensor) -> Tensor:
    """``Σₙ weights[..., n] · J₀(frequencies[n] · r)``, for each of the radii."""
    parts = radii.split(max(_MOST_AT_ONCE // len(frequencies), 1))
    waves = (_BesselJ0.apply(frequencies[:, None] * part) for part in parts)
    return torch.cat([weights @ wave.to(weights.dtype) for wave in waves], -1)


def quadrature(phase: float, beside: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre nodes and weights on [0, 1], for a wave that turns by so many radians."""
    nodes, weights = np.polynomial.legendre.leggauss(min(24 + math.ceil(0.6 * phase), 2000))
    return beside.new_tensor((nodes + 1) / 2), beside.new_tensor(weights / 2)


class _BesselJ0(torch.autograd.Function):
    """Torch's own has no derivative."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return torch.special.bessel_j0(x)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        return -gradients[0] * torch.special.bessel_j1(*ctx.saved_tensors)
