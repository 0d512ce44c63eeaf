"""The same blur everywhere."""

import torch
from torch import Tensor

from tvtorch._operators.base import Linear, Operator
from tvtorch._operators.boundary import BOUNDARIES, extend, fold, pad_to, ring
from tvtorch._operators.kernel import Kernel, fitted
from tvtorch._operators.spectra import fast_length, power, transfer
from tvtorch._tensors import check_choice, cropped, last
from tvtorch._types import Array, Extension


class Convolution(Operator):
    """``k ∗ x``, centred on index ``size // 2`` as ``scipy.ndimage.convolve`` has it.

    Args:
        kernel: ``(w,)``, ``(h, w)``, ``(B or 1, C or 1, h, w)`` or ``(B or 1, C or 1, d, h, w)``.
            It is normalised to sum 1, and may be larger than the image.
        boundary: ``"periodic"``, ``"reflect"`` (the edge pixel is repeated) or ``"zero"``.
        ndim: The number of blurred axes, which a kernel with three axes leaves open.

    Examples:
        >>> blur = tvtorch.Convolution(torch.tensor([1.0, 2.0, 1.0]), boundary="zero")
        >>> blur(torch.tensor([4.0, 8.0, 4.0]))
        tensor([4., 6., 4.])
    """

    def __init__(
        self, kernel: Array, boundary: Extension = "periodic", *, ndim: int | None = None
    ) -> None:
        super().__init__()
        check_choice("boundary", boundary, BOUNDARIES)
        self.taps = Kernel(kernel, ndim)
        self.ndim = self.taps.ndim
        self.boundary = boundary

    @property
    def kernel(self) -> Tensor:
        """The kernel, normalised to sum 1."""
        return self.taps()

    def extra_repr(self) -> str:
        return f"boundary={self.boundary!r}"

    def _apply_to(self, x: Tensor) -> Tensor:
        return convolve(x, self.kernel, self.ndim, self.boundary)

    def _transpose(self, y: Tensor) -> Tensor:
        kernel = fitted(self.kernel, y, self.ndim)
        positions = [_frame_positions(y, axis, kernel.shape[axis]) for axis in last(self.ndim)]
        frame = tuple(len(line) for line in positions)
        x = filtered(pad_to(y, frame), transfer(kernel, frame).conj(), self.ndim)
        for axis in last(self.ndim):
            x = fold(x, positions[axis], axis, self.boundary, y.shape[axis])
        return x


class Circulant:
    """Periodic convolution on a solve's frame, which the FFT makes diagonal.

    Args:
        kernel: It has the frame's number of axes, or one more in front for several frames.
        mirrored: Whether the frame reflects and the kernel is symmetric, so that the DCT serves.
    """

    def __init__(self, kernel: Tensor, mirrored: bool = False) -> None:
        self.kernel, self.mirrored = kernel, mirrored

    def linear(self, frame: Tensor, ndim: int) -> Linear:
        """The same as a map, for a solve that has to apply it."""
        otf, stacked = transfer(self.kernel, frame.shape[-ndim:]), self.kernel.ndim > frame.ndim

        def summed(values: Tensor) -> Tensor:
            return values.sum(0) if stacked else values

        return Linear(
            lambda x: filtered(x, otf, ndim),
            lambda y: summed(filtered(y, otf.conj(), ndim)),
            summed(power(otf)),
        )


def convolve(x: Tensor, kernel: Tensor, ndim: int, boundary: str) -> Tensor:
    kernel = fitted(kernel, x, ndim)
    shape = x.shape[-ndim:]
    for axis in last(ndim):
        x = extend(x, _frame_positions(x, axis, kernel.shape[axis]), axis, boundary)
    return cropped(filtered(x, transfer(kernel, x.shape[-ndim:]), ndim), shape)


def _frame_positions(image: Tensor, axis: int, taps: int) -> Tensor:
    """Positions along a frame on which this many taps wrap nothing into the image.

    The image comes first, and what lies before it comes last.
    """
    side = image.shape[axis]
    return ring(fast_length(side + taps - 1), side, 0, image.device)


def filtered(x: Tensor, spectrum: Tensor, ndim: int) -> Tensor:
    """Multiply the real FFT of the last axes by the spectrum."""
    axes = last(ndim)
    return torch.fft.irfftn(torch.fft.rfftn(x, dim=axes) * spectrum, x.shape[-ndim:], dim=axes)
