"""Small smoothing filters."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._tensors import along, divide, last, like


def box_mean(image: Tensor, reach: int) -> Tensor:
    """The mean within this many pixels, in the last two axes, with the edge repeated."""
    for axis in (-2, -1):
        side = image.shape[axis]
        ends = [[image.narrow(axis, at, 1)] * reach for at in (0, side - 1)]
        padded = torch.cat([*ends[0], image, *ends[1]], axis)
        image = sum(
            (padded.narrow(axis, i + 1, side) for i in range(2 * reach)),
            padded.narrow(axis, 0, side),
        )
    return image / (2 * reach + 1) ** 2


def detail_power(image: Tensor, reach: int) -> Tensor:
    """The power of the finest detail, as a mean within this many pixels."""
    return box_mean((image - box_mean(image, 1)).square(), reach)


def dilated(values: Tensor, reaches: Sequence[int]) -> Tensor:
    """The greatest value within so many rows and columns, with zeros beyond the border."""
    for axis, reach in zip((-2, -1), reaches, strict=True):
        values, width = F.pad(values, [reach] * 2 if axis == -1 else [0, 0, reach, reach]), 1
        # Each pass doubles the width over which the values are the greatest.
        while shift := min(width, 2 * reach + 1 - width):
            length, width = values.shape[axis] - shift, width + shift
            values = values.narrow(axis, 0, length).maximum(values.narrow(axis, shift, length))
    return values


def smoothed(image: Tensor, sigmas: Sequence[float], weights: Tensor | None = None) -> Tensor:
    """A Gaussian mean in the last axes, of the pixels that there are, by their weights."""
    if weights is not None:
        weights = like(weights, image).expand(image.shape)
        known = torch.where(weights > 0, image, 0) * weights
        return divide(smoothed(known, sigmas), smoothed(weights, sigmas))
    for axis, sigma in zip(last(len(sigmas)), sigmas, strict=True):
        side, reach = image.shape[axis], math.ceil(2.5 * sigma)
        total, share = image.clone(), image.new_ones(side)
        for offset in range(1, min(reach + 1, side)):
            weight = math.exp(-0.5 * (offset / sigma) ** 2)
            for to, source in ((offset, 0), (0, offset)):
                part = image.narrow(axis, source, side - offset)
                total.narrow(axis, to, side - offset).add_(part, alpha=weight)
                share.narrow(0, to, side - offset).add_(weight)
        image = total / along(share, axis)
    return image


def tent_filled(values: Tensor, weights: Tensor, periods: Sequence[int]) -> Tensor:
    """Samples on a lattice, interpolated between. Both arguments are 0 away from the samples."""

    def spread(image: Tensor) -> Tensor:
        for axis, period in zip(last(len(periods)), periods, strict=True):
            side, total = image.shape[axis], image.clone() if period > 1 else image
            for offset in range(1, min(period, side)):
                for to, source in ((offset, 0), (0, offset)):
                    part = image.narrow(axis, source, side - offset)
                    total.narrow(axis, to, side - offset).add_(part, alpha=1 - offset / period)
            image = total
        return image

    share = spread(weights)
    return torch.where(weights > 0, values, spread(values) * divide(torch.ones_like(share), share))
