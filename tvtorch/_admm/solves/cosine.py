"""The solve for a symmetric kernel under the reflecting boundary, by DCT."""

import math

import torch
from torch import Tensor

from tvtorch._admm.solves.diagonal import DiagonalSystem
from tvtorch._tensors import last


class CosineSystem(DiagonalSystem):
    """The DCT-II of each axis is one real FFT of the same length (Makhoul, 1980)."""

    def __init__(self, kernel: Tensor, laplacian: Tensor, frame: Tensor, ndim: int) -> None:
        self.axes, self.laplacian = last(ndim), laplacian
        self.twiddles, self.transfer = [], kernel
        for axis, length in zip(self.axes, frame.shape[-ndim:], strict=True):
            taps = kernel.shape[axis]
            angles = (
                torch.arange(length, dtype=kernel.dtype, device=kernel.device) * math.pi / length
            )
            offsets = torch.arange(taps, device=kernel.device) - taps // 2
            cosines = (offsets[:, None] * angles).cos()
            self.transfer = (self.transfer.movedim(axis, -1) @ cosines).movedim(-1, axis)
            self.twiddles.append(torch.exp(-0.5j * angles[: length // 2 + 1]))
        self.power = self.transfer.square()

    def transform(self, x: Tensor) -> Tensor:
        for axis in self.axes:
            line = x.movedim(axis, -1)
            shuffled = torch.cat([line[..., ::2], line[..., 1::2].flip(-1)], -1)
            half = torch.fft.rfft(shuffled) * self.twiddles[axis]
            upper = -half.imag[..., 1 : (line.shape[-1] + 1) // 2].flip(-1)
            x = torch.cat([half.real, upper], -1).movedim(-1, axis)
        return x

    def invert(self, spectrum: Tensor) -> Tensor:
        for axis in reversed(self.axes):
            line = spectrum.movedim(axis, -1)
            length, evens = line.shape[-1], (line.shape[-1] + 1) // 2
            imag = torch.cat([torch.zeros_like(line[..., :1]), -line[..., evens:].flip(-1)], -1)
            half = torch.complex(line[..., : length // 2 + 1], imag) * self.twiddles[axis].conj()
            shuffled = torch.fft.irfft(half, length)
            line = torch.empty_like(shuffled)
            line[..., ::2], line[..., 1::2] = shuffled[..., :evens], shuffled[..., evens:].flip(-1)
            spectrum = line.movedim(-1, axis)
        return spectrum
