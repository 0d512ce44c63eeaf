"""What the optical kernels share: parameters that may be tensors, and integrals over a pupil."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tvtorch._tensors import check_count
from tvtorch.kernels._sampling import pixel_offsets


def length(name: str, value: Tensor | float) -> Tensor:
    """One number above 0, in float64, with its gradient."""
    tensor = (
        value.double() if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
    )
    if tensor.numel() != 1 or not 0 < tensor.item() < math.inf:
        raise ValueError(f"{name} is {value}. Give one number above 0.")
    return tensor.reshape(())


def radii(shape: Sequence[int], oversampling: int, beside: Tensor, aspect: float = 1.0) -> Tensor:
    """``(h, w, points)``: how far the points in each pixel are from the centre, in pixel widths."""
    check_count("oversampling", oversampling)
    within = (torch.arange(oversampling) + 0.5).double() / oversampling - 0.5
    down, across = (pixel_offsets(side)[:, None] + within for side in shape)
    squares = (aspect * down[:, None, :, None]).square() + across[:, None, :].square()
    return squares.sqrt().flatten(2).to(beside.device)


def quadrature(phase: float, beside: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre nodes and weights on [0, 1], for a wave that turns by so many radians."""
    nodes, weights = np.polynomial.legendre.leggauss(min(24 + math.ceil(0.6 * phase), 2000))
    return beside.new_tensor((nodes + 1) / 2), beside.new_tensor(weights / 2)


def bessel_j0(x: Tensor) -> Tensor:
    return _BesselJ0.apply(x)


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
