"""The solve for periodic convolutions, by FFT."""

import torch
from torch import Tensor

from tvtorch._admm.solves.diagonal import DiagonalSystem
from tvtorch._operators.spectra import power, transfer
from tvtorch._tensors import last


class FourierSystem(DiagonalSystem):
    """With no kernel, ``K`` is 0."""

    def __init__(self, kernel: Tensor | None, laplacian: Tensor, frame: Tensor, ndim: int) -> None:
        self.shape, self.axes, self.laplacian = tuple(frame.shape[-ndim:]), last(ndim), laplacian
        if kernel is None:
            self.transfer = self.power = frame.new_zeros(())
        else:
            self.transfer, self.stacked = transfer(kernel, self.shape), kernel.ndim > frame.ndim
            self.power = power(self.transfer).sum(0) if self.stacked else power(self.transfer)

    def transform(self, x: Tensor) -> Tensor:
        return torch.fft.rfftn(x, dim=self.axes)

    def invert(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum, self.shape, dim=self.axes)
