"""The likelihood's prior: each gradient is Gaussian, with the covariance of those round it.

Images are periodic, and ``(B, 1, H, W)``. A precision ``W`` has the channels ``xx``, ``yy`` and
``xy``, and is multiplied by the noise's variance. Nothing here has a gradient.
"""

import torch
from torch import Tensor

from tvtorch._backends import choice

_KERNELS: choice.Group = "tvtorch._photo.blind.cpu.scene_prior", "warm_up"
# The weight of each of a pixel's neighbours in its covariance, against its own.
_NEIGHBOUR = 0.25
# Every gradient has so many times the noise's variance, and this share of that across its edge.
_FLOOR, _ROUNDNESS = 4.0, 0.025


def gradient(x: Tensor) -> Tensor:
    """Across and down, as two channels."""
    return torch.cat([x.roll(-1, -1) - x, x.roll(-1, -2) - x], 1)


def precision_of(x: Tensor, noise: Tensor) -> Tensor:
    """``noise`` is each image's variance."""
    if choice.eager(x, _KERNELS):
        return choice.kernels(_KERNELS).precision(x, noise, _NEIGHBOUR, _FLOOR, _ROUNDNESS)
    slopes = gradient(x)
    products = torch.cat([slopes.square(), slopes[:, :1] * slopes[:, 1:]], 1)
    for axis in (-2, -1):
        products = products.add(products.roll(1, axis) + products.roll(-1, axis), alpha=_NEIGHBOUR)
    xx, yy, xy = (products / (1 + 2 * _NEIGHBOUR) ** 2).split(1, 1)
    floor = _FLOOR * noise + _ROUNDNESS * (xx + yy)
    xx, yy = xx + floor, yy + floor
    return torch.cat([yy, xx, -xy], 1) * (noise / (2 * (xx * yy - xy.square())))


def pull(precision: Tensor, x: Tensor) -> Tensor:
    """``DᵀWDx``."""
    if choice.eager(x, _KERNELS):
        return choice.kernels(_KERNELS).pull(precision, x)
    xx, yy, xy = precision.split(1, 1)
    across, down = x.roll(-1, -1).sub_(x), x.roll(-1, -2).sub_(x)
    across, down = (xx * across).addcmul_(xy, down), (yy * down).addcmul_(xy, across)
    return across.roll(1, -1).sub_(across).add_(down.roll(1, -2)).sub_(down)


def mean_variance(precisions: Tensor, weights: Tensor, forms: Tensor, gains: Tensor) -> Tensor:
    """``Σ weight / (precision·form + gain)`` over some pixels, at each frequency.

    For ``N`` pixels and ``F`` frequencies, the arguments are ``(B, 3, N)``, ``(B, 1, N)``,
    ``(3, F)`` and ``(B or 1, 1, F)``.
    """
    if choice.eager(gains, _KERNELS):
        return choice.kernels(_KERNELS).mean_variance(precisions, weights, forms, gains)
    return weights @ (precisions.mT @ forms).add_(gains).reciprocal_()
