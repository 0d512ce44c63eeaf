"""Kernels from pictures of a point."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._tensors import as_result, as_tensor
from tvtorch._types import Array, NDArray
from tvtorch._warnings import warn
from tvtorch.kernels._sampling import check_size, normalized, number, pixel_offsets

# In deviations of the noise: what counts as light, and what counts as another object.
_CLEAR, _SPECK = 3.0, 8.0
# The share of a stack's light that the error of its background may amount to, unremarked.
_MOST_DOUBT = 0.15
# The depths and sides of the boxes in which faint light is looked for.
_WINDOWS = ((1, 3), (1, 7), (1, 15), (3, 15), (5, 31), (11, 31), (21, 63), (63, 127))


def from_measurement(image: Array, size: int | Sequence[int] | None = None) -> Tensor:
    """The kernel in an image of one bead or star, with one, two or three axes.

    The background is the level of the image's rim, near the focus in a stack. Light that is too
    faint to stand out in one pixel, such as a widefield PSF's cone, is kept as its local mean.
    Noise and specks that do not touch the spot are dropped. The centre of mass of the bright part
    is moved to the nearest whole pixel, since interpolating would widen the kernel. Those choices
    are not differentiable, so the result is a constant.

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
    level, noise, error = _background(values)
    values -= level
    regions, count = ndimage.label(values > _CLEAR * noise, np.ones((3,) * values.ndim))
    if count == 0:
        raise ValueError("The measurement has no spot above its background. Crop it to one bead.")
    labels = np.arange(1, count + 1)
    spot = regions == labels[np.argmax(ndimage.sum_labels(values, regions, labels))]
    specks = np.isin(regions, labels[ndimage.maximum(values, regions, labels) > _SPECK * noise])
    ignored = ndimage.binary_dilation(specks & ~spot, iterations=2) & ~spot
    kernel = _with_faint_light(values, spot, ignored, noise, error)

    if values.ndim == 3 and (doubt := error * values.size / kernel.sum()) > _MOST_DOUBT:
        warn(
            f"The bead is dim for its noise, so its faint light is uncertain by {doubt:.0%} of the "
            "whole, and restored levels may be off as much. Average several beads, or crop closer."
        )

    center = np.rint(ndimage.center_of_mass(values * spot)).astype(int)
    if size is None:
        size = (2 * np.abs(np.argwhere(kernel) - center).max(0) + 1).tolist()
    sides = np.broadcast_to(np.asarray(size), kernel.ndim)
    check_size(sides.tolist())
    window = [c + pixel_offsets(n).long().numpy() for c, n in zip(center, sides, strict=True)]
    # Whatever lies outside the image reads the one plane of zeros after it.
    window = [np.where((w >= 0) & (w < n), w, n) for w, n in zip(window, kernel.shape, strict=True)]
    return normalized(torch.from_numpy(np.pad(kernel, (0, 1))[np.ix_(*window)]))


