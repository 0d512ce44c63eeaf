"""The functions of `blind.scene_prior`, each in one pass."""

import torch
from torch import Tensor

from tvtorch._backends.cpu.calls import arrays
from tvtorch._backends.cpu.runtime import Array, compiled, empty
from tvtorch._backends.cpu.threads import parallel


def precision(x: Tensor, noise: Tensor, *constants: float) -> Tensor:
    planes, noises = arrays(x[:, 0], noise.flatten().expand(len(x)))
    (count, height, width), scalar = planes.shape, planes.dtype.type
    out = empty((count, 3, height, width), planes.dtype)
    arguments = planes, noises, *map(scalar, constants), out
    parallel(_precision, count * height, 3 * x.numel(), *arguments, scratch=5 * (width + 2))
    return torch.from_numpy(out)


def pull(precision: Tensor, x: Tensor) -> Tensor:
    planes, weights = arrays(x[:, 0], precision)
    (count, height, width), out = planes.shape, empty(planes.shape, planes.dtype)
    parallel(_pull, count * height, x.numel(), planes, weights, out, scratch=2 * width)
    return torch.from_numpy(out)[:, None]


def mean_variance(precisions: Tensor, weights: Tensor, forms: Tensor, gains: Tensor) -> Tensor:
    arguments = arrays(precisions, weights[:, 0], forms, gains[:, 0].expand(len(weights), -1))
    out = empty(arguments[3].shape, arguments[3].dtype)
    parallel(_mean_variance, len(out), out.size * weights.shape[2], *arguments, out)
    return torch.from_numpy(out)[:, None]


def warm_up(dtype: torch.dtype) -> None:
    x = torch.ones(2, 1, 8, 8, dtype=dtype, device="cpu")
    found = precision(x, x[:, 0, 0, 0], 1, 1, 1)
    pull(found, x)
    mean_variance(found[:, :, 0], x[:, :, 0], found[0, :, 0], x[:, :, 0])


@compiled
def _slopes(plane: Array, i: int, across: Array, down: Array) -> None:
    row, below = plane[i], plane[(i + 1) % len(plane)]
    for j in range(len(row) - 1):
        across[j] = row[j + 1] - row[j]
    across[len(row) - 1] = row[0] - row[-1]
    for j in range(len(row)):
        down[j] = below[j] - row[j]


@compiled
def _precision(
    start: int,
    stop: int,
    x: Array,
    noises: Array,
    neighbour: float,
    floor: float,
    roundness: float,
    out: Array,
    room: Array,
) -> None:
    (height, width), one = x.shape[1:], x.dtype.type(1)
    pitch, total = width + 2, one + neighbour + neighbour
    xx, yy, xy, across, down = (
        room,
        room[pitch:],
        room[2 * pitch :],
        room[3 * pitch :],
        room[4 * pitch :],
    )
    for line in range(start, stop):
        n, i = divmod(line, height)
        for j in range(3 * pitch):
            room[j] = 0
        for offset in range(-1, 2):
            _slopes(x[n], (i + offset) % height, across, down)
            weight = (neighbour if offset else one) / (total * total)
            for j in range(width):
                xx[j + 1] += weight * across[j] * across[j]
                yy[j + 1] += weight * down[j] * down[j]
                xy[j + 1] += weight * across[j] * down[j]
        for part in range(3):
            sums, mean = room[part * pitch :], out[n, part, i]
            sums[0], sums[width + 1] = sums[width], sums[1]
            for j in range(width):
                mean[j] = sums[j + 1] + neighbour * (sums[j] + sums[j + 2])
        _invert(out[n, 0, i], out[n, 1, i], out[n, 2, i], noises[n], floor, roundness)


@compiled
def _invert(xx: Array, yy: Array, xy: Array, noise: float, floor: float, roundness: float) -> None:
    for j in range(len(xx)):
        least = floor * noise + roundness * (xx[j] + yy[j])
        first, second = xx[j] + least, yy[j] + least
        determinant = first * second - xy[j] * xy[j]
        scale = noise / (determinant + determinant)
        xx[j], yy[j], xy[j] = scale * second, scale * first, -scale * xy[j]


@compiled
def _pull(start: int, stop: int, x: Array, precision: Array, out: Array, room: Array) -> None:
    height, width = x.shape[1:]
    across, down = room[:width], room[width:]
    for line in range(start, stop):
        n, i = divmod(line, height)
        row = out[n, i]
        if line == start or i == 0:
            _weighted_slopes(x[n], precision[n], (i - 1) % height, across, down)
        for j in range(width):
            row[j] = down[j]
        _weighted_slopes(x[n], precision[n], i, across, down)
        row[0] += across[-1] - across[0] - down[0]
        for j in range(width - 1):
            row[j + 1] += across[j] - across[j + 1] - down[j + 1]


@compiled
def _weighted_slopes(plane: Array, precision: Array, i: int, across: Array, down: Array) -> None:
    xx, yy, xy = precision[0, i], precision[1, i], precision[2, i]
    _slopes(plane, i, across, down)
    for j in range(len(xx)):
        a, d = across[j], down[j]
        across[j], down[j] = xx[j] * a + xy[j] * d, yy[j] * d + xy[j] * a


@compiled
def _mean_variance(
    start: int,
    stop: int,
    precisions: Array,
    weights: Array,
    forms: Array,
    gains: Array,
    out: Array,
    _: Array,
) -> None:
    first, second, third = forms[0], forms[1], forms[2]
    for n in range(start, stop):
        mean, gain = out[n], gains[n]
        for j in range(len(mean)):
            mean[j] = 0
        for i in range(weights.shape[1]):
            xx, yy, xy = precisions[n, 0, i], precisions[n, 1, i], precisions[n, 2, i]
            weight = weights[n, i]
            for j in range(len(mean)):
                mean[j] += weight / (xx * first[j] + yy * second[j] + xy * third[j] + gain[j])
