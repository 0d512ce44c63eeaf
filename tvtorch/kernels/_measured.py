"""Kernels from pictures of a point."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tvtorch._tensors import as_result, as_tensor
from tvtorch._types import Array
from tvtorch.kernels._sampling import check_positive, normalized, pixel_offsets


def from_measurement(image: Array, size: int | Sequence[int] | None = None) -> Tensor:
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
    window = [c + n + pixel_offsets(n).long().numpy() for c, n in zip(center, sides, strict=True)]
    return normalized(torch.from_numpy(np.pad(spot, [(n, n) for n in sides])[np.ix_(*window)]))


def resample(
    kernel: Array, spacing: Sequence[float] | float, new_spacing: Sequence[float] | float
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
    from scipy.interpolate import PchipInterpolator

    tensor = as_tensor(kernel, "kernel")
    values = tensor.double().numpy(force=True)
    lengths = [np.asarray(length, float) for length in (spacing, new_spacing)]
    counts = {length.size for length in lengths if length.ndim} or {values.ndim}
    if len(counts) > 1 or max(counts) > values.ndim or not np.isfinite(values).all():
        raise ValueError(
            f"The spacings are {spacing} and {new_spacing}, for a kernel of shape {values.shape}. "
            "Give finite values, and one length for each blurred axis."
        )
    old, new = (np.broadcast_to(length, max(counts)) for length in lengths)
    for axis in range(-len(old), 0):
        check_positive("spacing", old[axis])
        check_positive("new_spacing", new[axis])
        side, ratio = values.shape[axis], new[axis] / old[axis]
        if ratio != 1:
            edges = np.arange(side + 1) - side // 2 - 0.5
            reach = math.ceil(-edges[0] / ratio - 0.5 - 1e-9)
            wanted = ((np.arange(-reach, reach + 2) - 0.5) * ratio).clip(edges[0], edges[-1])
            sums = np.insert(values.cumsum(axis), 0, 0, axis)
            values = np.diff(PchipInterpolator(edges, sums, axis)(wanted), axis=axis)
    return as_result(torch.from_numpy(values), tensor).to(tensor.device)
