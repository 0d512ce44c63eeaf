"""The light that lies under an image: a smooth floor, which its objects do not raise."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._inputs.statistics import measure
from tvtorch._operators.filters import smoothed
from tvtorch._tensors import divide, like, root
from tvtorch._tv.sensors import mean_frame
from tvtorch._tv.task import Task

_CELL, _ROUNDS = 3, 20
# By how many deviations a cell may lie above the floor, and still count in full.
_TOLERANCE = 0.35
# Over how many cells the floor varies.
_SMOOTHNESS = 3.0
_POOLS = (F.avg_pool1d, F.avg_pool2d, F.avg_pool3d)


def background_of(task: Task) -> Tensor:
    """A map, like the sky. For a volume it is one level, since haze fills the dark there."""
    (image, weights), ndim, noise = mean_frame(task), task.blur.ndim, task.options.noise
    sides, batch = image.shape[-ndim:], image.shape[:-ndim]
    # A cell follows the kernel's size, so that the floor is smoother than any blurred point.
    cell = max(_CELL, min(max(task.blur.taps) // 8, 2 * _CELL))

    def pooled(values: Tensor) -> Tensor:
        window = [min(cell, side) for side in sides]
        return _POOLS[ndim - 1](values.reshape(-1, 1, *sides), window, ceil_mode=True)

    if weights is None:
        means, share = pooled(image), None
    else:
        valid = (weights > 0).expand(image.shape)
        share = pooled(like(valid, image))
        means = divide(pooled(image.where(valid, 0)), share)
    lifted = image if task.pedestal is None else image + task.pedestal
    found = task.measured or measure(lifted, ndim, weights, noise, robust=True)
    read_noise = 0.0 if task.pedestal is None else task.pedestal
    read_noise = like(read_noise, image).expand(*batch, *[1] * ndim).reshape(-1, *[1] * (ndim + 1))
    error, level = (
        v.expand(*batch, *[1] * ndim).reshape(-1, *[1] * (ndim + 1))
        for v in (found.noise, found.mean)
    )
    error, axes = error / math.sqrt(cell**ndim * task.blur.samples), tuple(range(2, 2 + ndim))

    def spread(values: Tensor) -> Tensor:
        if ndim < 3:
            return smoothed(values, [_SMOOTHNESS] * ndim, share)
        weights = torch.ones_like(values) if share is None else share
        return divide((values * weights).sum(axes, keepdim=True), weights.sum(axes, keepdim=True))

    def clipped(floor: Tensor) -> Tensor:
        light = (floor + read_noise).clamp_min(0)
        local = (divide(light, level) + 1e-12).sqrt() if noise == "poisson" else 1
        # A crowd of stars passes for noise, but leaves the scatter below the floor as it is.
        scatter = root(2 * spread((floor - means).clamp_min(0).square()))
        return means.minimum(floor + _TOLERANCE * scatter.minimum(error * local))

    floor = spread(means)
    for _ in range(_ROUNDS * (1 if ndim < 3 else 5)):
        floor = spread(clipped(floor))
    # Smoothing the floor itself has worn down its slopes, which smoothing the residual does not.
    for _ in range(_ROUNDS):
        floor = floor + spread(spread(clipped(floor) - floor))
    if ndim == 3:
        return floor.view(*batch, 1, 1, 1)
    return F.interpolate(floor, sides, mode=("linear", "bilinear")[ndim - 1]).view(image.shape)
