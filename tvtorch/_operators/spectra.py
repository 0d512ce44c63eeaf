"""Fast FFT sizes, and the spectra of kernels and of differences."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from tvtorch._operators.boundary import extend, fold, pad_to
from tvtorch._tensors import along, last


def is_fast(length: int) -> bool:
    """Whether it is a multiple of 8 with no prime factor above 7, which suits every FFT we use."""
    rest = length
    for factor in (2, 3, 5, 7):
        while rest % factor == 0:
            rest //= factor
    return rest == 1 and length % 8 == 0


def fast_length(length: int) -> int:
    """The least fast length that is as long. This is plain Python, which a compiler can trace."""
    length = -(-int(length) // 8) * 8
    while not is_fast(length):
        length += 8
    return length


def wrapped(kernel: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The kernel on a periodic frame, with its centre at index 0. A larger kernel overlaps."""
    axes = last(len(shape))
    if all(kernel.shape[axis] <= shape[axis] for axis in axes):
        return pad_to(kernel, shape).roll([-(kernel.shape[axis] // 2) for axis in axes], axes)
    for axis in axes:
        offsets = torch.arange(kernel.shape[axis], device=kernel.device) - kernel.shape[axis] // 2
        kernel = fold(kernel, offsets, axis, "periodic", shape[axis])
    return kernel


def transfer(kernel: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The half spectrum ``K`` of periodic convolution with the kernel."""
    return torch.fft.rfftn(wrapped(kernel, shape), dim=last(len(shape)))


def around_origin(image: Tensor, sides: Sequence[int]) -> Tensor:
    """The window of a periodic image whose centre is index 0."""
    for axis, side in zip(last(len(sides)), sides, strict=True):
        places = torch.arange(side, device=image.device) - side // 2
        image = extend(image, places, axis, "periodic")
    return image


def power(spectrum: Tensor) -> Tensor:
    """``|K|²``, whose gradient is finite at 0."""
    real, imaginary = torch.view_as_real(spectrum).square().unbind(-1)
    return real + imaginary


def laplacian(
    image: Tensor, shape: tuple[int, ...], slopes: tuple[float, ...], cosine: bool = False
) -> Tensor:
    """The eigenvalues of ``DᵀD``, for the real FFT or for the DCT. ``slopes`` scale each axis."""
    total = image.new_zeros(())
    for axis in last(len(shape)):
        count = shape[axis] if cosine or axis != -1 else shape[axis] // 2 + 1
        index = torch.arange(count, dtype=image.dtype, device=image.device)
        angle = index * (math.pi / shape[axis] / (2 if cosine else 1))
        total = total + along((2 * slopes[axis] * angle.sin()) ** 2, axis)
    return total
