"""An operator as a field of kernels, which can go on into the margin that a photograph hides."""

import math

import torch
from torch import Tensor

from tvtorch._operators.base import Map, keeping_shape
from tvtorch._operators.field import KernelField
from tvtorch._operators.grid import GridBlur
from tvtorch._photo.accept import Photograph
from tvtorch._tensors import divide, like

# The share of a response that may fall outside its kernel.
_LOST = 0.002
_MOST_SAMPLES = 24  # Along a side.


def field_of(operator: Map, photograph: Photograph) -> KernelField:
    """Any operator but a grid is sampled, and is itself applied wherever it sees only the image."""
    image, stacked = photograph.container.tensor, photograph.shot.image
    if type(operator) is GridBlur:
        return field_of_grid(operator, stacked)
    local = _local_kernels(operator, image)
    kernels = torch.stack([photograph.stacked(k) for k in local.flatten(0, 1)], 2)
    for axis in (0, 1):
        first = kernels.narrow(axis, 0, 1)
        kernels = first if (kernels == first).all() else kernels
    gains = keeping_shape(operator, torch.ones_like(stacked).view(image.shape))

    def exact(x: Tensor) -> Tensor:
        return divide(operator(x.reshape(image.shape)), gains).reshape(x.shape)

    field = KernelField.on_cells(kernels.unflatten(2, local.shape[:2]), image.shape[-2:])
    return field._replace(exact=exact)


def field_of_grid(grid: GridBlur, image: Tensor) -> KernelField:
    return KernelField.on_cells(like(grid.kernels, image)[None, None], image.shape[-2:])


def _local_kernels(operator: Map, image: Tensor) -> Tensor:
    """``(rows, columns, ..., h, w)`` for a ``(..., H, W)`` image."""
    sides = image.shape[-2:]
    reach = _reach(operator, image)
    side = max(math.ceil(max(sides) / _MOST_SAMPLES), 16, 2 * reach + 2)
    counts = [max(n // side, 1) for n in sides]
    rows, columns = (
        [n * (2 * i + 1) // (2 * count) for i in range(count)]
        for n, count in zip(sides, counts, strict=True)
    )
    response = torch.nn.functional.pad(_response(operator, image, rows, columns), [reach] * 4)
    taps = 2 * reach + 1
    kernels = torch.stack(
        [torch.stack([response[..., i : i + taps, j : j + taps] for j in columns]) for i in rows]
    )
    return kernels / kernels.sum((-2, -1), keepdim=True)


def _response(operator: Map, image: Tensor, rows: list[int], columns: list[int]) -> Tensor:
    points = like(torch.zeros_like(image), image)
    for row in rows:
        points[..., row, columns] = 1
    return keeping_shape(operator, points)


@torch.no_grad()
def _reach(operator: Map, image: Tensor) -> int:
    """How far the light of a pixel spreads, at the centre and towards the corners."""
    height, width = image.shape[-2:]
    down, across = (torch.arange(n, device=image.device) for n in (height, width))
    reach = 0
    for i, j in ((3, 3), (1, 1), (1, 5), (5, 1), (5, 5)):
        row, column = height * i // 6, width * j // 6
        light = _response(operator, image, [row], [column]).abs().reshape(-1, height, width).sum(0)
        if not 0 < light.sum() < math.inf:
            raise ValueError("The operator gives no finite light for a pixel. Give a blur.")
        distance = torch.maximum(_apart(down, row)[:, None], _apart(across, column))
        rings = light.new_zeros(max(height, width)).index_add(
            0, distance.flatten(), light.flatten()
        )
        reach = max(reach, int((rings.cumsum(0) < (1 - _LOST) * light.sum()).sum()))
    return reach + 1


def _apart(places: Tensor, place: int) -> Tensor:
    """The shorter way round, since a periodic operator wraps."""
    distance = (places - place).abs()
    return torch.minimum(distance, len(places) - distance)
