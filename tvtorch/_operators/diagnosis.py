"""Kernels that are valid, but are hardly what the caller meant."""

import numpy as np
from torch import Tensor

from tvtorch._tensors import like
from tvtorch._types import NDArray

_MOST_LOOKED_AT = 16


def misreading(kernel: Tensor, ndim: int) -> str | None:
    """The warning that the kernel deserves. This reads the host."""
    if max(kernel.shape[-ndim:]) < 5:
        return None
    kernels = like(kernel, kernel).numpy(force=True).reshape(-1, *kernel.shape[-ndim:])
    for values in kernels[:: len(kernels) // _MOST_LOOKED_AT + 1]:
        if fault := _fault(values.squeeze() / values.sum()):
            return f"The kernel {fault}"
    return None


def _fault(kernel: NDArray) -> str | None:
    ranked = np.sort(kernel, None)
    least, low, median, peak = ranked[[0, kernel.size // 10, kernel.size // 2, -1]].tolist()
    corners = kernel[tuple(slice(None, None, side - 1) for side in kernel.shape)]
    if min(median, corners.min()) > 0.85 * peak and least < 0.6 * peak:
        return (
            "looks inverted: dark on a bright ground. If it is, give kernel.max() - kernel, or "
            "invert its picture."
        )
    if median * kernel.size > 0.1 and low > 0.7 * median and peak > 3 * median:
        return (
            f"sits on a background, which holds {min(median * kernel.size, 1):.0%} of its light. "
            "Subtract that, as tvtorch.kernels.from_measurement does."
        )
    if _wraps(np.abs(kernel)):
        return (
            "has its centre in the corner, as an FFT wants it. Move that to index size // 2, as "
            "numpy.fft.fftshift does."
        )
    return None


def _wraps(kernel: NDArray) -> bool:
    """Whether the light gathers about the corner, or leans there and runs on across the edges."""
    about_corner = about_centre = across_edges = across_middle = 0.0
    for axis, side in enumerate(kernel.shape):
        rows = kernel.swapaxes(0, axis).reshape(side, -1)
        distance = np.abs(np.arange(side) - side // 2)
        about_centre += rows.sum(1) @ distance**2
        about_corner += rows.sum(1) @ np.fft.ifftshift(distance) ** 2
        across_edges += np.minimum(rows[0], rows[-1]).sum()
        across_middle += np.minimum(rows[(side - 1) // 2], rows[(side + 1) // 2]).sum()
    return about_corner < (1 if across_edges > 5 * across_middle + 0.01 else 0.44) * about_centre
