"""The blurs of cameras."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from tvtorch.kernels._sampling import check_positive, normalized, pixel_offsets


def gaussian(
    sigma: float | Sequence[float], size: int | Sequence[int] | None = None, *, ndim: int = 2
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
    sigmas = list(sigma) if isinstance(sigma, Sequence) else [sigma] * ndim
    for deviation in sigmas:
        check_positive("sigma", deviation)
    if size is None:
        size = [2 * math.ceil(3 * deviation) + 1 for deviation in sigmas]
    sides = list(size) if isinstance(size, Sequence) else [size] * len(sigmas)
    if len(sides) != len(sigmas):
        raise ValueError(f"size has {len(sides)} sides for {len(sigmas)} axes. Give one for each.")
    kernel = torch.ones((), dtype=torch.float64)
    for deviation, side in zip(sigmas, sides, strict=True):
        kernel = kernel[..., None] * torch.exp(-0.5 * (pixel_offsets(side) / deviation) ** 2)
    return normalized(kernel)


def disk(radius: float, size: int | None = None) -> Tensor:
    """Defocus: each pixel weighs the share of it that a circle of this radius covers.

    Examples:
        >>> tvtorch.kernels.disk(4).shape
        torch.Size([9, 9])
    """
    check_positive("radius", radius)
    if size is None:
        size = 2 * math.ceil(radius - 0.5) + 1
    samples = 9
    fine = (pixel_offsets(size)[:, None] + pixel_offsets(samples) / samples).flatten()
    inside = torch.hypot(fine[:, None], fine) <= radius
    return normalized(inside.view(size, samples, size, samples).sum((1, 3)))


def motion(length: float, angle: float = 0.0) -> Tensor:
    """Straight motion over ``length`` pixels, ``angle`` degrees anticlockwise from horizontal.

    Examples:
        >>> tvtorch.kernels.motion(3)[1]
        tensor([0.3333, 0.3333, 0.3333])
    """
    check_positive("length", length)
    if not math.isfinite(angle):
        raise ValueError(f"angle is {angle}. Give a finite number of degrees.")
    reach = max(length - 1, 0) / 2
    offsets = pixel_offsets(2 * math.ceil(reach) + 1)
    right, up = offsets, -offsets[:, None]
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    beyond_end = ((right * cos + up * sin).abs() - reach).clamp_min(0)
    distance = torch.hypot(beyond_end, up * cos - right * sin)
    return normalized((1 - distance).clamp_min(0).round(decimals=12))


def random_shake(size: int = 21, *, generator: torch.Generator | None = None) -> Tensor:
    """Camera shake: a smooth random path, walked at uneven speed, in a square of this side.

    The randomness comes from ``generator``, or from torch's own.

    Examples:
        >>> tvtorch.kernels.random_shake(15).shape
        torch.Size([15, 15])
    """
    pixel_offsets(size)
    harmonics = torch.arange(1, 13, dtype=torch.float64)
    smoothness, fill = torch.rand(2, generator=generator).tolist()
    amplitudes = torch.randn(12, 2, generator=generator, dtype=torch.float64)
    phases = 2 * math.pi * torch.rand(12, 2, generator=generator, dtype=torch.float64)
    time = torch.linspace(0, math.pi, 32 * size, dtype=torch.float64)
    waves = torch.cos(time[:, None, None] * harmonics[:, None] + phases)
    path = (waves * amplitudes / harmonics[:, None] ** (1.3 + smoothness)).sum(1)
    path = path - path.mean(0)
    path = path * (0.7 + 0.3 * fill) * ((size - 1) // 2) / path.abs().max()
    rows, columns = (1 - (path.T[..., None] - pixel_offsets(size)).abs()).clamp_min(0)
    return normalized(rows.T @ columns)
