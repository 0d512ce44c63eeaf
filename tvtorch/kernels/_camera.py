"""The blurs of cameras. A parameter that is a tensor gets a gradient."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tvtorch._tensors import root
from tvtorch.kernels._sampling import check_size, normalized, number, pixel_offsets

_DISK_SAMPLES = 9
# A long path is drawn in parts of so many values, which bounds the memory.
_MOST_AT_ONCE = 2**20


def gaussian(
    sigma: Tensor | float | Sequence[Tensor | float],
    size: int | Sequence[int] | None = None,
    *,
    ndim: int = 2,
) -> Tensor:
    """A sampled Gaussian, ``exp(-r² / 2σ²)``.

    Args:
        sigma: The standard deviation in pixels, or one for each axis.
        size: The side, or one for each axis. By default it holds three deviations each way.
        ndim: The number of axes, where ``sigma`` is one number.

    Examples:
        >>> tvtorch.kernels.gaussian(2.0).shape
        torch.Size([13, 13])
        >>> tvtorch.kernels.gaussian((3.0, 1.0, 1.0)).shape
        torch.Size([19, 7, 7])
    """
    given: Any = sigma
    several = isinstance(sigma, Sequence) or math.prod(getattr(sigma, "shape", ())) > 1
    sigmas = [number("sigma", value) for value in (given if several else [given] * ndim)]
    if size is None:
        size = [2 * math.ceil(3 * deviation.item()) + 1 for deviation in sigmas]
    sides = list(size) if isinstance(size, Sequence) else [size] * len(sigmas)
    if len(sides) != len(sigmas):
        raise ValueError(f"size has {len(sides)} sides for {len(sigmas)} axes. Give one for each.")
    check_size(sides)
    kernel = torch.ones((), dtype=torch.float64)
    for deviation, side in zip(sigmas, sides, strict=True):
        line = torch.exp(-0.5 * (pixel_offsets(side, deviation) / deviation) ** 2)
        kernel = kernel.to(line)[..., None] * line
    return normalized(kernel)


def disk(radius: Tensor | float, size: int | None = None) -> Tensor:
    """Defocus: each pixel weighs the share of it that a circle of this radius covers.

    For a number, the share is counted on 9 × 9 points. For a tensor it is the exact area, which is
    smooth in the radius.

    Examples:
        >>> tvtorch.kernels.disk(4).shape
        torch.Size([9, 9])
    """
    length = number("radius", radius)
    if size is None:
        size = 2 * math.ceil(length.item() - 0.5) + 1
    check_size([size] * 2)
    offsets = pixel_offsets(size, length)
    if isinstance(radius, Tensor):
        edges = torch.cat([offsets - 0.5, offsets[-1:] + 0.5])
        return normalized(_area_to_corner(edges, length).diff(dim=0).diff(dim=1).clamp_min(0))
    lines = offsets + pixel_offsets(_DISK_SAMPLES)[:, None] / _DISK_SAMPLES
    counts = torch.zeros(size, size, dtype=torch.int64)
    for down, across in itertools.product(lines, repeat=2):
        counts += torch.hypot(down[:, None], across) <= length
    return normalized(counts)


def _area_to_corner(edges: Tensor, radius: Tensor) -> Tensor:
    """The unit disc's signed area between the axes and each corner, for edges over the radius."""
    # Staying just inside the rim keeps the derivatives of the root and the arcsine finite.
    places = (edges / radius).abs().clamp_max(1 - 1e-12)
    down, across = places[:, None], places

    def under_rim(x: Tensor) -> Tensor:
        return (x * (1 - x * x).sqrt() + x.asin()) / 2

    cut = under_rim(down) + under_rim(across) - math.pi / 4
    area = torch.where(down.square() + across.square() <= 1, down * across, cut)
    return area * edges.sign()[:, None] * edges.sign()


def motion(length: Tensor | float, angle: Tensor | float = 0.0) -> Tensor:
    """Straight motion over ``length`` pixels, ``angle`` degrees anticlockwise from horizontal.

    Examples:
        >>> tvtorch.kernels.motion(3)[1]
        tensor([0.3333, 0.3333, 0.3333])
    """
    reach = (number("length", length) - 1).clamp_min(0) / 2
    turn = number("angle", angle, positive=False).deg2rad()
    side = 2 * math.ceil(reach.item()) + 1
    check_size([side] * 2)
    offsets = pixel_offsets(side, reach if isinstance(length, Tensor) else turn)
    right, up, cos, sin = offsets, -offsets[:, None], turn.cos(), turn.sin()
    beyond_end = ((right * cos + up * sin).abs() - reach).clamp_min(0)
    weights = 1 - root(beyond_end.square() + (up * cos - right * sin).square())
    return normalized(weights.where(weights > 1e-12, 0))  # Less than that is rounding.


def random_shake(size: int = 21, *, generator: torch.Generator | None = None) -> Tensor:
    """Camera shake: a smooth random path, walked at uneven speed, in a square of this side.

    The randomness comes from ``generator``, or from torch's own.

    Examples:
        >>> tvtorch.kernels.random_shake(15).shape
        torch.Size([15, 15])
    """
    check_size([size] * 2)
    offsets = pixel_offsets(size)
    harmonics = torch.arange(1, 13, dtype=torch.float64)
    smoothness, fill = torch.rand(2, generator=generator).tolist()
    amplitudes = torch.randn(12, 2, generator=generator, dtype=torch.float64)
    phases = 2 * math.pi * torch.rand(12, 2, generator=generator, dtype=torch.float64)
    time = torch.linspace(0, math.pi, 32 * size, dtype=torch.float64)
    waves = torch.cos(time[:, None, None] * harmonics[:, None] + phases)
    path = (waves * amplitudes / harmonics[:, None] ** (1.3 + smoothness)).sum(1)
    path = path - path.mean(0)
    path = path * (0.7 + 0.3 * fill) * ((size - 1) // 2) / path.abs().max()
    kernel = path.new_zeros(size, size)
    for part in path.split(_MOST_AT_ONCE // size):
        rows, columns = (1 - (part.T[..., None] - offsets).abs()).clamp_min(0)
        kernel += rows.T @ columns
    return normalized(kernel)
