"""The solve for periodic convolutions, by FFT."""

import torch
from torch import Tensor

from tvtorch._admm.solves.diagonal import DiagonalSystem
from tvtorch._operators.differences import Differences
from tvtorch._operators.spectra import power, transfer
from tvtorch._tensors import last


class FourierSystem(DiagonalSystem):
    """With no kernel, ``K`` is 0."""

    def __init__(self, kernel: Tensor | None, differences: Differences) -> None:
        self.shape, self.axes = differences.shape, last(differences.ndim)
        self.laplacian = differences.eigenvalues()
        if kernel is None:
            self.transfer = self.power = self.laplacian.new_zeros(())
        else:
            self.transfer = transfer(kernel, self.shape)
            self.power = power(self.transfer)

    def transform(self, x: Tensor) -> Tensor:
        return torch.fft.rfftn(x, dim=self.axes)

    def invert(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum, self.shape, dim=self.axes)
