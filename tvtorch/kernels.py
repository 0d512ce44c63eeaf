"""Common blur kernels: float32 tensors that sum to 1, centred on index ``size // 2``."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

__all__ = ["disk", "from_measurement", "gaussian", "motion", "random_shake"]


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
        _check_positive("sigma", deviation)
    if size is None:
        size = [2 * math.ceil(3 * deviation) + 1 for deviation in sigmas]
    sides = list(size) if isinstance(size, Sequence) else [size] * len(sigmas)
    if len(sides) != len(sigmas):
        raise ValueError(f"size has {len(sides)} sides for {len(sigmas)} axes. Give one for each.")
    kernel = torch.ones((), dtype=torch.float64)
    for deviation, side in zip(sigmas, sides, strict=True):
        kernel = kernel[..., None] * torch.exp(-0.5 * (_offsets(side) / deviation) ** 2)
    return _normalized(kernel)


def disk(radius: float, size: int | None = None) -> Tensor:
    """Defocus: each pixel weighs the share of it that a circle of this radius covers.

    Examples:
        >>> tvtorch.kernels.disk(4).shape
        torch.Size([9, 9])
    """
    _check_positive("radius", radius)
    if size is None:
        size = 2 * math.ceil(radius - 0.5) + 1
    samples = 9
    fine = (_offsets(size)[:, None] + _offsets(samples) / samples).flatten()
    inside = torch.hypot(fine[:, None], fine) <= radius
    return _normalized(inside.view(size, samples, size, samples).sum((1, 3)))


def motion(length: float, angle: float = 0.0) -> Tensor:
    """Straight motion over ``length`` pixels, ``angle`` degrees anticlockwise from horizontal.

    Examples:
        >>> tvtorch.kernels.motion(3)[1]
        tensor([0.3333, 0.3333, 0.3333])
    """
    _check_positive("length", length)
    if not math.isfinite(angle):
        raise ValueError(f"angle is {angle}. Give a finite number of degrees.")
    reach = max(length - 1, 0) / 2
    offsets = _offsets(2 * math.ceil(reach) + 1)
    right, up = offsets, -offsets[:, None]
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    beyond_end = ((right * cos + up * sin).abs() - reach).clamp_min(0)
    distance = torch.hypot(beyond_end, up * cos - right * sin)
    return _normalized((1 - distance).clamp_min(0).round(decimals=12))


def random_shake(size: int = 21, *, generator: torch.Generator | None = None) -> Tensor:
    """Camera shake: a smooth random path, walked at uneven speed, in a square of this side.

    The randomness comes from ``generator``, or from torch's own.

    Examples:
        >>> tvtorch.kernels.random_shake(15).shape
        torch.Size([15, 15])
    """
    _offsets(size)
    harmonics = torch.arange(1, 13, dtype=torch.float64)
    smoothness, fill = torch.rand(2, generator=generator).tolist()
    amplitudes = torch.randn(12, 2, generator=generator, dtype=torch.float64)
    phases = 2 * math.pi * torch.rand(12, 2, generator=generator, dtype=torch.float64)
    time = torch.linspace(0, math.pi, 32 * size, dtype=torch.float64)
    waves = torch.cos(time[:, None, None] * harmonics[:, None] + phases)
    path = (waves * amplitudes / harmonics[:, None] ** (1.3 + smoothness)).sum(1)
    path = path - path.mean(0)
    path = path * (0.7 + 0.3 * fill) * ((size - 1) // 2) / path.abs().max()
    rows, columns = (1 - (path.T[..., None] - _offsets(size)).abs()).clamp_min(0)
    return _normalized(rows.T @ columns)


def from_measurement(image: Any, size: int | Sequence[int] | None = None) -> Tensor:
    """The kernel in an image of one bead or star, with one, two or three axes.

    The background is the median of the image's border. Whatever is within three noise deviations
    of it is dropped, and so are specks that do not touch the spot. The centre of mass is moved to
    the nearest whole pixel, since interpolating would widen the kernel.

    Args:
        image: A tensor or array, with some background around the spot.
        size: The side of the result, or one for each axis. By default it just holds the spot.

    Examples:
        >>> bead = torch.full((32, 32), 100.0)
        >>> bead[4:9, 20:25] += 900 * tvtorch.kernels.gaussian(1.0, 5)
        >>> tvtorch.kernels.from_measurement(bead).shape
        torch.Size([5, 5])
    """
    from scipy import ndimage

    values = np.array(
        image.detach().cpu().double().numpy() if isinstance(image, Tensor) else image, dtype=float
    )
    if not 1 <= values.ndim <= 3 or values.size == 0 or not np.isfinite(values).all():
        raise ValueError(
            f"The measurement, of shape {values.shape}, is not a finite image with 1 to 3 axes. "
            "Crop it to one bead, in one channel, and replace any NaN."
        )
    border = np.ones(values.shape, dtype=bool)
    border[tuple(slice(1, -1) if side > 2 else slice(None) for side in values.shape)] = False
    background = values[border] if border.any() else values
    values -= np.median(background)
    noise = 1.4826 * np.median(np.abs(background - np.median(background)))
    regions, count = ndimage.label(values > 3 * noise, np.ones((3,) * values.ndim))
    if count == 0:
        raise ValueError("The measurement has no spot above its background. Crop it to one bead.")
    brightest = 1 + np.argmax(ndimage.sum_labels(values, regions, range(1, count + 1)))
    spot = np.where(regions == brightest, values, 0)

    center = np.rint(ndimage.center_of_mass(spot)).astype(int)
    if size is None:
        size = (2 * np.abs(np.argwhere(spot) - center).max(0) + 1).tolist()
    sides = np.broadcast_to(np.asarray(size), spot.ndim)
    window = [c + n + _offsets(n).long().numpy() for c, n in zip(center, sides, strict=True)]
    return _normalized(torch.from_numpy(np.pad(spot, [(n, n) for n in sides])[np.ix_(*window)]))


def _offsets(size: int) -> Tensor:
    if size < 1 or size != int(size):
        raise ValueError(f"size is {size}. Give a whole number of pixels, 1 or more.")
    return torch.arange(size, dtype=torch.float64) - size // 2


def _normalized(kernel: Tensor) -> Tensor:
    return (kernel / kernel.sum()).float()


def _check_positive(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} is {value}. Give a number of pixels above 0.")
