"""Kernels that are valid, but are hardly what the caller meant."""

import numpy as np
from torch import Tensor

from tvtorch._tensors import like, readable
from tvtorch._types import NDArray
from tvtorch._warnings import warn

_MOST_LOOKED_AT = 16


def warn_if_misread(kernel: Tensor, ndim: int) -> None:
    """This reads the host."""
    if not readable(kernel) or max(kernel.shape[-ndim:]) < 5:
        return
    kernels = like(kernel, kernel).numpy(force=True).reshape(-1, *kernel.shape[-ndim:])
    for values in kernels[:: len(kernels) // _MOST_LOOKED_AT + 1]:
        if fault := _fault(values.squeeze() / values.sum()):
            warn(f"The kernel {fault}")
            return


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
    about_corner = about_centre = 0.0
    for axis, side in enumerate(kernel.shape):
        profile = np.abs(kernel).swapaxes(0, axis).reshape(side, -1).sum(1)
        distance = np.abs(np.arange(side) - side // 2)
        about_centre += profile @ distance**2
        about_corner += profile @ np.fft.ifftshift(distance) ** 2
    if about_corner < 0.44 * about_centre:
        return (
            "has its centre in the corner, as an FFT wants it. Move that to index size // 2, as "
            "numpy.fft.fftshift does."
        )
    return None