def _background(values: NDArray) -> tuple[float, float, float]:
    """Its level, its noise and the level's error.

    Away from the focus, a widefield PSF spreads light to the rim.
    """
    if values.ndim == 3 and min(values.shape[1:]) > 2:
        focus, reach = values.std((1, 2)).argmax(), len(values) // 16
        values = values[max(focus - reach, 0) : focus + reach + 1]
    rim = np.ones(values.shape[-2:], dtype=bool)
    widths = [max(side // 16, 1) if side > 2 else 0 for side in rim.shape]
    rim[tuple(slice(w, n - w) for w, n in zip(widths, rim.shape, strict=True))] = False
    samples = values[..., rim] if rim.any() else values
    distance = np.abs(samples - np.median(samples))
    # A median of whole counts is off by up to half a count, which adds up over a stack.
    usual = samples[distance <= 4 * np.quantile(distance, 0.7)]
    level, noise = np.median(samples) + (usual - np.median(samples)).mean(), float(usual.std())
    return float(level), noise, noise / math.sqrt(usual.size)


def _with_faint_light(
    values: NDArray, spot: NDArray, ignored: NDArray, noise: float, error: float
) -> NDArray:
    """Grow the spot by ever wider means of what is left, wherever those stand out of the noise."""
    from scipy import ndimage

    kernel, taken = values * spot, spot
    for depth, side in _WINDOWS:
        window, left = (depth, side, side)[-values.ndim :], ~taken & ~ignored
        total, count = (
            ndimage.uniform_filter(v, window, mode="constant") * math.prod(window)
            for v in (values * left, left * 1.0)
        )
        count = count.round().clip(1)
        doubt = np.hypot(noise * np.sqrt(count), error * count)
        clear = left & (total > _CLEAR * doubt + 1e-9 * kernel.max())
        grown = ndimage.binary_propagation(taken, np.ones((3,) * values.ndim), taken | clear)
        kernel, taken = np.where(grown & ~taken, total / count, kernel), grown
    return kernel


def resample(
    kernel: Array,
    spacing: Sequence[Tensor | float] | Tensor | float,
    new_spacing: Sequence[Tensor | float] | Tensor | float,
) -> Tensor:
    """The same blur on other pixels, with the same sum, about the same centre.

    Each new pixel has the light that falls on it, by a monotone cubic through the cumulative sum.

    Args:
        kernel: Its centre is index ``size // 2``.
        spacing: The length of its pixels along each of its last axes, or one for all its axes.
        new_spacing: Likewise, in the same unit.

    Examples:
        >>> fine = tvtorch.kernels.gaussian(4.0)
        >>> tvtorch.kernels.resample(fine, 0.05, 0.1).shape
        torch.Size([13, 13])
    """
    tensor = as_tensor(kernel, "kernel")
    values = tensor.double()
    old, new = (_lengths(value) for value in (spacing, new_spacing))
    counts = {len(lengths) for lengths in (old, new) if isinstance(lengths, list)} or {values.ndim}
    if len(counts) > 1 or max(counts) > values.ndim or not values.isfinite().all():
        raise ValueError(
            f"The spacings are {spacing} and {new_spacing}, for a kernel of shape "
            f"{tuple(values.shape)}. Give finite values, and one length for each blurred axis."
        )
    old, new = (v if isinstance(v, list) else [v] * max(counts) for v in (old, new))
    ratios = {
        axis: number("new_spacing", new[axis]) / number("spacing", old[axis])
        for axis in range(-len(old), 0)
    }
    scales = {axis: ratio.item() for axis, ratio in ratios.items()}
    check_size([n / scales.get(i - values.ndim, 1) for i, n in enumerate(values.shape)])
    # The axes that shrink go first, so that no step is larger than the kernel or the result.
    for axis in sorted(ratios, key=lambda axis: scales[axis] < 1):
        if scales[axis] != 1 or ratios[axis].requires_grad:
            values = _rebinned(values.movedim(axis, -1), ratios[axis].to(values)).movedim(-1, axis)
    return as_result(values, tensor)


def _lengths(spacing: Any) -> Any:
    """A list of lengths, or one length."""
    return (
        list(spacing)
        if isinstance(spacing, Sequence) or getattr(spacing, "ndim", 0) > 0
        else spacing
    )


def _rebinned(values: Tensor, ratio: Tensor) -> Tensor:
    """Along the last axis, by Fritsch and Butland's cubic. SciPy's has no gradient."""
    side, sums = values.shape[-1], F.pad(values.cumsum(-1), (1, 0))
    before, after = values[..., :-1], values[..., 1:]
    agree = before * after > 0
    inner = torch.where(agree, 2 * before * after / (before + after).where(agree, 1), 0)

    def at_end(own: Tensor, next_: Tensor) -> Tensor:
        slope = (3 * own - next_) / 2
        steep = (own * next_ < 0) & (slope.abs() > 3 * own.abs())
        return torch.where(slope * own <= 0, 0, slope.where(~steep, 3 * own))

    first, final = (
        at_end(values[..., [i]], values[..., [j]]) for i, j in ((0, 1 % side), (-1, -2 % side))
    )
    slopes = torch.cat([first, inner, final], -1)
    reach = math.ceil((side // 2 + 0.5) / ratio.item() - 0.5 - 1e-9)
    edges = (torch.arange(-reach, reach + 2).to(values) - 0.5) * ratio + side // 2 + 0.5
    edges = edges.clamp(0, side)
    index = edges.detach().floor().long().clamp_max(side - 1)
    t, rise = edges - index, values[..., index]
    bend = (slopes[..., index] - rise) * (1 - t) - (slopes[..., index + 1] - rise) * t
    return (sums[..., index] + t * (rise + (1 - t) * bend)).diff()
